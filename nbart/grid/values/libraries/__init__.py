"""Reducers for other projects' types, whose own pickles differ between workers or copy too much.

A type is known by its name, so that no library is imported for it. Each reducer answers as
`reducer_override` does. A *lean* one only saves copies, so it serves for a call's arguments too.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, TypeAlias

from nbart.grid.values.constants import package_of
from nbart.grid.values.libraries import arrays, frames, tensors

Reducer: TypeAlias = Callable[[Any], Any]

_LEAN: dict[str, Reducer] = {
    "numpy.ndarray": arrays.lean_array,
    "torch.TypedStorage": tensors.storage,
    "torch.UntypedStorage": tensors.storage,
}
_CANONICAL: dict[str, Reducer] = {
    **_LEAN,
    "numpy.ndarray": arrays.array,
    "numpy.dtype": arrays.dtype,
    "numpy.void": arrays.scalar,
    "numpy.longdouble": arrays.scalar,
    "numpy.clongdouble": arrays.scalar,
    "pandas.BaseMaskedArray": frames.masked,
}


@lru_cache(1024)
def reducer_for(kind: type) -> Reducer | None:
    return _nearest(kind, _CANONICAL)


@lru_cache(1024)
def lean_reducer_for(kind: type) -> Reducer | None:
    return _nearest(kind, _LEAN)


def _nearest(kind: type, reducers: Mapping[str, Reducer]) -> Reducer | None:
    names = (f"{package_of(base)}.{base.__name__}" for base in kind.__mro__)
    return next((reducers[name] for name in names if name in reducers), None)
