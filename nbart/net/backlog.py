"""What waits to go to one peer."""

from collections import deque
from collections.abc import Callable

from nbart.model.limits import MAX_ENVELOPES_PER_PACKET
from nbart.model.messages import Payload
from nbart.wire.bounded import MAX_JOINED_BYTES

MAX_BACKLOG_BYTES = 4 * 1024 * 1024
_ENTRY_BYTES = 256  # what Python spends on each entry


class Backlog:
    """Bounded: what does not fit is dropped, as a network might, and its sender will resend it."""

    def __init__(self) -> None:
        self.payloads = 0  # bounded by the caller, who reads a chunk only when there is room
        self._queue: deque[tuple[bytes, Payload | None]] = deque()
        self._frames: set[bytes] = set()
        self._bytes = 0

    def __bool__(self) -> bool:
        return bool(self._queue)

    def put(self, frame: bytes, payload: Payload | None) -> None:
        if frame not in self._frames and self._bytes < MAX_BACKLOG_BYTES:
            self._queue.append((frame, payload))
            self._frames.add(frame)
            self._bytes += len(frame) + _ENTRY_BYTES
            self.payloads += payload is not None

    def drain(self, send: Callable[[bytes, Payload | None], bool]) -> bool:
        """Send until `send` refuses, and say if it took any. Small frames go joined, as one."""
        waiting = len(self._queue)
        while self._queue:
            frames, payload = self._next_batch()
            if not send(b"".join(frames), payload):
                break
            self.payloads -= payload is not None
            for frame in frames:
                self._queue.popleft()
                self._frames.remove(frame)
                self._bytes -= len(frame) + _ENTRY_BYTES
        return len(self._queue) < waiting

    def _next_batch(self) -> tuple[list[bytes], Payload | None]:
        if len(self._queue) == 1:  # as it nearly always is
            frame, payload = self._queue[0]
            return [frame], payload
        frames: list[bytes] = []
        size = 0
        for frame, payload in self._queue:
            size += len(frame)
            if frames and (size > MAX_JOINED_BYTES or len(frames) == MAX_ENVELOPES_PER_PACKET):
                break
            frames.append(frame)
            if payload is not None:
                return frames, payload
        return frames, None
