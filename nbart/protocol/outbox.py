"""The paper's reliable channel: say it again until it is acknowledged."""

import math
from dataclasses import dataclass

from nbart.model.messages import Acknowledged
from nbart.model.names import Party
from nbart.protocol.effects import Send

FIRST_RESEND_S = 1.0
SLOWEST_RESEND_S = 4.0
QUICKEST_RESEND_S = 0.02  # however often a peer asks


class Retry:
    """A timer that backs off: bounded in rate, never in total."""

    def __init__(self, due: float = math.inf) -> None:
        self.due = due
        self._wait_s = FIRST_RESEND_S
        self._hurried = -math.inf

    def fires(self, now: float) -> bool:
        if now < self.due:
            return False
        self.due = now + self._wait_s
        self._wait_s = min(2 * self._wait_s, SLOWEST_RESEND_S)
        return True

    def restart(self, now: float) -> None:
        """All is well. News of a loss that comes soon after this is most likely older than it."""
        self.due, self._wait_s = now + FIRST_RESEND_S, FIRST_RESEND_S
        self._hurried = now + FIRST_RESEND_S / 4

    def hurry(self, now: float) -> None:
        """Fire as soon as the rate allows: there is news that the last try was lost."""
        if self._hurried <= now:
            self._hurried = max(now, self._hurried + QUICKEST_RESEND_S)
        self.due, self._wait_s = min(self.due, self._hurried), FIRST_RESEND_S


@dataclass
class _Letter:
    message: Acknowledged
    retry: Retry
    first: Acknowledged | None = None

    def next_copy(self) -> Acknowledged:
        message, self.first = self.first or self.message, None
        return message


class Outbox:
    """At most one unacknowledged message for each peer. A newer one takes its place."""

    def __init__(self) -> None:
        self._letters: dict[Party, _Letter] = {}
        self.deadline = math.inf  # nothing is due before this

    def __contains__(self, peer: Party) -> bool:
        return peer in self._letters

    def __len__(self) -> int:
        return len(self._letters)

    def post(
        self, peer: Party, message: Acknowledged, now: float, first: Acknowledged | None = None
    ) -> None:
        """`first` goes in place of the message, once. It has the same digest."""
        letter = self._letters.get(peer)
        if letter and letter.message is message:
            self.hurry(peer, now)
        else:
            self._letters[peer] = _Letter(message, Retry(now), first)
            self.deadline = now

    def hurry(self, peer: Party, now: float) -> None:
        if letter := self._letters.get(peer):
            letter.retry.hurry(now)
            self.deadline = min(self.deadline, letter.retry.due)

    def awaiting(self, peer: Party, digest: bytes) -> Acknowledged | None:
        """The message that an acknowledgement with this digest is about, if it is still open."""
        letter = self._letters.get(peer)
        return letter.message if letter and letter.message.digest == digest else None

    def settle(self, peer: Party) -> None:
        self._letters.pop(peer, None)

    def due(self, now: float) -> list[Send]:
        if now < self.deadline:
            return []
        letters = self._letters
        sends = [
            Send(to, letter.next_copy())
            for to, letter in letters.items()
            if letter.retry.fires(now)
        ]
        self.deadline = min((letter.retry.due for letter in letters.values()), default=math.inf)
        return sends
