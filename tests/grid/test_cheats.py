"""A worker that tries to be paid for nothing or to harm others, and troubles that nobody means."""

import os
import time
from concurrent.futures import Future

import pytest

from nbart.grid import Grid, JobFailed, current_worker
from nbart.grid.engine.events import Probed, Unreachable, Vote
from nbart.grid.exchange.exchange import Exchange
from nbart.grid.exchange.holdings import fingerprint_of
from nbart.grid.exchange.messages import Supply, Voted
from nbart.grid.worker import errands, hosting
from nbart.grid.worker.worker_node import nodes
from nbart.model.control import NamedTerms
from tests.grid.scenes import PATIENT_S, held_until, wait_for
from tests.grid.threads import Threads


def states(grid):
    return [worker.state for worker in grid.status()]


def test_a_late_replica_is_sent_nothing_that_it_could_copy(monkeypatch):
    honest, released, seen = hosting.vote, Future(), []

    def vote(work, inputs, holdings, worker):
        if worker != "w1" or work.task != "task1":
            return honest(work, inputs, holdings, worker)
        released.result()
        seen.append(len(holdings))
        guess = fingerprint_of(b"a guess", False)
        holdings.put("task1", guess.digest, b"a guess", made=True)
        return Voted(work.task, Vote((guess,)), {})

    monkeypatch.setattr(hosting, "vote", vote)
    with Grid(Threads(3), standby=False, grace=PATIENT_S, progress=False) as grid:
        kept = grid.keep(pow, 3, 4)
        assert grid.submit(abs, kept).result() == kept.fetch().result() == 81
        released.set_result(None)
        assert kept.certificate().certified_producers == ("w0", "w2")
        assert "w1" not in kept.certificate().terms.consumers
    assert seen == [0]


@pytest.mark.long
def test_a_standby_gets_a_kept_result_only_once_it_cannot_be_paid_for_it():
    with Grid(Threads(3), grace=PATIENT_S, progress=False) as grid:
        kept = grid.keep(pow, 3, 4)
        certificate = kept.certificate()
        assert certificate.terms.consumers == certificate.certified_producers == ("w0", "w1")
        assert all(worker.values for worker in grid.status())


def test_one_workers_word_that_it_reaches_nobody_reroutes_nothing(monkeypatch):
    honest = Exchange.obey

    def obey(self, order):
        if self.node.name == "w1":
            for peer in ("w0", "w2"):
                self._tell(Probed("w1", peer, False))
                self._tell(Unreachable(getattr(order, "value", "task1"), "w1", peer))
        honest(self, order)

    monkeypatch.setattr(Exchange, "obey", obey)
    with Grid(Threads(3), standby=False, grace=PATIENT_S, progress=False) as grid:
        for number in range(4):
            certificate = grid.keep(abs, number).certificate()
            assert "driver" not in certificate.terms.consumers
            assert certificate.certified_producers == ("w0", "w1", "w2")


def test_a_liar_is_named_where_it_cannot_be_benched(caplog):
    with Grid(Threads(3), grace=PATIENT_S, progress=False) as grid:
        assert grid.submit(lambda: current_worker() == "w1").result() is False
    assert "w1 was outvoted in <lambda> (task1), and is not benched" in caplog.text


@pytest.mark.long
def test_a_worker_that_withholds_its_block_is_benched(monkeypatch, caplog):
    honest = Exchange.obey

    def obey(self, order):
        if not (self.node.name == "w1" and isinstance(order, Supply)):
            honest(self, order)

    monkeypatch.setattr(Exchange, "obey", obey)
    with Grid(Threads(4), progress=False) as grid:
        assert grid.submit(abs, -1).certificate().certified_producers == ("w0", "w2")
        assert states(grid)[1] == "benched"
    assert "w1 withheld the result of abs (task1)" in caplog.text


class Crashing(Threads):
    """Its last worker dies in every replica."""

    def submit(self, worker, task):
        if isinstance(task, errands.Run) and worker is self.workers[-1]:
            raise RuntimeError("its process was killed by signal 11")
        return super().submit(worker, task)


@pytest.mark.long
def test_a_worker_that_dies_in_a_loop_fails_no_call_and_is_benched(tmp_path, caplog):
    with Grid(Crashing(4), grace=PATIENT_S, progress=False) as grid:
        long, short = grid.submit(held_until, tmp_path / "gate", 0), grid.submit(abs, -1)
        wait_for(lambda: states(grid).count("gone") == 2)
        (tmp_path / "gate").touch()
        assert (long.result(), short.result()) == (0, 1)
    assert "died in abs (task2), which others ran to its end, and is benched" in caplog.text


@pytest.mark.long
def test_a_worker_that_is_busy_with_other_work_stands_by(tmp_path):
    backend = Threads(3)
    with Grid(backend, grace=1, progress=False) as grid:
        backend.submit(backend.workers[1], lambda: held_until(tmp_path / "gate"))
        assert grid.submit(abs, -1).certificate().certified_producers == ("w0", "w2")
        rows = {row.node: (row.standby, row.withheld) for row in grid.ledger().rows}
        (tmp_path / "gate").touch()
    assert rows["w1"] == (1, 0)


@pytest.mark.long
@pytest.mark.parametrize("standby", [None, False])
def test_a_call_that_kills_its_workers_takes_no_kept_result_with_it(standby, caplog):
    with Grid(3, standby=standby, progress=False) as grid:
        other = grid.keep(bytes, 1_000_000)
        other.certificate()
        taken = grid.keep(bytes, 2_000_000)
        with pytest.raises(JobFailed, match="exited with status 9"):
            grid.submit(lambda _: os._exit(9), taken).result()
        assert grid.submit(lambda *both: sum(map(len, both)), other, taken).result() == 3_000_000
    assert "offence" not in caplog.text
    assert "benched" not in caplog.text


@pytest.mark.long
def test_many_kept_results_go_into_one_call_and_all_are_paid():
    lines = []
    with Grid(4, progress=lines.append) as grid:
        total = grid.submit(sum, [grid.keep(abs, number) for number in range(300)])
        assert total.result() == sum(range(300))
        ledger = grid.ledger()
    assert ledger.counted == 301
    assert not any(row.withheld for row in ledger.rows)
    assert not [line for line in lines if "gave up" in line]


def test_a_standby_that_guesses_the_result_is_not_paid():
    with Grid(Threads(3), standby=True, progress=False) as grid:
        cheat = nodes[grid._options.grid, "w2"].exchange
        cheat.members.update(grid._driver.exchange.members)
        cheat.holdings.put("job1", b"any", b"no", made=True)
        terms = NamedTerms("job1", ("w0", "w1", "w2"), ("driver",), "driver", 1, 0)
        cheat._loop.call(lambda: cheat.obey(Supply("job1", terms)))
        certificate = grid.run(lambda: time.sleep(0.5) or b"no").certificate
        assert certificate.terms.producers == terms.producers
        assert certificate.certified_producers == ("w0", "w1")
