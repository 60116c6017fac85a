"""ipyparallel: a worker is an engine."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from nbart.grid.backends.base import Backend, Place


class IPyParallel(Backend):
    def __init__(self, client: Any) -> None:
        self._client = client

    def places(self) -> list[Place]:
        return [Place(engine, engine, str(engine), str(engine)) for engine in self._client.ids]

    def submit(self, place: Place, task: Callable[[], Any]) -> Any:
        return self._client[place.handle].apply_async(task)

    def result(self, pending: Any) -> Any:
        try:
            return pending.result()
        finally:  # or the client would remember every task
            for message in pending.msg_ids:
                self._client.results.pop(message, None)
                self._client.metadata.pop(message, None)
                with suppress(ValueError):
                    self._client.history.remove(message)
