"""Seeded runs of the real machines."""

import os
import re
import subprocess
import sys
from itertools import combinations
from random import Random

import pytest

from nbart.errors import UsageError
from nbart.model.certificate import Outcome
from nbart.model.shape import Shape
from nbart.protocol.replay import keyless_machine
from nbart.sim import run
from nbart.sim.checks.shapes import pick_shape
from nbart.sim.faults import KINDS
from nbart.store.log import read_entries
from nbart.store.recovery import Recovery

FIRST_SEEDS = range(0, 250, 50)


@pytest.mark.mostly_long
@pytest.mark.parametrize("first", FIRST_SEEDS)
def test_every_promise_holds(first):
    results = map(run, range(first, first + FIRST_SEEDS.step))
    assert {result.seed: result.violation for result in results if result.violation} == {}


@pytest.mark.long
def test_a_few_hundred_seeds_bring_every_fault_and_every_mishap():
    results = [run(seed, trace=True) for seed in range(400)]
    kinds = {(p.role, k.partition(":")[0]) for r in results for p, k in r.faulty.items()}
    assert kinds >= {(role, kind) for role in KINDS for kind in KINDS[role]}
    outcomes = {result.certificate.outcome for result in results}
    assert outcomes == {Outcome.COMPLETE, Outcome.GRACE, Outcome.TIMEOUT}
    text = "\n".join(line for result in results for line in result.trace)
    mishaps = [
        "cut off:",
        "loses Chunk",
        "observer  crashes",
        "crashes, losing 1 lines",
        "does Recheck",
        "gets Reconnected",
        "under other terms",
        "logs AlarmReceived",
        "logs ReportRejected",
        "logs BlockRejected",
        "hears Offer",
        "logs Peeled",
        "loses its state",
        "standing by",
        "its peers hang up",
        "simulated-2  consumer",
        "=drip",
        "Speeds(",
    ]
    assert [mishap for mishap in mishaps if mishap not in text] == []


@pytest.mark.long
def test_a_seed_replays_step_for_step_in_another_process():
    program = "from nbart.sim import run; print([run(s, trace=True).trace for s in range(20)])"
    theirs = subprocess.run(
        [sys.executable, "-c", program],
        env={**os.environ, "PYTHONHASHSEED": "12345"},
        capture_output=True,
        text=True,
        check=True,
    )
    assert theirs.stdout.strip() == str([run(seed, trace=True).trace for seed in range(20)])


@pytest.mark.mostly_long
@pytest.mark.parametrize("seed", range(0, 30, 10))
def test_rendered_logs_replay_without_keys_to_the_live_certificate(seed):
    for result in (run(seed + k, logs=True) for k in range(10)):
        assert result.violation is None
        plain = run(result.seed, trace=True)
        if not re.search("Peeled|loses its state", "".join(plain.trace)):
            assert result.certificate.verdict() == plain.certificate.verdict()
        for party in result.logs.keys() - result.faulty.keys():
            recovery = Recovery(keyless_machine(result.roster, party))
            for entry in read_entries(result.logs[party].splitlines()):
                recovery.feed(entry)
            assert recovery.signed
            assert recovery.machine.certificate == result.certificate


@pytest.mark.parametrize(
    "shape", [Shape(1, 1, 0, 0, 1), Shape(4, 2, 1, 1, 3), Shape(9, 7, 4, 6, 2)]
)
def test_any_given_numbers_of_a_valid_shape_are_kept(shape):
    rng = Random(0)
    for count in range(6):
        for fields in combinations(vars(shape).items(), count):
            for _ in range(30):
                assert vars(pick_shape(rng, dict(fields))).items() >= set(fields)


def test_numbers_that_fit_no_shape_are_refused():
    with pytest.raises(UsageError, match="cannot tolerate"):
        run(0, {"producers": 4, "faulty_producers": 2})
