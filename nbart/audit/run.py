"""Auditing many transfers, one after another or on several cores, in bounded memory."""

import multiprocessing
import os
import signal
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from itertools import islice

from nbart.audit.join import audit_transfer
from nbart.audit.results import TransferAudit
from nbart.audit.sources import Index, Sources
from nbart.audit.trust import AnyPath, Trust
from nbart.cluster import Cluster

_BATCH_TRANSFERS = 10
_TRANSFERS_WORTH_A_PROCESS = 50  # about what it costs to start one


def audit(
    cluster: Cluster | AnyPath,
    paths: AnyPath | Iterable[AnyPath],
    *,
    certificates: AnyPath | Iterable[AnyPath] = (),
    observers: Iterable[str] = (),
    processes: int = 1,
) -> Iterator[TransferAudit]:
    """Replay the logs in these files and folders, and yield each transfer's result, by name.

    A fault in a log is a result. Only a path that cannot be read, or is no log, raises UsageError.
    `observers` are trusted as well as the one in the cluster's [terms]. More than one process
    needs the `if __name__ == "__main__"` guard that multiprocessing always does.
    """
    trust = Trust.of(cluster, observers)
    index = Index(trust.members, _each(paths), _each(certificates))
    processes = min(processes, len(index) // _TRANSFERS_WORTH_A_PROCESS)
    if processes > 1:
        return _in_parallel(trust, iter(index), processes)
    return (audit_transfer(trust, sources) for sources in index)


def _each(paths: AnyPath | Iterable[AnyPath]) -> Iterator[str]:
    several = [paths] if isinstance(paths, str | os.PathLike) else paths
    return (os.fspath(path) for path in several)


def _in_parallel(trust: Trust, rest: Iterator[Sources], processes: int) -> Iterator[TransferAudit]:
    # Executor.map would take every transfer at once, and hold every result.
    running: deque[Future[list[TransferAudit]]] = deque()
    with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn")) as pool:
        while batch := list(islice(rest, _BATCH_TRANSFERS)):
            # Ctrl-C is for the caller alone. A worker starts here, and inherits the mask.
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            try:
                running.append(pool.submit(_audit_batch, trust, batch))
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            if len(running) > 2 * processes:
                yield from running.popleft().result()
        while running:
            yield from running.popleft().result()


def _audit_batch(trust: Trust, batch: list[Sources]) -> list[TransferAudit]:
    return [audit_transfer(trust, sources) for sources in batch]
