"""The one thread that talks to the backend, so that a slow grid never holds the engine up."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from nbart.grid import texts
from nbart.grid.backends.base import Backend, Pending, Place
from nbart.grid.engine.events import Failure
from nbart.grid.loop import Loop

ROLL_CALL_EVERY_S = 1.0
POLL_S = 0.02  # only for futures that cannot call back
STOP_S = 5.0

_log = logging.getLogger("nbart")


@dataclass(eq=False)
class _Sent:
    place: Place
    pending: Pending
    then: Callable[[Any], None]


class Courier:
    """Its methods may be called from any thread, and its callbacks run on its own."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self._loop = Loop("backend", self._turn)
        self._sent: dict[Place, dict[_Sent, None]] = {}
        self._polled: dict[_Sent, None] = {}
        self._on_places: Callable[[list[Place]], None] | None = None
        self._places: dict[Place, None] | None = None
        self._next_roll_call = 0.0
        self._loop.start()

    def places(self) -> list[Place]:
        return self._loop.call(self.backend.places)

    def watch(self, on_places: Callable[[list[Place]], None]) -> None:
        """It is told who the workers are, and again whenever that changes."""
        self._loop.post(setattr, self, "_on_places", on_places)

    def send(self, place: Place, task: Callable[[], Any], then: Callable[[Any], None]) -> None:
        """`then` gets the task's result, or a Failure if the backend could not run it."""
        self._loop.post(self._send, place, task, then)

    def tell(self, method: Callable[..., None], *args: Any) -> None:
        """Call one of the backend's hints. A client that has been closed makes them all raise."""
        self._loop.post(self._try, method, *args)

    def close(self) -> None:
        self._loop.post(self._discard, None)
        self._loop.stop(STOP_S)
        self._try(self.backend.close)

    def _try(self, method: Callable[..., None], *args: Any) -> None:
        try:
            method(*args)
        except Exception as error:
            _log.debug("the backend refused: %s", texts.brief(error))

    def _send(self, place: Place, task: Callable[[], Any], then: Callable[[Any], None]) -> None:
        if self._places is not None and place not in self._places:
            then(Failure("it has left the grid"))
            return
        try:
            sent = _Sent(place, self.backend.submit(place, task), then)
        except Exception as error:
            then(Failure(texts.brief(error)))
            return
        self._sent.setdefault(place, {})[sent] = None
        try:
            sent.pending.add_done_callback(lambda _: self._loop.post(self._collect, sent))  # type: ignore[attr-defined]
        except Exception:
            self._polled[sent] = None

    def _collect(self, sent: _Sent) -> None:
        self._polled.pop(sent, None)
        if sent not in self._sent.get(sent.place, ()):
            return
        del self._sent[sent.place][sent]
        try:
            answer = self.backend.result(sent.pending)
        except BaseException as error:  # asyncio's CancelledError is no Exception
            answer = Failure(texts.brief(error))
            self._next_roll_call = 0.0
        sent.then(answer)

    def _turn(self) -> float:
        for sent in [sent for sent in self._polled if _done(sent.pending)]:
            self._collect(sent)
        if self._on_places and time.monotonic() >= self._next_roll_call:
            self._try(self._roll_call, self._on_places)
            self._next_roll_call = time.monotonic() + ROLL_CALL_EVERY_S
        if self._polled:
            return POLL_S
        return self._next_roll_call - time.monotonic() if self._on_places else ROLL_CALL_EVERY_S

    def _roll_call(self, on_places: Callable[[list[Place]], None]) -> None:
        places = self.backend.places()
        if self._places is None or places != list(self._places):
            self._places = dict.fromkeys(places)
            self._discard(set(places))
            on_places(list(places))

    def _discard(self, present: set[Place] | None) -> None:
        """Give up the tasks of workers that have left, or with None, of all."""
        for place in self._sent.keys() - (present or set()):
            for sent in list(self._sent[place]):
                if present is not None and _done(sent.pending):
                    self._collect(sent)  # it may say how the worker died
                else:
                    self._polled.pop(sent, None)
                    self._try(self.backend.discard, sent.pending)
                    sent.then(Failure("it has left the grid"))
            del self._sent[place]
        if present is None:
            self._on_places = None


def _done(pending: Pending) -> bool:
    try:
        return pending.done()
    except Exception:
        return True
