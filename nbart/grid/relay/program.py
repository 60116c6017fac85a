"""Getting each message's own answer from a pipeline's worker program.

An answer does not name its message, so the two are matched by counting. A program that has given
one answer too many is a step behind from then on, and always has one more to give. Hence:

1. It gets a message only when it owes nothing, and is alone on both sockets. A message stays owed
   for as long as the connections last, also when nobody wants its answer any more.
2. A batch's answers count only if the program then stays quiet for longer than any of them took.
   One answer too many, or a connection that opens or ends, voids them all.
3. If a connection has ended with a message owed, a new one may be the same program's, with that
   answer still to come. The next message is first sent twice as a trial. The second of those
   answers shows how long the message takes, and so how long to wait for a third. That holds only if
   the same message follows the first answer at once, so a trial goes on when its batch is halted.
4. Each worker sends a batch in an order of its own, so that two who are a step behind disagree.
"""

import random
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from nbart.grid.relay.waker import Waker
from nbart.net.pipeline.messages import Frames
from nbart.net.pipeline.program import ProgramSockets
from nbart.store import files

SETTLE_S = 0.25  # after anything unusual, for what ZeroMQ has queued to arrive
PATIENCE_S = 2.0  # for a program that is being restarted, until its batches are declined
MIN_QUIET_S, MAX_QUIET_S = 0.02, 2.0
TRIALS = 2
TRIES = 3  # for a batch

_UNASKED = "its program has sent an answer that no message had asked for"
_ENDED = "its program has died, or closed a socket, in the middle of its work"
_OPENED = "a second program has connected to it"


def quiet_s(longest_s: float) -> float:
    """How long a program must be quiet, if its slowest answer took so long."""
    return min(MIN_QUIET_S + 1.25 * longest_s, MAX_QUIET_S)


class Unready(Exception):
    """The program cannot take messages at present, which is not their doing."""


class Misbehaved(Exception):
    """The program has not given one answer for each message."""


@dataclass(eq=False)
class Order:
    messages: Sequence[Frames]
    began: Callable[[], None]
    take: Callable[[int, Frames], None]  # by its place. A later answer replaces an earlier one.
    halted: Callable[[], bool]


class Program:
    """It belongs to one thread. `waker` makes that look at `Order.halted`."""

    def __init__(
        self, sockets: ProgramSockets, marker: Path, waker: Waker, say: Callable[[str], None]
    ) -> None:
        """The file `marker` exists while an answer may be owed, for the next life of this node."""
        self._sockets, self._marker, self._waker, self._say = sockets, marker, waker, say
        self._marked = marker.exists()
        self._trials = TRIALS if self._marked else 0
        self._trial: Frames = ()  # the message of the latest trial
        self._sent_at: float | None = None  # the message that is owed
        self._settled_at = 0.0
        self._longest_s = self._longest_before_s = 0.0  # in this batch, and in the last
        self._order: Order | None = None
        self._ready_at = time.monotonic()  # when it last could take a message
        self._said = ""

    def idle(self) -> None:
        """Returns when there is news, or the waker is rung."""
        if self._marked and self._sent_at is None and not self._trials:
            self._marked = False
            files.remove(self._marker)
        if not (obstacle := self._obstacle()):
            self._tell("The worker program is connected.")
        elif time.monotonic() > self._ready_at + PATIENCE_S:
            self._tell(f"This worker declines messages while {obstacle}.")
        if self._listen(PATIENCE_S)[1] == _UNASKED:
            self._tell(f"This worker has dropped an answer, since {_UNASKED}.")
        if not obstacle:
            self._ready_at = time.monotonic()

    def answer(self, order: Order) -> float:
        """Gives `order.take` every answer, or raises. Returns the seconds that they took."""
        self._order, self._longest_before_s, self._longest_s = order, self._longest_s, 0.0
        try:
            with files.failing_as("write", self._marker):
                self._marker.touch()
            self._marked, tries = True, TRIES
            while True:
                try:
                    return self._feed(order)
                except Misbehaved as error:
                    self._tell(f"This worker has dropped a batch's answers, since {error}.")
                    # A message that has killed the program would only kill it again.
                    if str(error) == _ENDED or not (tries := tries - 1):
                        raise
        finally:
            self._order = None

    def _feed(self, order: Order) -> float:
        places = random.SystemRandom().sample(range(len(order.messages)), len(order.messages))
        self._await_readiness()
        order.began()
        if self._trials:
            self._trial = order.messages[places[0]]
            self._ask(self._trial)
        self._expect_nothing(self._settled_at)
        started = time.monotonic()
        for place in places:
            order.take(place, self._ask(order.messages[place]))
        ended = time.monotonic()
        self._expect_nothing(ended + quiet_s(max(self._longest_s, self._longest_before_s)))
        return ended - started

    def _await_readiness(self) -> None:
        started, wait_s = time.monotonic(), 0.0
        while True:
            self._listen(wait_s)
            now, obstacle = time.monotonic(), self._obstacle()
            if not obstacle and now >= self._settled_at:
                self._ready_at = now
                return
            if obstacle and now > self._ready_at + PATIENCE_S:
                raise Unready(obstacle)
            if max(now, self._settled_at) > started + PATIENCE_S + SETTLE_S:
                raise Unready(obstacle or "it cannot yet tell whether its program owes an answer")
            wait_s = SETTLE_S / 5

    def _obstacle(self) -> str:
        feeds, collects = self._sockets.connections
        if feeds > 1 or collects > 1:
            return "more than one program is connected to it"
        if not feeds or not collects:
            lacking = "--collect" if feeds else "--feed" if collects else "--feed and --collect"
            return f"no program is connected to its {lacking}"
        if self._sent_at is not None:
            return "its program owes an answer to an earlier message, and may need a restart"
        return ""

    def _send(self, message: Frames) -> bool:
        if sent := self._sockets.send(message):
            self._sent_at = self._ready_at = time.monotonic()
        return sent

    def _ask(self, message: Frames) -> Frames:
        if not self._send(message):
            raise Misbehaved(_ENDED)
        while True:
            answer, trouble = self._listen(PATIENCE_S)
            if trouble:
                raise Misbehaved(trouble)
            if answer:
                return answer

    def _expect_nothing(self, until: float) -> None:
        """It looks once more after that time, since this process may have been stalled."""
        while True:
            left_s = until - time.monotonic()
            if trouble := self._listen(left_s)[1]:
                raise Misbehaved(trouble)
            if left_s <= 0:
                return

    def _listen(self, timeout_s: float) -> tuple[Frames | None, str]:
        """The answer that was owed, if it has come, and what has gone wrong."""
        if self._order and self._order.halted():
            raise Unready("it was halted")
        news = self._sockets.wait(timeout_s, self._waker.fd)
        if not news.answers:
            self._waker.clear()
        now, answer, trouble = time.monotonic(), None, _OPENED if news.opened else ""
        for frames in news.answers:
            if self._sent_at is None:
                trouble, self._trials = _UNASKED, TRIALS
            else:
                answer = frames
                self._note_answer(now - self._sent_at, now)
        if news.ended:
            if self._sent_at is not None or self._order:
                self._trials = TRIALS
            trouble, self._sent_at = _ENDED, None
        if self._trials == 1 and self._sent_at is None:
            answer = None
            if trouble or not self._send(self._trial):
                trouble, self._trials = trouble or _ENDED, TRIALS
        if trouble:
            self._settled_at = max(self._settled_at, now + SETTLE_S)
        return answer, trouble

    def _note_answer(self, took_s: float, now: float) -> None:
        self._sent_at = None
        if self._order:
            self._longest_s = max(self._longest_s, took_s)
        if self._trials == 1:
            self._settled_at = max(self._settled_at, now + 2 * took_s + SETTLE_S)
        self._trials = max(0, self._trials - 1)

    def _tell(self, line: str) -> None:
        if line != self._said:
            self._said = line
            self._say(line)
