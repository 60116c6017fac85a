"""Release 1's own examples, as they were written, run against today's library."""

import os
import shutil
import subprocess
import sys
from collections import Counter

import pytest

from tests.releases.history import ROOT

CAUGHT = "it signed another manifest than the agreed one (proven)"


@pytest.fixture
def example(release1, tmp_path):
    folder = shutil.copytree(
        release1.tree / "examples", tmp_path / "examples"
    )  # away from its nbart

    def run(name, *arguments):
        done = subprocess.run(
            [sys.executable, folder / name, *arguments],
            capture_output=True,
            encoding="utf-8",
            cwd=tmp_path,
            env={**os.environ, "PYTHONPATH": str(ROOT)},
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.splitlines(), done.stderr

    return run


def test_the_transfer_delivers_the_value_and_names_the_liar(example):
    assert example("transfer.py")[0] == [
        "c0 has 1229 primes",
        "c1 has 1229 primes",
        "certified: p0 p2 c0 c1",
        f"withheld from p1: {CAUGHT}",
    ]


def test_the_asyncio_program_finishes_every_transfer(example):
    expected = [f"{n} squared is {n * n} and {n * n}, from p0, p1, p2" for n in range(10)]
    assert example("asyncio_transfers.py")[0] == expected


@pytest.mark.long
def test_the_zeromq_pipeline_adds_the_true_primes(example):
    *sums, verdict = example("zmq_pipeline.py")[0]
    assert sums == [f"{name}: 1229 primes, which add up to 5736396" for name in ("c0", "c1")]
    assert verdict.startswith("p1 is not certified")


@pytest.mark.long
def test_the_arrays_add_up_although_a_worker_lies(example):
    total, *verdicts = example("numpy_sum.py", "8")[0]
    assert total == f"{2 * 2**20} samples in {2**20} bins: the same as a local run"
    assert verdicts == [f"job{n}: w1 is not certified: {CAUGHT}" for n in (1, 2, 3)]


@pytest.mark.long
def test_the_word_count_is_right_although_a_mapper_lies(example):
    text = ROOT / "LICENSE"
    lines, ledger = example("wordcount.py", text, "--lying-mappers", "1")
    counts = Counter(text.read_text().split())
    assert sorted(lines) == sorted(f"{word}\t{count}" for word, count in counts.items())
    (row,) = (line for line in ledger.splitlines() if "other manifest" in line)
    assert row.split()[:2] == ["w0", "producer"]
