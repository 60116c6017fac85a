"""What each of a machine's jobs does, and on which threads."""

import os
from collections.abc import Hashable
from dataclasses import dataclass

from nbart.errors import AlreadyDelivered, Error, TransferFailed
from nbart.model.certificate import LogHead
from nbart.model.layout import Layout
from nbart.model.limits import CHUNK_BYTES, MAX_OFFER_BYTES
from nbart.node.run import Run
from nbart.node.threads import Task, Threads
from nbart.protocol import effects, events
from nbart.protocol.predicates import qualifying_pairs
from nbart.store.assembly import NotUnpacked
from nbart.store.source import Source

SMALL_EVIDENCE = 64  # producers times consumers
LANES_PER_RUN = max(2, min(os.cpu_count() or 2, 6))


@dataclass(slots=True)
class JobDone:
    run: Run
    job: effects.Job
    answer: events.Event | Error
    value: object = None  # what a Deliver has for the caller


def do(run: Run, job: effects.Job, log: LogHead) -> JobDone:
    """Runs on any thread, and raises nothing. `log` is how far the log was when the job was set."""
    try:
        if isinstance(job, effects.Deliver) and run.assembly:
            if job.late:
                run.assembly.note_late(job.manifest)
            return JobDone(run, job, events.Delivered(), run.assembly.deliver(job.manifest))
        return JobDone(run, job, _answer(run, job, log))
    except (AlreadyDelivered, NotUnpacked) as error:  # it goes on: it may still owe reports
        return JobDone(run, job, events.Delivered(), error)
    except Exception as error:
        return JobDone(run, job, as_error(error))


def _answer(run: Run, job: effects.Job, log: LogHead) -> events.Event:
    source, assembly = run.source, run.assembly
    match job:
        case effects.StoreChunk() if assembly:
            return assembly.store(job)
        case effects.ReadChunk(consumer, number) if source:
            return events.ChunkRead(consumer, number, source.read_chunk(number))
        case effects.Encode(block, signed) if isinstance(source, Source):
            manifest = source.encode(block, signed)
            rides_along = source.layout.block_bytes <= MAX_OFFER_BYTES
            return events.Encoded(manifest, bytes(source.read_chunk(0)) if rides_along else None)
        case effects.Keep() if run.keep:
            run.keep(job)
            return events.Kept()
        case effects.Rebuild(layout, blocks) if assembly:
            return events.Rebuilt(assembly.rebuild(layout, blocks))
        case effects.Recheck() if assembly:
            return assembly.recheck(job)
        case effects.Judge(vouches, known):
            return events.Judged(qualifying_pairs(vouches, known), log)
    raise AssertionError(f"{job} is not a job for this role")


def do_if_quick(run: Run, job: effects.Job, log: LogHead) -> JobDone | None:
    """For the loop's own thread."""
    if _is_tiny(run, job):
        return do(run, job, log)
    if isinstance(job, effects.ReadChunk) and run.source:
        chunk = run.source.cached_chunk(job.number)
        return (
            JobDone(run, job, events.ChunkRead(job.consumer, job.number, chunk)) if chunk else None
        )
    return None


def _is_tiny(run: Run, job: effects.Job) -> bool:
    """Whether the job touches no disk, and costs less than waking a thread."""
    if run.source:
        return run.source.small and not isinstance(job, effects.Keep)
    match job:
        case effects.StoreChunk() if run.assembly:
            return run.assembly.in_memory(job.layout)
        case effects.Rebuild() if run.assembly:
            return run.assembly.diskless(job.layout)
        case effects.Deliver(manifest, late=False) if run.assembly:
            return run.assembly.diskless(Layout(manifest.value_bytes, run.roster.shape.blocks))
    return isinstance(job, effects.Judge) and _evidence_size(run) <= SMALL_EVIDENCE


def _evidence_size(run: Run) -> int:
    return len(run.roster.producers) * len(run.roster.consumers)


class JobThreads:
    """Apart by kind and by size, so that no job waits behind one that is far longer."""

    def __init__(self) -> None:
        # A stalled disk blocks only its own run's lanes, which leaves threads for the others.
        self.chunks = Threads("chunks", 4 * LANES_PER_RUN)
        self._by_size: dict[tuple[str, int], Threads] = {}

    def submit(self, run: Run, job: effects.Job, task: Task) -> None:
        lane: Hashable
        match job:
            case effects.StoreChunk():
                lane = job.block % LANES_PER_RUN if job.layout.chunks > 1 else 0
                self.chunks.submit(task, (run.name, lane))
            case effects.ReadChunk():
                lane = run.roster.consumers[job.consumer] % LANES_PER_RUN
                self.chunks.submit(task, (run.name, lane))
            case effects.Judge():
                self._sized("judge", _evidence_size(run) // SMALL_EVIDENCE).submit(task)
            case effects.Encode():
                # A folder has no size until it is packed, so those get threads of their own.
                size = run.source.layout.value_bytes if isinstance(run.source, Source) else 0
                self._sized("encode" if size else "pack", size // CHUNK_BYTES).submit(task)
            case effects.Keep(summary):
                self._sized("keep", summary.manifest.value_bytes // CHUNK_BYTES).submit(task)
            case effects.Deliver():
                self._sized("decode", job.manifest.value_bytes // CHUNK_BYTES).submit(task)
            case _:
                self._sized("decode", job.layout.value_bytes // CHUNK_BYTES).submit(task)

    def _sized(self, kind: str, size: int) -> Threads:
        """Among jobs that share threads, sizes differ by less than sixteen times."""
        key = kind, (size.bit_length() + 3) // 4
        if key not in self._by_size:
            self._by_size[key] = Threads(kind, 3)
        return self._by_size[key]

    def close(self) -> None:
        for threads in (self.chunks, *self._by_size.values()):
            threads.close()


def as_error(error: BaseException) -> Error:
    if isinstance(error, Error):
        return error
    failure = TransferFailed(f"nbart met an unexpected error: {error!r}.")
    failure.__cause__ = error
    return failure
