"""Many seeds, over several processes if asked."""

import multiprocessing
import signal
from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

from nbart.sim.checks.one_seed import run

SEEDS_PER_TASK = 50


class Tally(NamedTuple):
    """As much of a result as is worth sending between processes."""

    seed: int
    outcome: str
    violation: str | None


def run_many(seeds: range, shape: Mapping[str, int], jobs: int) -> Iterator[Tally]:
    """In the order of the seeds, however many processes run them."""
    task = partial(_tally, shape=shape)
    jobs = min(jobs, -(-len(seeds) // SEEDS_PER_TASK))
    if jobs <= 1:
        yield from map(task, seeds)
        return
    # Ctrl-C reaches the whole group. Only the parent takes it, and ends the others.
    deaf = (signal.SIGINT, signal.SIG_IGN)
    with multiprocessing.get_context("spawn").Pool(jobs, signal.signal, deaf) as pool:
        yield from pool.imap(task, seeds, SEEDS_PER_TASK)


def _tally(seed: int, shape: Mapping[str, int]) -> Tally:
    result = run(seed, shape)
    outcome = str(result.certificate.outcome) if result.certificate else "open"
    return Tally(seed, outcome, result.violation)
