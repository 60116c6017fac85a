"""Calls and results as bytes. Replicas vote on a result's bytes, so those are canonical."""

from nbart.grid.values.buffers import raw
from nbart.grid.values.canonical import dump, dumps, load, loads
from nbart.grid.values.shipping import Classes, ship, unship

__all__ = ["Classes", "dump", "dumps", "load", "loads", "raw", "ship", "unship"]
