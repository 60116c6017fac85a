"""The manifest of a value that an auditor holds, computed as a producer would, in flat memory."""

import os
import stat
import tempfile
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import BinaryIO

from nbart.coding import stripes
from nbart.errors import TransferFailed, UsageError
from nbart.model.layout import Layout
from nbart.model.manifest import Manifest
from nbart.model.terms import Roster
from nbart.store import files
from nbart.store.values import matching, packing

# Coding reads all the data blocks side by side. With this few, a folder is packed once for each
# of them, and needs no room on the disk. With more, its archive is written out once.
_MOST_PACKINGS = 8


def manifest_of(value: object, roster: Roster) -> Manifest:
    """`value` is a path, bytes, or a binary file. Raises UsageError if it cannot be read."""
    try:
        if isinstance(value, str | os.PathLike):
            return _of_path(Path(value), roster)
        if hasattr(value, "readinto") and hasattr(value, "read"):
            return _of_stream(iter(partial(value.read, packing.PIECE_BYTES), b""), roster)
        view = _as_bytes(value)
        return _of_pieces(len(view), [iter([view]) for _ in range(roster.shape.blocks)], roster)
    except OSError as error:
        raise UsageError(f"cannot check {value!s:.200}: {files.cause(error)}.") from None
    except TransferFailed:  # which would pass for a value that differs
        raise UsageError(f"{value} changed, or could not be read, as it was checked.") from None


def _as_bytes(value: object) -> memoryview:
    try:
        view = memoryview(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise UsageError(
            f"cannot check a {type(value).__name__}. Give a path, bytes or a binary file."
        ) from None
    return view.cast("B") if view.c_contiguous and view.nbytes else memoryview(view.tobytes())


def _of_path(path: Path, roster: Roster) -> Manifest:
    status, blocks = os.stat(path), roster.shape.blocks
    if stat.S_ISREG(status.st_mode) and status.st_size:
        with path.open("rb") as file:
            return _of_file(file, roster)
    if stat.S_ISDIR(status.st_mode) and blocks <= _MOST_PACKINGS:
        length = sum(map(len, packing.pack(path)))
        return _of_pieces(length, [packing.pack(path) for _ in range(blocks)], roster)
    return _of_stream(matching.pieces(path), roster)


def _of_stream(pieces: Iterable[bytes], roster: Roster) -> Manifest:
    with tempfile.TemporaryFile() as spool:
        spool.writelines(pieces)
        spool.flush()
        return _of_file(spool, roster)


def _of_file(file: BinaryIO, roster: Roster) -> Manifest:
    layout = Layout(os.fstat(file.fileno()).st_size, roster.shape.blocks)

    def read(block: int, offset: int, buffer: memoryview) -> None:
        files.read_padded(file.fileno(), buffer, block * layout.block_bytes + offset)

    return stripes.encode(roster.digest, roster.shape, layout, read, lambda *_: None)


def _of_pieces(length: int, passes: list[Iterator[bytes | memoryview]], roster: Roster) -> Manifest:
    """Each data block has a pass of its own over the value, and only ever moves forward in it."""
    layout = Layout(length, roster.shape.blocks)
    pieces, starts = [memoryview(b"")] * len(passes), [0] * len(passes)

    def read(block: int, offset: int, buffer: memoryview) -> None:
        at = block * layout.block_bytes + offset
        while buffer:
            part = pieces[block][at - starts[block] :][: len(buffer)]
            if not part:
                if (piece := next(passes[block], None)) is None:
                    break
                starts[block] += len(pieces[block])
                pieces[block] = memoryview(piece)
            buffer[: len(part)] = part
            buffer, at = buffer[len(part) :], at + len(part)
        buffer[:] = bytes(len(buffer))

    return stripes.encode(roster.digest, roster.shape, layout, read, lambda *_: None)
