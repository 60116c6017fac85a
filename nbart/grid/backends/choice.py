"""From what the caller gives `Grid` to a backend."""

import sys
from collections.abc import Callable
from typing import Any

from nbart.errors import UsageError
from nbart.grid.backends.base import Adapter, Backend, Pending, Place
from nbart.grid.backends.dask import Dask
from nbart.grid.backends.ipyparallel import IPyParallel
from nbart.grid.backends.local import LocalProcesses
from nbart.grid.backends.parsl import Parsl


class Adapted(Backend):
    """The caller's own. Its `workers` may change at any time."""

    def __init__(self, adapter: Adapter) -> None:
        self._adapter = adapter
        self._known: list[Place] = []
        self._count = 0

    def places(self) -> list[Place]:
        by_identity = {id(place.handle): place for place in self._known}
        found: dict[object, Place] = {}
        for worker in list(self._adapter.workers):
            place = by_identity.get(id(worker)) or self._equal(worker)
            if place is None or place.key in found:
                label = str(worker) if isinstance(worker, str | int) else str(self._count)
                place = Place(self._count, worker, label, str(self._count))
                self._count += 1
            found[place.key] = place
        self._known = list(found.values())
        return self._known

    def _equal(self, worker: Any) -> Place | None:
        """A property may make its items afresh each time, and they need not be hashable."""
        return next((place for place in self._known if (place.handle == worker) is True), None)

    def submit(self, place: Place, task: Callable[[], Any]) -> Pending:
        return self._adapter.submit(place.handle, task)


def adapt(given: Any) -> Backend:
    if type(given) is int:
        if given < 1:
            raise UsageError(f"a grid needs 1 worker or more, not {given}.")
        return LocalProcesses(given)
    if _is(given, "ipyparallel", "Client"):
        return IPyParallel(given)
    if _is(given, "distributed", "Client"):
        return Dask(given)
    if _is(given, "parsl", "DataFlowKernel"):
        return Parsl(given.config, given)
    if _is(given, "parsl", "Config"):
        return Parsl(given, None)
    if hasattr(given, "workers") and hasattr(given, "submit"):
        return Adapted(given)
    raise UsageError(
        f"a {type(given).__name__} is not a grid. Give a number of local processes, the folder of "
        "a pool, an ipyparallel or Dask Client, a Parsl Config, or an adapter with `workers` and "
        "`submit`."
    )


def _is(given: object, module: str, kind: str) -> bool:
    """Whoever has such an object has imported its module, so no extra is imported in vain."""
    return module in sys.modules and isinstance(given, getattr(sys.modules[module], kind))
