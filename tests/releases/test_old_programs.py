"""The earlier releases' own examples, as they were written, run against today's library."""

import os
import shutil
import subprocess
import sys
from collections import Counter

import pytest

from tests.releases.conftest import earlier
from tests.releases.history import COMMITS, ROOT
from tests.service import test_examples as served

CAUGHT = "it signed another manifest than the agreed one (proven)"
# The releases from which each is run below. The others have the very same text.
RUN_FROM = {
    "asyncio_transfers.py": [1],
    "client.js": [2],
    "kmeans.py": [2],
    "mapreduce.sh": [2],
    "numpy_sum.py": [1],
    "sweep.py": [2],
    "transfer.py": [1],
    "wordcount.py": [1, 2],
    "zmq_pipeline.py": [1],
}


@pytest.fixture
def example(tmp_path):
    def run(name, *arguments, number=None):
        # A copy, since beside its own release it would import that.
        copy = shutil.copy(path_of(name, number), tmp_path)
        done = subprocess.run(
            [sys.executable, copy, *arguments],
            capture_output=True,
            encoding="utf-8",
            cwd=tmp_path,
            env={**os.environ, "PYTHONPATH": str(ROOT)},
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.splitlines(), done.stderr

    return run


def path_of(name, number=None):
    return earlier(number or RUN_FROM[name][0]).tree / "examples" / name


@pytest.mark.parametrize("number", COMMITS)
def test_no_example_of_a_release_is_left_out(number):
    for path in (earlier(number).tree / "examples").iterdir():
        if path.suffix in (".py", ".js", ".sh"):
            texts = [path_of(path.name, it).read_bytes() for it in RUN_FROM[path.name]]
            assert path.read_bytes() in texts, path.name


def test_the_transfer_delivers_the_value_and_names_the_liar(example):
    assert example("transfer.py")[0] == [
        "c0 has 1229 primes",
        "c1 has 1229 primes",
        "certified: p0 p2 c0 c1",
        f"withheld from p1: {CAUGHT}",
    ]


@pytest.mark.long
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
@pytest.mark.parametrize("number", RUN_FROM["wordcount.py"])
def test_the_word_count_is_right_although_a_mapper_lies(example, number):
    text = ROOT / "LICENSE"
    lines, ledger = example("wordcount.py", text, "--lying-mappers", "1", number=number)
    counts = Counter(text.read_text().split())
    assert sorted(lines) == sorted(f"{word}\t{count}" for word, count in counts.items())
    (row,) = (line for line in ledger.splitlines() if "other manifest" in line)
    assert row.split()[:2] == ["w0", "producer"]


@pytest.mark.long
def test_the_sweep_finds_the_best_angle_although_a_worker_lies(example):
    lines, ledger = example("sweep.py", "--lying")
    assert lines[0] == "drag 0.0: 45 degrees, 163.1 m"
    assert "drag -1.0: drag cannot be negative" in lines
    (row,) = (line for line in ledger.splitlines() if "other manifest" in line)
    assert row.split()[:2] == ["w0", "producer"]


@pytest.mark.long
def test_kmeans_finds_the_centres_although_a_worker_lies(example):
    import numpy as np

    from examples.kmeans import TRUE_CENTRES

    lines, _ = example("kmeans.py", "--lying", "--shards", "2", "--points", "3000")
    assert np.allclose(np.loadtxt(lines), TRUE_CENTRES, atol=0.1)


@pytest.mark.long
def test_the_javascript_client_and_its_messages_are_still_served(lab):
    served.play_each_role_in_javascript(lab, path_of("client.js"))


@pytest.mark.long
def test_the_mapreduce_in_shell_counts_right(tmp_path):
    served.count_in_shell(tmp_path, path_of("mapreduce.sh"))
