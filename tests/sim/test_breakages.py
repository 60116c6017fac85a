"""The simulator can fail: with any one rule broken, some seed breaks a promise."""

import pytest

from nbart.protocol.observer import Observer
from nbart.sim import run
from nbart.sim.checks import one_seed
from tests.sim.breakages import BREAKAGES, BREAKAGES_OF_TIME, IN_TIME, SHAPES, rewrite

SHAPE = {"producers": 3, "consumers": 3, "faulty_producers": 1}
MOST_SEEDS = 5000
# Few seeds catch these, so the search starts at one that is known to.
FIRST_SEEDS = {
    "a producer that restarts hashes everything again": 1492,
    "no Busy for the surplus blocks": 802,
    "no terms in the signature": 1054,
    "only the greatest pair": 1430,
    "reports that overwrite": 599,
}


@pytest.mark.long
@pytest.mark.parametrize("name", [*BREAKAGES, *BREAKAGES_OF_TIME])
def test_the_simulator_catches(name, monkeypatch):
    promise, *edits = (BREAKAGES | BREAKAGES_OF_TIME)[name]
    shape = SHAPE | SHAPES.get(name, {})
    # Seeds of the other sort would only cost time.
    monkeypatch.setattr(one_seed, "SLOW_SHARE", float(name in BREAKAGES_OF_TIME))
    with pytest.MonkeyPatch.context() as broken:
        for edit in edits:
            rewrite(broken, *edit)
        first = FIRST_SEEDS.get(name, 0)
        results = (run(seed, shape) for seed in range(first, first + MOST_SEEDS))
        caught = next((r for r in results if (r.violation or "").startswith(promise)), None)
    assert caught, f"no seed breaks {promise}"
    assert run(caught.seed, shape).violation is None


@pytest.mark.parametrize("name", [*BREAKAGES, *BREAKAGES_OF_TIME])
def test_the_line_to_break_is_still_there(name, monkeypatch):
    for owner, function, old, new in (BREAKAGES | BREAKAGES_OF_TIME)[name][1:]:
        before = getattr(owner, function)
        rewrite(monkeypatch, owner, function, old, new)
        assert getattr(owner, function) is not before


def test_a_small_transfer_waits_for_a_consumer_whose_link_a_larger_one_fills(monkeypatch):
    """Nobody has reported in the larger one when the small one would close."""
    assert run(288749).violation is None
    rewrite(monkeypatch, Observer, "_take_size", "self.evidence.proves_size(proof)", "False")
    assert run(288749).violation.startswith(IN_TIME)


def test_a_few_ordinary_seeds_notice_that_busy_is_ignored(monkeypatch):
    promise, edit = BREAKAGES_OF_TIME["Busy is ignored"]
    rewrite(monkeypatch, *edit)
    assert any((run(seed).violation or "").startswith(promise) for seed in range(50))
