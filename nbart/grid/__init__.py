"""nbart inside a grid that you already have. See docs/grids.md and docs/mapreduce.md."""

from nbart.grid.adapters import Adapter
from nbart.grid.calls import current_worker
from nbart.grid.faults import JobFailed
from nbart.grid.grid import Delivery, Grid, Job

__all__ = ["Adapter", "Delivery", "Grid", "Job", "JobFailed", "current_worker"]
