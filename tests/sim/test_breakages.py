"""The simulator can fail: with any one rule broken, some seed breaks a promise."""

import pytest

from nbart.sim import run
from tests.sim.breakages import BREAKAGES, rewrite

SHAPE = {"producers": 3, "consumers": 3, "faulty_producers": 1}
MOST_SEEDS = 3000


@pytest.mark.parametrize("name", BREAKAGES)
def test_the_simulator_catches(name):
    promise, *edits = BREAKAGES[name]
    with pytest.MonkeyPatch.context() as monkeypatch:
        for edit in edits:
            rewrite(monkeypatch, *edit)
        results = (run(seed, SHAPE) for seed in range(MOST_SEEDS))
        caught = next((r for r in results if (r.violation or "").startswith(promise)), None)
    assert caught, f"no seed breaks {promise}"
    assert run(caught.seed, SHAPE).violation is None
