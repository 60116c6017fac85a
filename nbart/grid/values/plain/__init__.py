"""Plain data: values that can be read from anyone, since reading them runs nothing of the sender's.

A value arrives as pickle would deliver it, or the writer refuses it with a UsageError. Equal
values give equal bytes. Whatever the bytes are, the reader raises only Malformed, and its time and
memory are in proportion to them. `layout` has the format, and `bounds` the limits.
"""

from nbart.grid.values.plain.exceptions import dumps_error, loads_error
from nbart.grid.values.plain.reader import load, load_mapped, loads
from nbart.grid.values.plain.writer import dump, dumps, dumps_unchecked

__all__ = [
    "dump",
    "dumps",
    "dumps_error",
    "dumps_unchecked",
    "load",
    "load_mapped",
    "loads",
    "loads_error",
]
