"""What a trusted worker earns by a task that it runs alone."""

import threading
from dataclasses import replace

import pytest

from nbart.errors import UsageError
from nbart.grid.exchange.exchange import Exchange
from nbart.grid.exchange.messages import Supply
from tests.grid.checks.lab import NEVER, earn_trust, grid_of
from tests.grid.credit.books import names, recorded
from tests.grid.scenes import PATIENT_S, wait_for


def test_a_lone_worker_earns_only_if_it_hands_over_the_bytes_it_voted_for(tmp_path, monkeypatch):
    honest = Exchange.obey

    def swap(self, order):
        if isinstance(order, Supply) and not order.terms.faulty_producers:
            self.holdings.put(order.value, bytes(32), b"other bytes")
            order = replace(order, digest=bytes(32))
        honest(self, order)

    with grid_of(check=NEVER, home=tmp_path) as grid:
        earn_trust(grid)
        alone = grid.options(credit=2).submit(pow, 2, 4).certificate()
        monkeypatch.setattr(Exchange, "obey", swap)
        by_team = grid.options(credit=3).submit(pow, 3, 4).certificate()
    earned = [it for it in recorded(tmp_path) if it.earned.credit > 1]
    assert [(it.earned.certificate, it.earned.unchecked, tuple(names(it))) for it in earned] == [
        (alone.digest, True, alone.certified_producers),
        (by_team.digest, False, by_team.certified_producers),
    ]


@pytest.mark.mostly_long
@pytest.mark.parametrize("read", ["at once", "after the close"])
def test_a_lone_result_that_the_driver_throws_away_earns_nothing(tmp_path, read):
    class Unloadable:
        def __reduce__(self):
            return int, ("junk",)

    with grid_of(check=NEVER, home=tmp_path) as grid:
        earn_trust(grid)
        driver, gate = grid._driver, threading.Event()
        if read == "after the close":
            driver.results.post(gate.wait, PATIENT_S)
        junk = grid.options(credit=2).submit(Unloadable)
        good = grid.options(credit=3).submit(pow, 3, 4)
        if read == "after the close":
            wait_for(lambda: junk._trust and good._trust)
            wait_for(lambda: not driver.loop.call(lambda: set(driver.pending)))
        gate.set()
        assert (type(junk.exception()), good.result()) == (UsageError, 81)
        assert sum(row.unchecked for row in grid.ledger().rows) == 1
    earned = [it.earned for it in recorded(tmp_path) if it.earned.credit > 1]
    assert sorted((it.credit, it.unchecked) for it in earned) == [(2, False), (3, True)]
