"""MapReduce, as steps for the grid's engine. See docs/mapreduce.md."""

from nbart.grid.mapreduce.phases import Mapper, Reducer, collect
from nbart.grid.mapreduce.steps import plan

__all__ = ["Mapper", "Reducer", "collect", "plan"]
