"""The messages that a relay has taken, from then until each is answered or kept.

    waiting -> running -> answered -> the sink
                 |  ^
                 v  |                 or, from any of these, the file of unanswered messages
                again

Each stage is bounded, so a slow sink or a slow pool holds the ventilator back.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import BinaryIO

from nbart.grid.driver.executor.futures import GridFuture
from nbart.grid.driver.executor.queue import MAX_BYTES, PIECES, Pace
from nbart.grid.grid import Grid
from nbart.grid.relay import answers, unanswered
from nbart.grid.relay.batch import Message, MessagesCall
from nbart.grid.relay.unanswered import Unanswered
from nbart.net.pipeline.ends import Sink
from nbart.net.pipeline.messages import Frames, memory_bytes
from nbart.store import files

BATCH_S = 3.0  # longer than other batches, since a worker is idle for a while after each
MAX_WAITING_BYTES = 4 * MAX_BYTES
MIN_WAITING = 16
FIRST_PAUSE_S, LONGEST_PAUSE_S = 0.25, 2.0  # while too few workers can take messages
MAX_REFUSALS = 8  # of one batch, while others are answered
REPEAT_S = 60.0
STOPPED = "the relay was stopped"
MAYBE_SENT = "the relay was stopped while the sink was stalled, and its answer may have arrived"
TIMED_OUT = "the worker programs ran past the time limit. If it needs longer, raise --time-limit."


@dataclass(eq=False)
class _Batch:
    messages: Sequence[Message]
    refusals: int = 0
    agreed_before: int = 0  # batches, when it was last refused


class Relay:
    """It belongs to one thread, which calls `turn` after `wake`, and at `paused_until`."""

    def __init__(
        self,
        grid: Grid,
        sink: Sink[Message],
        file: Unanswered,
        most_bytes: int,
        say: Callable[[str], None],
        wake: Callable[[object], None],
    ) -> None:
        self._driver, self._options = grid._driver, grid._call_options
        self._calls, self._pace = grid._typed_calls(), Pace(target_s=BATCH_S)
        self._sink, self.file, self._most_bytes = sink, file, most_bytes
        self._say, self._wake = say, wake
        self._waiting: deque[Message] = deque()
        self._again: deque[_Batch] = deque()
        self._running: dict[MessagesCall, _Batch] = {}
        self._answered: deque[tuple[deque[Message], BinaryIO]] = deque()
        self.unwritten: list[str] = []  # lines for the file
        self.taken = self.sent = self.kept = 0
        self._waiting_bytes = self._agreed = 0
        self.paused_until = self._pause_s = 0.0
        self._said_at: dict[str, float] = {}

    @property
    def unfinished(self) -> int:
        return self.taken - self.sent - self.kept

    @property
    def _at_once(self) -> float:
        """How many batches the pool can run."""
        return max(1.0, self._driver.members.slots / (self._options.faulty + 1))

    def _batch_size(self, waiting: int) -> int:
        return self._pace.size(waiting, self._at_once, self._options.time_limit)

    # Taking.

    def take_from(self, source: Callable[[], Frames | None]) -> bool:
        """As many as there is room for. Returns whether room is left."""
        room = max(MIN_WAITING, 2 * self._at_once * self._batch_size(2**40))
        while len(self._waiting) < room and self._waiting_bytes < MAX_WAITING_BYTES:
            if self.unwritten:
                break
            if (frames := source()) is None:
                return True
            message = self.number(frames)
            if (size_bytes := sum(map(len, frames))) > self._most_bytes:
                self._give_up(message, f"it has {size_bytes:,} bytes, which is over --max-size")
            else:
                self._waiting.append(message)
                self._waiting_bytes += memory_bytes(frames)
        return False

    def number(self, frames: Frames) -> Message:
        self.taken += 1
        return Message(self.taken, frames)

    # Running.

    def turn(self) -> bool:
        """Returns whether it has started a batch, after which it may have more room."""
        for call in [it for it in self._running if it.future.done()]:
            self._ended(call, self._running.pop(call))
        self._send_answers()
        self.write()
        # Twice as many as can run, so that the workers go on while answers are on their way.
        full = len(self._running) + len(self._answered) > 2 * self._at_once
        if full or time.monotonic() < self.paused_until or not (self._again or self._waiting):
            return False
        future: GridFuture[BinaryIO] = GridFuture(self._driver, self._options, calls=0)
        future.add_done_callback(self._wake)
        batch = self._again.popleft() if self._again else self._cut()
        self._running[call := MessagesCall(future, batch.messages, self._most_bytes)] = batch
        self._calls.add_batch([call])
        return True

    def _cut(self) -> _Batch:
        messages, size_bytes = [self._waiting.popleft()], 0
        for _ in range(self._batch_size(len(self._waiting) + 1) - 1):
            if (size_bytes := size_bytes + memory_bytes(self._waiting[0].frames)) > MAX_BYTES:
                break
            messages.append(self._waiting.popleft())
        self._waiting_bytes -= sum(memory_bytes(it.frames) for it in messages)
        return _Batch(messages)

    def _ended(self, call: MessagesCall, batch: _Batch) -> None:
        future, messages = call.future, batch.messages
        if (error := future.exception()) is None:
            size_bytes = max(future._size_bytes, call.size_bytes)
            self._pace.learn(len(messages), future._seconds, future._seconds, size_bytes)
            self._answered.append((deque(messages), future.result()))
            self._agreed, self._pause_s = self._agreed + 1, 0.0
        elif call.lacked_workers and batch.refusals < MAX_REFUSALS:
            # What workers go on refusing while they answer others may be too large for them.
            batch.refusals += self._agreed > batch.agreed_before
            batch.agreed_before = self._agreed
            self._again.append(batch)
            self._pause(f"The relay waits, and tries again: {error}")
        elif len(messages) > 1:
            size = math.ceil(len(messages) / PIECES)
            self._again += (
                _Batch(messages[at : at + size]) for at in range(0, len(messages), size)
            )
        else:
            self._give_up(messages[0], TIMED_OUT if call.timed_out else str(error))

    def _pause(self, why: str) -> None:
        if (now := time.monotonic()) >= self.paused_until:
            self._pause_s = min(2 * self._pause_s or FIRST_PAUSE_S, LONGEST_PAUSE_S)
            self.paused_until = now + self._pause_s
        self._say_now_and_then("pause", why)

    def _send_answers(self) -> None:
        self.sent += self._sink.look()
        while self._answered and self._sink.has_room:
            messages, file = self._answered[0]
            answer = answers.read(file)
            # Its batch has earned its credit, and would earn it again if it were failed and split.
            if (size_bytes := sum(map(len, answer))) > self._most_bytes:
                why = f"the agreed answer has {size_bytes:,} bytes, which is over --max-size"
                self._give_up(messages[0], why)
            else:
                self._sink.send(answer, messages[0], memory_bytes(messages[0].frames))
            messages.popleft()
            if not messages:
                self._answered.popleft()
                file.close()

    # Keeping.

    def _give_up(self, message: Message, why: str) -> None:
        self.keep([message], why)
        self._say(f"Message {message.number} has no answer, and is kept in {self.file.path}: {why}")

    def keep(self, messages: Iterable[Message], why: str) -> None:
        for message in messages:
            self.unwritten.append(unanswered.line_for(message.frames, why))
            self.kept += 1

    def keep_the_rest(self) -> None:
        self.sent += self._sink.look()
        uncertain, rest = self._sink.uncertain, self._sink.queued
        self._sink.close()
        self.keep(uncertain, MAYBE_SENT)
        for messages, file in self._answered:
            rest += messages
            file.close()
        for batch in (*self._running.values(), *self._again):
            rest += batch.messages
        self.keep(sorted([*rest, *self._waiting]), STOPPED)

    def write(self) -> None:
        """What the disk does not take stays in `unwritten`."""
        try:
            if self.unwritten:
                self.file.add(self.unwritten)
                self.unwritten = []
        except OSError as error:
            self._say_now_and_then(
                "disk",
                f"The relay takes no more messages until it can write {self.file.path}: "
                f"{files.cause(error)}.",
            )

    def _say_now_and_then(self, topic: str, line: str) -> None:
        if (now := time.monotonic()) > self._said_at.get(topic, -math.inf) + REPEAT_S:
            self._said_at[topic] = now
            self._say(line)
