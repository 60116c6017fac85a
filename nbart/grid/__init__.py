"""nbart inside a grid that you already have. See docs/grids.md and docs/mapreduce.md."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

# A name that is also its module's cannot be loaded late, since the module would take its place.
from nbart.grid.once import once

__all__ = [
    "Adapter",
    "Delivery",
    "Grid",
    "Job",
    "JobFailed",
    "Kept",
    "current_worker",
    "once",
    "scratch",
    "unchecked",
]

if _TYPE_CHECKING:
    from nbart.grid.backends.base import Adapter
    from nbart.grid.driver.executor.futures import Kept
    from nbart.grid.errors import JobFailed
    from nbart.grid.grid import Grid
    from nbart.grid.results import Delivery, Job
    from nbart.grid.worker.context import current_worker, scratch, unchecked
else:
    # Loaded on first use, so that a worker's child process does not load the driver.
    _HOMES = {
        "Adapter": "backends.base",
        "Delivery": "results",
        "Grid": "grid",
        "Job": "results",
        "JobFailed": "errors",
        "Kept": "driver.executor.futures",
        "current_worker": "worker.context",
        "scratch": "worker.context",
        "unchecked": "worker.context",
    }

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'nbart.grid' has no attribute {name!r}")
        return getattr(_import_module(f"nbart.grid.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return list(__all__)
