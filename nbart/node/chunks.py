"""The bounds on chunks in memory: those on their way out, and those on their way to the disk."""

from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import replace

from nbart.model.messages import Chunk, Sent
from nbart.node.run import Run
from nbart.protocol.effects import ReadChunk
from nbart.protocol.events import Received

MAX_UNSTORED_BYTES = 32 * 1024 * 1024
RESERVE_BYTES = 4 * 1024 * 1024  # for runs with none waiting, whose disk may be another
MAX_CHUNKS_PER_PEER = 2  # being read, or waiting for room in the socket's own queue


class Outgoing:
    """A chunk is read only once its peer's link has room.

    So a peer that never reads holds a few chunks, however many transfers it pulls in.
    """

    def __init__(self) -> None:
        self._waiting: dict[bytes, deque[tuple[Run, ReadChunk]]] = {}
        self._reading: Counter[bytes] = Counter()

    def add(self, run: Run, job: ReadChunk) -> None:
        self._waiting.setdefault(_peer(run, job), deque()).append((run, job))

    def ready(self, queued: Callable[[bytes], int]) -> Iterator[tuple[Run, ReadChunk]]:
        """The reads that may start, given how many chunks are queued for each peer."""
        for peer, waiting in list(self._waiting.items()):
            while waiting and self._reading[peer] + queued(peer) < MAX_CHUNKS_PER_PEER:
                run, job = waiting.popleft()
                if not run.ended:
                    self._reading[peer] += 1
                    yield run, job
            if not waiting:
                self._waiting.pop(peer, None)

    def note_read(self, run: Run, job: ReadChunk) -> None:
        self._reading[_peer(run, job)] -= 1

    def forget(self, run: Run) -> None:
        for consumer in run.roster.consumers if self._waiting and run.source else ():
            peer = run.roster.keys[consumer].curve_key
            if waiting := self._waiting.get(peer):
                self._waiting[peer] = deque(read for read in waiting if read[0] is not run)


def _peer(run: Run, job: ReadChunk) -> bytes:
    return run.roster.keys[job.consumer].curve_key


class Incoming:
    """A node never stops reading, so when its disk is slower than its network, it drops chunks.

    Once there is room, the machine hears that they were sent, and asks for them again.
    """

    def __init__(self) -> None:
        self._unstored_bytes = 0
        self._dropped: dict[tuple[Run, str], Received] = {}

    def drops(self, run: Run, received: Received, chunk: Chunk) -> bool:
        if self._unstored_bytes < MAX_UNSTORED_BYTES + (0 if run.unstored_bytes else RESERVE_BYTES):
            return False
        self._dropped[run, received.sender.node] = replace(received, message=Sent(chunk.number + 1))
        return True

    def count(self, run: Run, size: int) -> None:
        """This many more bytes wait for the disk, or fewer."""
        self._unstored_bytes += size
        run.unstored_bytes += size

    def losses(self) -> Iterator[tuple[Run, Received]]:
        """Whom to tell, now that a chunk is stored: one at a time, or all once the disk is idle."""
        while self._dropped and self._unstored_bytes <= MAX_UNSTORED_BYTES // 2:
            run, _ = key = next(iter(self._dropped))
            yield run, self._dropped.pop(key)
            if self._unstored_bytes:
                return
