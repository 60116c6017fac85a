"""A trusted worker that votes alone, and then does not send what it has voted for."""

from dataclasses import replace

import pytest

from nbart.grid.exchange.exchange import Exchange
from nbart.grid.exchange.messages import Supply
from tests.grid.checks.lab import NEVER, earn_trust, grid_of


@pytest.mark.parametrize("swaps", [True, pytest.param(False, marks=pytest.mark.long)])
def test_a_lone_worker_that_swaps_or_withholds_its_bytes_gets_the_full_team(monkeypatch, swaps):
    honest, cheated = Exchange.obey, []

    def obey(self, order):
        if isinstance(order, Supply) and not order.terms.faulty_producers:
            cheated.append(self.node.name)
            if not swaps:
                return
            self.holdings.put(order.value, bytes(32), b"other bytes")
            order = replace(order, digest=bytes(32))
        honest(self, order)

    monkeypatch.setattr(Exchange, "obey", obey)
    with grid_of(check=NEVER) as grid:
        earn_trust(grid)
        future = grid.submit(pow, 3, 4)
        assert future.result(timeout=45) == 81
        assert future.certificate().terms.faulty_producers == 1
    assert len(cheated) == 1
