"""nbart inside a grid that you already have. See docs/grids.md and docs/mapreduce.md."""

from nbart.grid.backends.base import Adapter
from nbart.grid.driver.executor.futures import Kept
from nbart.grid.errors import JobFailed
from nbart.grid.grid import Grid
from nbart.grid.once import once
from nbart.grid.results import Delivery, Job
from nbart.grid.worker.context import current_worker, scratch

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
]
