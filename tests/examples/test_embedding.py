"""The examples that put nbart inside other programs."""

import subprocess
import sys

import pytest

from tests.grid.scenes import ROOT

CAUGHT = "is not certified: it signed another manifest than the agreed one (proven)"


def output_of(example, *arguments):
    command = [sys.executable, ROOT / "examples" / example, *arguments]
    return subprocess.check_output(command, text=True).splitlines()


@pytest.mark.long
def test_the_zeromq_pipeline_adds_the_true_primes():
    *sums, verdict = output_of("zmq_pipeline.py")
    assert sums == [f"{name}: 1229 primes, which add up to 5736396" for name in ("c0", "c1")]
    assert verdict.startswith("p1 is not certified")


def test_the_asyncio_program_finishes_every_transfer():
    expected = [f"{n} squared is {n * n} and {n * n}, from p0, p1, p2" for n in range(10)]
    assert output_of("asyncio_transfers.py") == expected


@pytest.mark.long
def test_the_arrays_add_up_although_a_worker_lies():
    total, *verdicts = output_of("numpy_sum.py", "8")
    assert total == f"{2 * 2**20} samples in {2**20} bins: the same as a local run"
    assert verdicts == [f"job{n}: w1 {CAUGHT}" for n in (1, 2, 3)]
