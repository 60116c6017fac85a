"""Results that stay on the workers, and their copies."""

import gc
import pickle
from dataclasses import replace
from pathlib import Path

import pytest

from nbart.grid import Grid, JobFailed, current_worker, scratch
from nbart.grid.exchange import copier, messages
from nbart.grid.exchange.exchange import Exchange
from tests.grid.scenes import PATIENT_S, Tally, held_until, wait_for
from tests.grid.threads import Threads


@pytest.fixture(scope="module")
def backend():
    return Threads(6)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("scratch")


@pytest.fixture(scope="module")
def shared(backend, folder):
    with Grid(backend, scratch=folder, grace=PATIENT_S, progress=False) as grid:
        yield grid


@pytest.fixture
def grid(shared):
    gc.collect()  # an earlier test's exception holds that test's variables, in a cycle
    wait_for(lambda: not holders(shared))
    return shared


def holders(grid):
    return [worker.name for worker in grid.status() if worker.values]


@pytest.mark.long
def test_a_kept_result_stays_on_three_workers_until_nothing_refers_to_it(grid, backend, folder):
    backend.traffic.clear()
    kept = grid.keep(bytes, 1_000_000)
    assert "driver" not in kept.certificate().terms.consumers
    assert kept.done()
    assert len(holders(grid)) == 3
    assert list(grid.map(len, [kept] * 12)) == [1_000_000] * 12
    assert kept.fetch().result() == kept.fetch().result() == bytes(1_000_000)
    assert len(pickle.dumps(backend.traffic)) < 200_000
    del kept
    wait_for(lambda: not holders(grid) and not list(folder.rglob("*.value")))


@pytest.mark.long
def test_a_result_goes_to_the_next_team_and_is_paid_once(grid, tmp_path):
    before = grid.ledger().counted
    first = grid.keep(held_until, tmp_path / "gate", 20)
    followers = [grid.submit(lambda a, b: a + b, first, n) for n in range(4)]
    (tmp_path / "gate").touch()
    assert [future.result() for future in followers] == [20, 21, 22, 23]
    teams = [set(future.certificate().terms.producers) for future in followers]
    assert set(first.certificate().certified_consumers) in teams
    assert grid.ledger().counted - before == 5


def test_a_kept_calls_exception_is_raised_by_all_that_depend_on_it(grid):
    broken = grid.keep(int, "seven")
    later = grid.keep(abs, grid.keep(abs, broken))
    for future in (
        later.fetch(),
        grid.submit(abs, later),
        broken.fetch(),
        grid.submit(abs, broken),
    ):
        with pytest.raises(ValueError, match="seven"):
            future.result()
    with pytest.raises(JobFailed, match="not deterministic"):
        grid.submit(len, grid.keep(current_worker)).result()
    with pytest.raises(ZeroDivisionError):
        grid.keep(abs, grid.submit(divmod, 1, 0)).fetch().result()


def test_a_future_does_not_hold_what_was_passed_along_with_it(grid, tmp_path):
    other = grid.submit(held_until, tmp_path / "gate", 1)
    total = grid.submit(lambda a, b: a + b, grid.keep(int), other)
    wait_for(lambda: holders(grid))
    (tmp_path / "gate").touch()
    assert total.result() == 1
    wait_for(lambda: not holders(grid))


def test_a_kept_call_that_nothing_refers_to_does_not_run(grid, tmp_path):
    tally, first = Tally(tmp_path / "tally"), grid.keep(held_until, tmp_path / "gate", "")
    grid.keep(tally.note, first)
    wait_for(lambda: grid.status().unfinished_calls == 1)
    (tmp_path / "gate").touch()
    assert first.fetch().result() == ""
    assert tally.workers() == []


@pytest.mark.parametrize("size_bytes", [10, 1_000_000])
def test_a_task_that_changes_its_input_cannot_spoil_its_first_transfer(monkeypatch, size_bytes):
    def write():
        (path := scratch() / "file").write_bytes(bytes(size_bytes))
        return path

    honest, held_back = Exchange.obey, []

    def obey(self, order):
        if isinstance(order, messages.Supply) and order.value == "task1":
            held_back.append((self, order))
        else:
            honest(self, order)

    monkeypatch.setattr(Exchange, "obey", obey)
    with Grid(Threads(3), standby=False, grace=PATIENT_S, progress=False) as grid:
        kept = grid.keep(write)
        wait_for(lambda: len(held_back) == 3)
        grid.submit(Path.write_text, kept, "scribbled over").certificate()
        for exchange, order in held_back:
            exchange._loop.post(honest, exchange, order)
        assert len(kept.certificate(timeout=20).certified_producers) == 3
        assert kept.fetch().result().read_bytes() == bytes(size_bytes)


@pytest.mark.mostly_long
@pytest.mark.parametrize("forge", [bytes.swapcase, lambda data: data + b"more", lambda _: b""])
def test_a_false_copy_is_refused_and_another_holder_is_asked(grid, monkeypatch, forge):
    kept = grid.keep(lambda: b"truth" * 100_000)
    kept.certificate()
    honest, forged = copier.Copier.take, []

    def take(self, peer, piece):
        if not forged:
            forged.append(peer)
        honest(self, peer, replace(piece, data=forge(piece.data)) if peer in forged else piece)

    monkeypatch.setattr(copier.Copier, "take", take)
    assert kept.fetch().result() == b"truth" * 100_000
    assert forged


@pytest.mark.long
def test_a_standby_runs_when_a_replica_votes_and_then_sends_nothing(monkeypatch):
    honest = Exchange.obey

    def obey(self, order):
        if not (self.node.name == "w0" and isinstance(order, messages.Supply)):
            honest(self, order)

    monkeypatch.setattr(Exchange, "obey", obey)
    with Grid(Threads(3), grace=1, progress=False) as grid:
        future = grid.submit(abs, -4)
        assert future.result() == 4
        assert future.certificate().certified_producers == ("w1", "w2")
        assert {row.node: row.withheld for row in grid.ledger().rows}["w0"] == 1
