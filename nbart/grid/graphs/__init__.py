"""Dask's collections on the grid. docs/dask.md has what users see.

`scheduler` takes a graph from Dask. `nodes` makes it a list of nodes, and sets apart those that
write, which `functions` recognises. `running` runs those on the driver, and has `cutting` cut the
others into parts. A part, which `parts` runs on a worker, is one checked task. `results` knows
where each result is.
"""

from nbart.grid.graphs import versions

versions.check()  # before the modules below import Dask's private names

from nbart.grid.graphs.scheduler import as_scheduler, compute  # noqa: E402

__all__ = ["as_scheduler", "compute"]
