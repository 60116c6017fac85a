"""NumPy. An array keeps the order and flags that NumPy's own pickle gives it."""

import sys
from collections.abc import Iterator
from functools import partial
from importlib import import_module
from pickle import PickleBuffer
from typing import Any

from nbart.grid.values.buffers import is_padded, without_padding
from nbart.grid.values.constants import SHORT_TEXT
from nbart.grid.values.sections import LARGE_BYTES, PROTOCOL, Buffer, unshared

_PIECE_BYTES = 2**20
_DATA = 4  # the place of an array's bytes in its state


def lean_array(thing: Any) -> Any:
    return _reduce(thing, padded=False) if thing.nbytes >= LARGE_BYTES else NotImplemented


def array(thing: Any) -> Any:
    if is_padded(thing.dtype):
        return _reduce(thing, padded=True)
    if thing.nbytes >= SHORT_TEXT or thing.dtype.kind not in "fcV":
        return lean_array(thing)
    reduced = thing.__reduce_ex__(PROTOCOL)
    if isinstance(reduced, str) or len(reduced) < 3 or not _has_data(state := reduced[2], thing):
        return reduced
    return *reduced[:2], _with_data(state, state[_DATA]), *reduced[3:]


def _reduce(thing: Any, padded: bool) -> Any:
    numpy = sys.modules["numpy"]
    exact = type(thing) is numpy.ndarray
    if thing.dtype.hasobject or not (exact or padded):
        return NotImplemented
    if exact and thing.nbytes >= LARGE_BYTES and _numpy_would_copy(thing):
        order = "F" if thing.flags.fnc else "C"
        data = Buffer(
            thing.nbytes, True, partial(_pieces, thing.T if order == "F" else thing, padded)
        )
        return numpy.ndarray, (thing.shape, thing.dtype, data, 0, None, order)
    make, arguments, *rest = thing.__reduce_ex__(PROTOCOL)
    if arguments and type(arguments[0]) is PickleBuffer:
        view = arguments[0].raw()
        if padded:
            data = Buffer(len(view), not view.readonly, lambda: _unpadded(view, thing.dtype))
        else:
            data = Buffer.of(view, not view.readonly)
        return make, (data, *arguments[1:]), *rest
    if padded and rest and _has_data(state := rest[0], thing):
        rest[0] = _with_data(state, bytes(without_padding(state[_DATA], thing.dtype)))
    return make, arguments, *rest


def _has_data(state: Any, thing: Any) -> bool:
    """A subclass may have a state of another form."""
    data = state[_DATA] if type(state) is tuple and len(state) > _DATA else None
    return type(data) is bytes and len(data) == thing.nbytes


def _with_data(state: tuple[Any, ...], data: bytes) -> tuple[Any, ...]:
    return *state[:_DATA], unshared(data) if len(data) < SHORT_TEXT else data, *state[_DATA + 1 :]


def _numpy_would_copy(thing: Any) -> bool:
    """And would load the copy as a writable array with the same dtype."""
    if not thing.dtype.isnative or thing.dtype.isbuiltin == 2:  # 2 is another package's
        return False
    axes = sorted(range(thing.ndim), key=lambda axis: -thing.strides[axis])
    return thing.dtype.kind in "mM" or not thing.transpose(axes).flags.c_contiguous


def _pieces(thing: Any, padded: bool) -> Iterator[Any]:
    """Its bytes in C order, a few at a time."""
    if thing.nbytes <= _PIECE_BYTES or thing.size == 1:
        yield without_padding(thing.tobytes(), thing.dtype) if padded else thing.tobytes()
    elif len(thing) == 1:
        yield from _pieces(thing[0], padded)
    else:
        rows = max(1, _PIECE_BYTES * len(thing) // thing.nbytes)
        for first in range(0, len(thing), rows):
            yield from _pieces(thing[first : first + rows], padded)


def _unpadded(items: memoryview, kind: Any) -> Iterator[bytearray]:
    step = max(1, _PIECE_BYTES // kind.itemsize) * kind.itemsize
    for first in range(0, len(items), step):
        yield without_padding(items[first : first + step], kind)


def dtype(thing: Any) -> Any:
    numpy = sys.modules["numpy"]
    simple = thing.metadata is None and thing.names is None and thing.isbuiltin != 2
    if simple and thing.kind in "biufc":
        return numpy.dtype, (thing.str,)  # a tenth of the usual, and each scalar has one
    return NotImplemented


def scalar(thing: Any) -> Any:
    is_record = thing.dtype.names is not None and not thing.dtype.hasobject
    if not (is_record or is_padded(thing.dtype)):
        return NotImplemented
    make, (kind, data) = thing.__reduce__()
    data = bytes(without_padding(data, kind)) if is_padded(kind) else data
    return make, (kind, unshared(data) if is_record else data)


def masked(thing: Any) -> Any:
    """Under the mask may be whatever was in memory, so the fill value is written there."""
    numpy, reduced = sys.modules["numpy"], thing.__reduce_ex__(PROTOCOL)
    if len(reduced) < 3 or not _has_data(reduced[2], thing):
        return reduced
    own = numpy.ndarray.view(thing, numpy.ndarray)
    mask, fill = numpy.ma.getmaskarray(thing), thing._fill_value
    # A new array, since asking for the fill value would set it.
    data = numpy.ma.MaskedArray(own, mask, fill_value=fill).filled()
    items = data.tobytes("F" if own.flags.fnc else "C")
    if is_padded(thing.dtype):
        items = bytes(without_padding(items, thing.dtype))
    return *reduced[:2], _with_data(reduced[2], items), *reduced[3:]


def random_state(thing: Any) -> Any:
    """What draws from the global generator goes on doing so, in the process that loads it."""
    return (_global_generator, ()) if thing is _global_generator() else NotImplemented


def _global_generator() -> Any:
    return import_module("numpy.random").mtrand._rand
