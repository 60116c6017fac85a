"""PyTorch, which pickles a tensor's storage under its address."""

import ctypes
from collections.abc import Iterator
from importlib import import_module
from typing import Any

from nbart.grid.values.sections import LARGE_BYTES, PROTOCOL, Buffer


def tensor(thing: Any) -> Any:
    """A sparse sum keeps room that it has not written, after its indices and its values."""
    torch = import_module("torch")
    if thing.layout == torch.strided:
        return NotImplemented
    reduced = thing.__reduce_ex__(PROTOCOL)
    if reduced[0].__name__ != "_rebuild_sparse_tensor":
        return reduced
    layout, parts = reduced[1]
    compact = tuple(part.clone() if isinstance(part, torch.Tensor) else part for part in parts)
    return reduced[0], (layout, compact)


def storage(thing: Any) -> Any:
    untyped = getattr(thing, "_untyped_storage", thing)
    if untyped.device.type == "meta":
        return NotImplemented

    def pieces() -> Iterator[Any]:
        held = untyped.cpu()
        yield (ctypes.c_char * held.nbytes()).from_address(held.data_ptr())

    size_bytes = untyped.nbytes()
    small = size_bytes < LARGE_BYTES
    data = bytearray().join(map(bytes, pieces())) if small else Buffer(size_bytes, True, pieces)
    return _storage, (data, getattr(thing, "dtype", None), str(untyped.device))


def _storage(data: bytearray | memoryview, dtype: Any, device: str) -> Any:
    torch = import_module("torch")
    if not data:
        untyped = torch.UntypedStorage(0)
    else:
        untyped = torch.frombuffer(data, dtype=torch.uint8).untyped_storage()
        if isinstance(data, bytearray):  # only a storage that owns its memory can be resized
            untyped = untyped.clone()
            data.clear()  # the unpickler would keep it until the whole value is loaded
    if device != "cpu":
        untyped = untyped.to(device=torch.device(device))
    dtype = (
        dtype or torch.uint8
    )  # as `torch.load` does, and as the code that makes a tensor expects
    return torch.storage.TypedStorage(wrap_storage=untyped, dtype=dtype, _internal=True)
