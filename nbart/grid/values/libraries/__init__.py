"""Reducers for other projects' types, whose own pickles differ between workers or copy too much.

A type is known by its name, so that no library is imported for it. Each reducer answers as
`reducer_override` does. A *lean* one only saves copies, so it serves for a call's arguments too.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import Any, TypeAlias

from nbart.grid.values.constants import package_of
from nbart.grid.values.libraries import arrays, attributes, frames, models, tensors

Reducer: TypeAlias = Callable[[Any], Any]

_LEAN: dict[str, Reducer] = {
    "numpy.ndarray": arrays.lean_array,
    "pyarrow.Buffer": frames.arrow_buffer,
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
    "numpy.MaskedArray": arrays.masked,
    "numpy.RandomState": arrays.random_state,
    "pandas.BaseMaskedArray": frames.masked,
    "pandas.ExtensionDtype": partial(attributes.without, "_cache"),
    "polars.DataFrame": frames.polars_data,
    "polars.Series": frames.polars_data,
    "scipy.cKDTree": models.kd_tree,
    "scipy.UnivariateSpline": models.spline,
    "sklearn._VectorizerMixin": partial(attributes.without, "_stop_words_id"),
    "torch.Tensor": tensors.tensor,
}


@lru_cache(1024)
def reducer_for(kind: type, keep_masked: bool) -> Reducer | None:
    reducer = _nearest(kind, _CANONICAL)
    return arrays.array if keep_masked and reducer is arrays.masked else reducer


@lru_cache(1024)
def lean_reducer_for(kind: type) -> Reducer | None:
    return _nearest(kind, _LEAN)


def _nearest(kind: type, reducers: Mapping[str, Reducer]) -> Reducer | None:
    names = (f"{package_of(base)}.{base.__name__}" for base in kind.__mro__)
    return next((reducers[name] for name in names if name in reducers), None)
