"""Many seeds, over several processes if asked."""

import gc
import multiprocessing
import signal
from collections.abc import Iterator, Mapping
from functools import lru_cache, partial
from typing import NamedTuple

from nbart.crypto import signatures
from nbart.sim.checks.one_seed import run

SEEDS_PER_TASK = 50
MANY_SEEDS = 2000  # enough to be worth a process that is set up for them
REMEMBERED_SIGNATURES = 2**17


class Tally(NamedTuple):
    """As much of a result as is worth sending between processes."""

    seed: int
    outcome: str
    violation: str | None


def run_many(seeds: range, shape: Mapping[str, int], jobs: int) -> Iterator[Tally]:
    """In the order of the seeds, however many processes run them."""
    task = partial(_tally, shape=shape)
    jobs = min(jobs, -(-len(seeds) // SEEDS_PER_TASK))
    if jobs <= 1 and len(seeds) < MANY_SEEDS:
        yield from map(task, seeds)
        return
    with multiprocessing.get_context("spawn").Pool(jobs, _prepare_process) as processes:
        yield from processes.imap(task, seeds, SEEDS_PER_TASK)


def _prepare_process() -> None:
    # Ctrl-C reaches the whole group. Only the parent takes it, and ends the others.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Seeds sign much the same, and this process runs nothing else, so it can remember far more.
    signatures._verify = lru_cache(REMEMBERED_SIGNATURES)(signatures._verify.__wrapped__)
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)


def _tally(seed: int, shape: Mapping[str, int]) -> Tally:
    result = run(seed, shape)
    outcome = str(result.certificate.outcome) if result.certificate else "open"
    return Tally(seed, outcome, result.violation)
