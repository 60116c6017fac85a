"""pandas."""

import sys
from typing import Any


def masked(thing: Any) -> Any:
    """pandas leaves what was in memory under a missing value, and has no way to show it."""
    arrays = sys.modules["pandas"].arrays
    if type(thing) not in (arrays.IntegerArray, arrays.FloatingArray, arrays.BooleanArray):
        return NotImplemented
    return type(thing), (thing.to_numpy(thing.dtype.numpy_dtype, na_value=0), thing.isna())
