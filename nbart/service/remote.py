"""A role that a service plays, as its client follows it."""

import math
import os
import re
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future, wait
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from nbart.errors import AlreadyDelivered, Error, TransferFailed, UsageError
from nbart.model.control import (
    Action,
    Cancel,
    Consume,
    Excuse,
    Expire,
    Observe,
    Opening,
    Produce,
    Release,
    RoleState,
    StandBy,
    Until,
    Watch,
)
from nbart.model.names import node_name
from nbart.model.progress import Progress
from nbart.node.handle import Handle, Promise
from nbart.protocol.participant import PATIENCE_S
from nbart.service.channel import PING_S, Channel

_PROGRESS_S = 1.0  # how long `progress` waits for the service
_AWAY = "waiting for the service"


class RemoteRole:
    """Sends the request at once. `spelled` is the caller's own name for the request's path."""

    def __init__(self, channel: Channel, action: Opening, spelled: Path | None) -> None:
        self.name = action.name
        self.promise: Promise[Any] = Promise()
        self._channel, self._spelled = channel, spelled
        self._path = _path_of(action)
        self._in_memory = isinstance(action, Consume) and action.output is None
        self._patience_s = getattr(action, "patience_s", None) or PATIENCE_S
        timeout_s = math.inf if action.timeout_s is None else action.timeout_s
        self._deadline = time.monotonic() + timeout_s
        self._progress = Progress("opening")
        self._asking: Future[RoleState] | None = None
        self._first = Until.DONE if isinstance(action, Consume) else Until.ENDED
        self._accepted = self._ask(action)
        self._accepted.add_done_callback(self._heard)
        abandon = partial(self._steer, Observe(action.terms, abandon=True))
        operator = (self._stand_by, self._excuse, abandon) if isinstance(action, Observe) else ()
        self.handle = Handle(
            self.name.transfer, self.promise, self.progress, self._stop, self._expire, *operator
        )

    def wait_until_accepted(self, show: Callable[[Progress], None]) -> None:
        while not wait([self._accepted], _PROGRESS_S).done:
            show(Progress("opening", waiting=_AWAY))
        if error := self._accepted.exception():
            self.promise.seen = True
            raise self._respelled(error)

    def _ask(self, action: Action, until: Until = Until.ACCEPTED) -> Future[RoleState]:
        return self._channel.ask(action, until, self._patience_s, self._deadline)

    def _heard(self, answer: Future[RoleState]) -> None:
        if self.promise.certificate.done():
            return
        if error := answer.exception():
            return self.promise.abandon(self._respelled(error))
        state = answer.result()
        if state.reached is not Until.ACCEPTED and not self.promise.result.done():
            self._take_result(state)
        if state.certificate:
            size = self._progress.total_bytes
            self._progress = Progress("closed", size, size)
            self.promise.close(state.certificate)
        elif state.end_error:
            self.promise.abandon(self._respelled(state.end_error))
        else:
            until = Until.ENDED if state.reached is Until.DONE else self._first
            self._ask(Watch(self.name), until).add_done_callback(self._heard)

    def _take_result(self, state: RoleState) -> None:
        value, transfer = state.value, self.name.transfer
        if state.error:
            self.promise.fail(self._respelled(state.error))
        elif not self._in_memory:
            self.promise.succeed(self._spelled if value else state.certificate)
        elif value is None:
            why = f"another request took the value of {transfer}, which is delivered only once."
            self.promise.fail(AlreadyDelivered(why))
        else:
            try:
                data = value.read_bytes() if isinstance(value, Path) else value
            except OSError as error:
                return self.promise.fail(
                    TransferFailed(f"cannot read {value!s}: {error.strerror}.")
                )
            self._ask(Release(self.name))
            self.promise.succeed(data)

    def _respelled(self, error: BaseException) -> Error:
        assert isinstance(error, Error)
        if self._path is None or self._spelled is None:
            return error
        path, spelled = re.escape(os.fspath(self._path)), os.fspath(self._spelled)
        return type(error)(re.sub(rf"{path}(?![\w-]|\.\w)", lambda _: spelled, str(error)))

    def progress(self) -> Progress:
        channel = self._channel
        if self.promise.certificate.done() or threading.current_thread() is channel.thread:
            return self._progress
        if self._asking is None or self._asking.done():
            self._asking = channel.ask(Watch(self.name))
        with suppress(Error, TimeoutError):
            wait_s = _PROGRESS_S if channel.silent_s < 2 * PING_S else 0
            self._progress = self._asking.result(wait_s).progress or self._progress
            return self._progress
        old = self._progress
        return Progress(old.state, old.done_bytes, old.total_bytes, (), _AWAY)

    def _stop(self, _: Error) -> None:
        """Only once it is accepted: a request that is refused has no role of its own to stop."""

        def cancel(accepted: Future[RoleState]) -> None:
            if not accepted.exception():
                self._ask(Cancel(self.name)).add_done_callback(self._heard)

        self._accepted.add_done_callback(cancel)

    def _expire(self) -> None:
        if not self.promise.certificate.done():
            self._ask(Expire(self.name))

    def _stand_by(self, producers: Iterable[str]) -> None:
        self._steer(StandBy(self.name.transfer, names(producers)))

    def _excuse(self, producers: Iterable[str], consumers: Iterable[str]) -> None:
        self._steer(Excuse(self.name.transfer, names(producers), names(consumers)))

    def _steer(self, action: Action) -> None:
        if not self.promise.certificate.done():
            answer = self._ask(action)
            if threading.current_thread() is not self._channel.thread:
                answer.result()


def names(given: Iterable[str]) -> tuple[str, ...]:
    if isinstance(given, str):
        raise UsageError(f"give a list of names, such as [{given!r:.80}].")
    return tuple(map(node_name, given))


def _path_of(action: Opening) -> Path | None:
    match action:
        case Produce(_, Path() as path) | Consume(_, Path() as path):
            return path
    return None
