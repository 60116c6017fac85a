"""Calls and results as bytes. Replicas vote on a result's bytes, so those are canonical."""

from nbart.grid.values.buffers import raw
from nbart.grid.values.canonical import dump, dump_raised, dumps, load, load_mapped, loads
from nbart.grid.values.sections import ALIGNMENT
from nbart.grid.values.shipping import (
    NO_CLASSES,
    Classes,
    KeepMasked,
    Snapshot,
    ship,
    ship_to,
    unship,
)

__all__ = [
    "ALIGNMENT",
    "NO_CLASSES",
    "Classes",
    "KeepMasked",
    "Snapshot",
    "dump",
    "dump_raised",
    "dumps",
    "load",
    "load_mapped",
    "loads",
    "raw",
    "ship",
    "ship_to",
    "unship",
]
