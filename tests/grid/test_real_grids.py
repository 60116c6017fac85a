"""Each real grid is started once, and loses a worker last."""

import os
from dataclasses import dataclass

import pytest

from examples.wordcount import GRIDS
from nbart import Cluster, UsageError
from nbart.grid import Grid, current_worker
from nbart.model.endpoint import Endpoint
from tests.grid import scenes
from tests.grid.scenes import COUNTS, LINES, PATIENT_S, add, on, withheld, words


@pytest.mark.mostly_long
@pytest.mark.timeout(400)
@pytest.mark.parametrize("kind", GRIDS)
def test_liars_and_a_killed_worker_change_no_result(kind, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONHASHSEED", "random")
    monkeypatch.setenv("PATH", os.environ["PATH"])  # starting Parsl changes it
    scratch, hashes = tmp_path / "scratch", tmp_path / "hashes"
    hashes.mkdir()

    def note_hash_seed():
        (hashes / current_worker()).write_text(str(hash("word")))
        return b""

    @dataclass
    class Square:
        number: int
        root: float

    def square(number):
        return Square(number**2 + (current_worker() == "w0"), float(number))

    def die_in_second_task(line):
        return scenes.die() if line == LINES[-1] else words(line)

    with (
        GRIDS[kind](3, str(tmp_path / "grid")) as backend,
        Grid(backend, scratch=scratch, grace=PATIENT_S, start_timeout=300) as grid,
    ):
        assert grid.workers == ("w0", "w1", "w2")
        grid.run(note_hash_seed)
        assert len({file.read_text() for file in hashes.iterdir()}) == 3

        def count(mapper, reducer):
            job = grid.mapreduce(mapper, reducer, LINES, partitions=2, map_tasks=2)
            assert job.results == COUNTS
            return job

        job = count(on(["w0"], scenes.invent, words), add)
        assert withheld(job) == {"w0": {"other_manifest"}}
        assert "w0" in job.certificates["job2-reduce0"].certified_producers

        job = count(words, on(["w1"], scenes.inflate, add))
        assert withheld(job) == {"w1": {"other_manifest"}}
        assert "w1" in job.certificates["job3-map0-part0"].certified_producers

        assert grid.ledger().counted == 1 + 2 * 6

        assert list(grid.map(square, range(200))) == [Square(n**2, n) for n in range(200)]
        kept = grid.keep(square, 3)
        later = grid.submit(lambda found: found["kept"].number + 1, {"kept": kept})
        assert later.result() == 10
        assert len(later.certificate().certified_producers) >= 2
        with pytest.raises(ZeroDivisionError):
            grid.submit(divmod, later, 0).result()

        job = count(on(["w2"], die_in_second_task, words), add)
        assert withheld(job).keys() == {"w2"}
        assert {"w0", "w1"} <= set(job.certificates["job4-reduce1"].certified_producers)
        assert kept.fetch().result() == Square(9, 3)

        members = Cluster.load(grid.logs / "cluster.toml").members.values()
        endpoints = [Endpoint.parse(member.endpoint) for member in members]
        assert {endpoint.host for endpoint in endpoints} == {"127.0.0.1"}
        if kind == "dask":  # it replaces the dead worker, and times out if closed meanwhile
            backend.wait_for_workers(3)

    assert not list(scratch.iterdir())
    assert not grid.logs.exists()


def test_a_parsl_executor_with_several_workers_is_refused(tmp_path):
    from parsl import Config, HighThroughputExecutor

    executor = HighThroughputExecutor(label="pool", address="127.0.0.1", max_workers_per_node=4)
    with pytest.raises(UsageError, match="pool may run several workers"):
        Grid(Config([executor], run_dir=str(tmp_path), usage_tracking=0))
