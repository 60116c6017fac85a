"""Some messages as one call of the grid. Its future has the file with their answers."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from nbart.errors import Error
from nbart.grid.driver.driver import Driver
from nbart.grid.driver.executor.arrivals import Arrival
from nbart.grid.driver.executor.calls import Call
from nbart.grid.driver.executor.futures import GridFuture
from nbart.grid.driver.executor.queue import MAX_BYTES
from nbart.grid.driver.executor.typed import TypedCall
from nbart.grid.engine.effects import Cause, Fault
from nbart.grid.engine.events import Plan
from nbart.grid.engine.notes import Ending, NoAgreement
from nbart.grid.exchange.holdings import reader
from nbart.grid.relay import answers
from nbart.grid.relay.difference import difference
from nbart.grid.worker.work import Work
from nbart.net.pipeline.messages import Frames, memory_bytes
from nbart.store import files


class Message(NamedTuple):
    number: int  # from 1, in the order in which the relay has taken them
    frames: Frames


class MessagesCall(TypedCall):
    """The relay cuts and splits its batches itself, so as to bound how many are under way."""

    def __init__(
        self, future: GridFuture[Any], messages: Sequence[Message], answer_bytes: int
    ) -> None:
        first, *others = (it.number for it in messages)
        title = f"messages {first} to {others[-1]}" if others else f"message {first}"
        self.size_bytes = sum(memory_bytes(it.frames) for it in messages)
        super().__init__(title, future, self.size_bytes)
        self.messages = messages
        self.most_bytes = answer_bytes + MAX_BYTES  # which leaves room for the frames' lengths
        self.timed_out = self.lacked_workers = False  # why the engine has given it up
        self.find_difference = partial(difference, (first, *others))

    def plan(self, driver: Driver, calls: int, inputs: tuple[str, ...]) -> Plan:
        return replace(super().plan(driver, len(self.messages), inputs), code="worker program")

    @staticmethod
    def work(calls: Sequence[Call], blank: Work) -> Work:
        (call,) = calls
        assert isinstance(call, MessagesCall)
        return replace(blank, messages=tuple(it.frames for it in call.messages))

    def failed(self, fault: Fault) -> None:
        self.timed_out = fault.cause is Cause.TIMED_OUT
        self.lacked_workers = _lacked_workers(fault)

    @staticmethod
    def deliver(calls: Sequence[Call], arrival: Arrival) -> bool:
        """An open file can still be read after the engine has dropped the value."""
        (call,), file = calls, None
        assert isinstance(call, MessagesCall)
        try:
            with files.failing_as("read", Path("the answers")):
                file = reader(arrival.holdings.get(arrival.name, arrival.fingerprint.digest))
                answers.check(file, len(call.messages))
            call.future._resolve(file)
        except Error as error:
            if file:
                file.close()
            call.future._resolve(error=error)
        return False


def _lacked_workers(fault: Fault) -> bool:
    """Whether more workers might agree. It takes more than F to show a fault in the messages."""
    if not isinstance(reason := fault.reason, NoAgreement):
        return True
    failed = {it.worker for it in reason.troubles if it.ending in (Ending.FAILED, Ending.TIMED_OUT)}
    dissenters = sum(sorted(map(len, reason.camps))[:-1])
    return len(failed) + dissenters <= reason.faulty
