"""One end of a link: byte messages to one peer, in order and once, over connections that reset.

A connection keeps order, so a gap shows a loss, and the sender goes back to it. Each beat says how
far the sender is, which shows a loss at the end. So a slow connection is never sent a piece twice.
"""

import math
from collections import deque

from nbart.model.messages import Segment

MAX_MESSAGE_BYTES = 64 * 1024 * 1024
PIECE_BYTES = 128 * 1024
WINDOW_BYTES = 1024 * 1024
BEAT_S = 1.0
_PIECE_COST_BYTES = 512  # so that the window bounds tiny messages too


class Stream:
    def __init__(self, opening: int) -> None:
        """`opening` must be greater than at any earlier opening of this link."""
        self.next_beat = -math.inf
        self.acknowledged_bytes = 0
        self.overflowed = False  # the peer sent too long a message, and is no longer heard
        self.superseded = False  # another process with this key has opened this end since
        self._opening, self._their_opening, self._recognised = opening, 0, False
        # Outward. The first unacknowledged piece has the number `_acknowledged`.
        self._unsent: deque[tuple[bytes, bool]] = deque()
        self._in_flight: deque[tuple[bytes, bool]] = deque()
        self._begun: list[tuple[bytes, bool]] = []  # acknowledged pieces of an unfinished message
        self._acknowledged = self._in_flight_bytes = 0
        # Inward.
        self._partial = bytearray()
        self._taken = self._untold_bytes = 0
        self._rewind = self._rewound = False

    def queue(self, message: bytes) -> None:
        for start in range(0, len(message) or 1, PIECE_BYTES):
            end = start + PIECE_BYTES
            self._unsent.append((message[start:end], end >= len(message)))

    def hurry(self) -> None:
        """Beat at once: the connection is new, or the peer has something to learn."""
        self.next_beat = -math.inf

    def receive(self, segment: Segment) -> bytes | None:
        """The message that this segment completes, if any."""
        if segment.opening < self._their_opening or self.overflowed:
            return None
        if segment.opening > self._their_opening:
            self._start_over(segment.opening)
        if self._opening < segment.their_opening < 2**63:
            self.superseded = self._recognised
            if not self._recognised:  # this machine's clock is behind that of the earlier opening
                self._opening = segment.their_opening + 1
        if segment.their_opening != self._opening:
            self.hurry()
            return None
        self._recognised = True
        self._acknowledge(segment.taken)
        if segment.rewind:
            self._take_back()
        is_piece = bool(segment.data or segment.last)
        if segment.number > self._taken and not (is_piece and self._rewound):
            self._rewind = self._rewound = True
            self.hurry()
        return self._take(segment) if is_piece and segment.number == self._taken else None

    def _start_over(self, their_opening: int) -> None:
        """The peer has opened its end anew, and has no part of any message."""
        self._take_back()
        self._unsent.extendleft(reversed(self._begun))
        self._their_opening, self._begun, self._partial = their_opening, [], bytearray()
        self._acknowledged = self._taken = 0
        self.hurry()

    def _acknowledge(self, taken: int) -> None:
        while self._acknowledged < taken and (self._in_flight or self._unsent):
            if self._in_flight:
                piece = self._in_flight.popleft()
                self._in_flight_bytes -= len(piece[0]) + _PIECE_COST_BYTES
            else:  # taken back, though it had arrived
                piece = self._unsent.popleft()
            self._acknowledged += 1
            self._begun.append(piece)
            if piece[1]:
                self.acknowledged_bytes += sum(len(data) for data, _ in self._begun)
                self._begun.clear()

    def _take_back(self) -> None:
        self._unsent.extendleft(reversed(self._in_flight))
        self._in_flight.clear()
        self._in_flight_bytes = 0

    def _take(self, segment: Segment) -> bytes | None:
        self._taken, self._rewound = self._taken + 1, False
        self._untold_bytes += len(segment.data) + _PIECE_COST_BYTES
        if self._untold_bytes >= WINDOW_BYTES // 4:
            self.hurry()
        if segment.last and not self._partial:
            return segment.data
        self._partial += segment.data
        self.overflowed = len(self._partial) > MAX_MESSAGE_BYTES
        if not segment.last and not self.overflowed:
            return None
        message, self._partial = self._partial, bytearray()
        return None if self.overflowed else bytes(message)

    def due(self, now: float) -> list[Segment]:
        """What to send now."""
        segments = []
        while self._their_opening and self._unsent and self._in_flight_bytes < WINDOW_BYTES:
            piece = self._unsent.popleft()
            segments.append(self._segment(*piece))
            self._in_flight.append(piece)
            self._in_flight_bytes += len(piece[0]) + _PIECE_COST_BYTES
        if now >= self.next_beat:
            self.next_beat = now + BEAT_S
            segments.append(self._segment(b"", False))
        return segments

    def _segment(self, data: bytes, last: bool) -> Segment:
        number = self._acknowledged + len(self._in_flight)
        rewind, self._rewind, self._untold_bytes = self._rewind, False, 0
        return Segment(self._opening, self._their_opening, number, self._taken, rewind, data, last)
