"""Data frames: pandas, Arrow and polars."""

import sys
from typing import Any

from nbart.grid.values.sections import LARGE_BYTES, PROTOCOL, Buffer


def masked(thing: Any) -> Any:
    """pandas leaves what was in memory under a missing value, and has no way to show it."""
    arrays = sys.modules["pandas"].arrays
    if type(thing) not in (arrays.IntegerArray, arrays.FloatingArray, arrays.BooleanArray):
        return NotImplemented
    return type(thing), (thing.to_numpy(thing.dtype.numpy_dtype, na_value=0), thing.isna())


def arrow_buffer(thing: Any) -> Any:
    if not thing.is_cpu or thing.size < LARGE_BYTES:
        return NotImplemented
    return sys.modules["pyarrow"].py_buffer, (Buffer.of(thing, thing.is_mutable),)


def polars_data(thing: Any) -> Any:
    """How polars cuts a column into chunks, and lays out its text, depends on its threads."""
    polars = sys.modules["polars"]
    if type(thing) is polars.Series:
        return _in_one_piece(thing).__reduce_ex__(PROTOCOL)
    if type(thing) is not polars.DataFrame:
        return NotImplemented
    columns = [_in_one_piece(column) for column in thing.get_columns()]
    return (polars.DataFrame(columns) if columns else thing).__reduce_ex__(PROTOCOL)


def _in_one_piece(column: Any) -> Any:
    polars, column = sys.modules["polars"], column.rechunk()
    if "String" not in (spelled := str(column.dtype)) and "Binary" not in spelled:
        return column
    # The oldest form of Arrow has only one way to lay out text.
    stream = column.to_frame().write_ipc_stream(None, compat_level=polars.CompatLevel.oldest())
    again = polars.read_ipc_stream(stream.getvalue()).to_series().rechunk()
    if again.dtype != column.dtype:
        return column
    if column.flags["SORTED_ASC"] or column.flags["SORTED_DESC"]:
        return again.set_sorted(descending=column.flags["SORTED_DESC"])
    return again
