"""A client's line to a service: it asks again after every break, until it has an answer."""

import math
import secrets
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from nbart.errors import Error, NotFinished, UsageError
from nbart.model.control import Action, Answer, GetOverview, Request, Until
from nbart.net.control import ControlClient
from nbart.node.threads import Inbox
from nbart.service import address
from nbart.wire.control import MAX_REQUEST_BYTES, decode_answer, encode_request

TICK_S = 0.1
PING_S = 1.0
SILENT_S = 5.0  # a service that says nothing for this long is taken to be away
_PING = encode_request(Request(GetOverview(brief=True)))


class _Call(NamedTuple):
    data: bytes
    answer: Future[Any]
    patience_s: float
    deadline: float
    prompt: bool


class Channel:
    """Safe to use from any thread. Answers are given on its own."""

    def __init__(self, folder: Path) -> None:
        self.silent_s = 0.0  # while something was asked; the client's own stalls do not count
        self._folder = folder
        self._inbox: Inbox[Callable[[], object]] = Inbox()
        self._socket = ControlClient(self._inbox.fd)
        self._calls: dict[str, _Call] = {}  # in the order in which they were made
        self._closing = False
        self._last_tick = self._next_ping = time.monotonic()
        self.thread = threading.Thread(target=self._main, name="nbart-client", daemon=True)
        self.thread.start()

    def ask(
        self,
        action: Action,
        until: Until = Until.ACCEPTED,
        patience_s: float = SILENT_S,
        deadline: float = math.inf,
    ) -> Future[Any]:
        """The future fails if the service is away for `patience_s`, or at the `deadline`."""
        request = Request(action, secrets.token_hex(16), until)
        data = encode_request(request)
        if len(data) > MAX_REQUEST_BYTES:
            raise UsageError(f"a request may have {MAX_REQUEST_BYTES} bytes.")
        call = _Call(data, Future(), max(patience_s, SILENT_S), deadline, until is Until.ACCEPTED)
        if not self._inbox.put(partial(self._send, request.id, call)):
            call.answer.set_exception(self._closed())
        return call.answer

    def close(self) -> None:
        """Waits for the answers that a service gives at once, unless it is away."""
        self._inbox.put(partial(setattr, self, "_closing", True))
        if threading.current_thread() is not self.thread:
            self.thread.join()

    def _send(self, request_id: str, call: _Call) -> None:
        self._calls[request_id] = call
        self._socket.send(call.data)

    def _main(self) -> None:
        try:
            self._connect()
            while not self._closing or self._owed():
                wait_s = (TICK_S if self._calls else PING_S) if self._inbox.may_sleep() else 0.0
                answers, woken = self._socket.poll(wait_s)
                for task in self._inbox.take(woken):
                    task()
                for data in answers:
                    self.silent_s, self._next_ping = 0.0, time.monotonic() + PING_S
                    with suppress(Error):  # a later release's answer, to somebody who asked for it
                        self._take(decode_answer(data))
                if time.monotonic() >= self._last_tick + TICK_S:
                    self._tick(time.monotonic())
        finally:
            self._socket.close()
            for task in self._inbox.close():
                task()
            self._fail(list(self._calls), self._closed)

    def _owed(self) -> bool:
        prompt = any(call.prompt for call in self._calls.values())
        return not self._inbox.may_sleep() or (prompt and self.silent_s < SILENT_S)

    def _take(self, answer: Answer) -> None:
        if call := self._calls.pop(answer.id, None):
            if isinstance(answer.body, Error):
                call.answer.set_exception(answer.body)
            else:
                call.answer.set_result(answer.body)

    def _tick(self, now: float) -> None:
        passed_s, self._last_tick = min(now - self._last_tick, PING_S), now
        if not self._calls:
            return
        self.silent_s += passed_s
        if not self._socket.connected:
            self._connect()
        elif now >= self._next_ping:
            self._next_ping = now + PING_S
            self._socket.send(_PING)
        if self.silent_s >= SILENT_S:
            calls = self._calls.items()
            late = [key for key, c in calls if self.silent_s >= c.patience_s or now >= c.deadline]
            self._fail(late, self._away)

    def _connect(self) -> None:
        if endpoint := address.probe(self._folder):
            self._socket.connect(endpoint)
            for call in self._calls.values():
                self._socket.send(call.data)

    def _fail(self, request_ids: list[str], error: Callable[[], Error]) -> None:
        for request_id in request_ids:
            self._calls.pop(request_id).answer.set_exception(error())

    def _away(self) -> Error:
        return NotFinished(
            f"the service of {self._folder.parent.name} has been away for {self.silent_s:.0f} s. "
            "Once `nbart serve` runs again, it goes on with all that it had accepted."
        )

    def _closed(self) -> Error:
        return NotFinished(
            f"the connection to the service of {self._folder.parent.name} is closed. "
            "It goes on with all that it had accepted."
        )
