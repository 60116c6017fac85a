"""Dask distributed.

Dask takes a worker's host from the address that the worker announces. So the host is the worker's
own word, and one machine can pass for several.
"""

import asyncio
import itertools
import logging
import math
import secrets
from collections.abc import Callable, Collection
from typing import Any

import cloudpickle

from nbart.errors import UsageError
from nbart.grid.backends.base import Backend, Place

RESULT_S = 10.0
# An adaptive cluster wants a thread for each 5 s of work, and guesses half a second for a task.
TASKS_PER_WANTED_THREAD = 10
MAX_WANTING_TASKS = 5000

_log = logging.getLogger("nbart")


class Dask(Backend):
    regrows = True

    def __init__(self, client: Any) -> None:
        _check(client)
        self._client = client
        self._tag, self._numbers = secrets.token_hex(8), itertools.count()
        self._places: dict[str, Place] = {}
        self._wanting: list[Any] = []
        self._stays: dict[Place, Any] = {}

    def places(self) -> list[Place]:
        if self._client.nthreads().keys() != self._places.keys():
            try:
                workers = self._client.sync(self._identity)["workers"]
                self._places = {
                    address: Place(
                        address, address, address, str(info["name"]), info["host"], info["nthreads"]
                    )
                    for address, info in sorted(workers.items())
                }
            except KeyError as missing:
                raise UsageError(
                    f"this Dask does not describe its workers as nbart expects: {missing} is "
                    "missing. Upgrade nbart, or use a Dask that is as old as it."
                ) from None
        return list(self._places.values())

    async def _identity(self) -> Any:
        """Client.scheduler_info lists only a few workers, and in ways that vary by version."""
        return await self._client.scheduler.identity()

    def submit(self, place: Place, task: Callable[[], Any]) -> Any:
        return self._submit("nbart", task, workers=[place.handle])

    def _submit(self, name: str, *call: Any, **options: Any) -> Any:
        key = f"{name}-{self._tag}{next(self._numbers):016x}"
        return self._client.submit(*call, key=key, retries=0, allow_other_workers=False, **options)

    def result(self, pending: Any) -> Any:
        try:
            if pending.status == "finished" and getattr(pending, "type", None) is type(None):
                return None  # without asking the worker for it
            return pending.result(timeout=RESULT_S)  # the worker may die meanwhile
        finally:
            pending.release()

    def discard(self, pending: Any) -> None:
        """A task that is aimed at a dead worker would wait for ever, in case that returns."""
        pending.release()

    @property
    def adaptive(self) -> bool:
        adaptive = getattr(self._client.cluster, "_adaptive", None)
        return adaptive is not None and getattr(adaptive, "state", "running") != "stopped"

    def witness(self) -> Callable[[], bool]:
        return _Witness(self._client.id)

    def want(self, workers: int) -> None:
        """The scheduler does not see the tasks that wait in the driver. These stand for them."""
        slots = [place.slots for place in self._places.values()] or [1]
        threads = math.ceil(workers * sum(slots) / len(slots))
        count = min(threads * TASKS_PER_WANTED_THREAD, MAX_WANTING_TASKS)
        while len(self._wanting) > count:
            self._wanting.pop().release()
        while len(self._wanting) < count:
            nobody = {"nbart-wants-workers": 1}
            self._wanting.append(self._submit("nbart-wants-workers", int, resources=nobody))

    def retain(self, stays: Collection[tuple[Place, Callable[[], Any]]]) -> None:
        for place, future in list(self._stays.items()):
            if future.done() or place.key not in self._places:
                self._stays.pop(place).release()
        for place, task in stays:
            if place not in self._stays and place.key in self._places:
                self._stays[place] = self._submit(
                    "nbart-holds-values", _without_a_slot, task, workers=[place.handle]
                )

    def close(self) -> None:
        self.want(0)
        while self._stays:
            self._stays.popitem()[1].release()


class _Witness:
    """It is unpickled in the task that starts a node, and only a task can find its worker."""

    def __init__(self, client: str) -> None:
        self._client = client
        self._worker: Any = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        from distributed import get_worker

        self._client, self._worker = state["_client"], get_worker()

    def __call__(self) -> bool:
        worker, client = self._worker, self._client
        # It travels by value, since the scheduler need not have nbart.
        question = cloudpickle.dumps(lambda dask_scheduler: client in dask_scheduler.clients)
        asking = worker.scheduler.run_function(function=question)
        answer = asyncio.run_coroutine_threadsafe(asking, worker.loop.asyncio_loop)
        return bool(answer.result(RESULT_S)["result"])


def _check(client: Any) -> None:
    """`asynchronous` is true only in the client's own loop, but a Grid may be used there later."""
    if client.asynchronous or getattr(client, "_asynchronous", False):
        raise UsageError(
            "an asynchronous Dask client cannot serve a grid, whose calls would block its event "
            "loop. Make the cluster and the Client without asynchronous=True, and await the "
            "grid's futures with asyncio.wrap_future."
        )
    if hasattr(client.cluster, "adapt") and not hasattr(client.cluster, "_adaptive"):
        _log.warning(
            "this Dask does not show whether its cluster is adaptive, so the grid will not ask "
            "it for more workers. Use cluster.scale() to start them."
        )


def _without_a_slot(task: Callable[[], Any]) -> None:
    from distributed import secede

    secede()  # type: ignore[no-untyped-call]
    task()
