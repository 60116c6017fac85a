"""Messages that come a moment before their transfer is opened.

Members open a transfer at about the same time, so this is the usual case. Keeping them for a few
seconds saves asking for them. Whatever does not fit is dropped, and its sender says it again.
"""

from collections import Counter, deque
from dataclasses import dataclass

from nbart.model.messages import Envelope
from nbart.node.run import RunName

KEEP_S = 5.0  # longer than the slowest resend
MAX_BYTES_PER_PEER = 1024 * 1024
MAX_BYTES = 4 * 1024 * 1024


@dataclass(slots=True)
class _Kept:
    name: RunName
    peer: bytes
    envelope: Envelope | None  # until it is taken
    size: int
    expires: float


class Early:
    def __init__(self) -> None:
        self._by_age: deque[_Kept] = deque()
        self._by_run: dict[RunName, deque[_Kept]] = {}
        self._bytes: Counter[bytes] = Counter()
        self._total = 0

    def has_room(self, peer: bytes, size: int) -> bool:
        size = _held_bytes(size)
        return self._bytes[peer] + size <= MAX_BYTES_PER_PEER and self._total + size <= MAX_BYTES

    def keep(self, peer: bytes, envelope: Envelope, size: int, now: float) -> None:
        name = envelope.transfer, envelope.recipient_role
        kept = _Kept(name, peer, envelope, _held_bytes(size), now + KEEP_S)
        self._by_age.append(kept)
        self._by_run.setdefault(name, deque()).append(kept)
        self._count(kept, 1)

    def take(self, name: RunName) -> list[tuple[bytes, Envelope]]:
        taken = []
        for kept in self._by_run.pop(name, ()):
            if kept.envelope:
                taken.append((kept.peer, kept.envelope))
                self._count(kept, -1)
                kept.envelope = None
        return taken

    def expire(self, now: float) -> None:
        by_age = self._by_age
        while by_age and (by_age[0].envelope is None or by_age[0].expires <= now):
            if (kept := by_age.popleft()).envelope:
                self._count(kept, -1)
                self._by_run[kept.name].popleft()
                if not self._by_run[kept.name]:
                    del self._by_run[kept.name]

    def _count(self, kept: _Kept, sign: int) -> None:
        self._bytes[kept.peer] += sign * kept.size
        self._total += sign * kept.size


def _held_bytes(wire_bytes: int) -> int:
    """About what Python spends on a message."""
    return 1024 + 2 * wire_bytes
