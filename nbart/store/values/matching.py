"""Whether a file or a folder is the value that a manifest describes."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from nbart.model.layout import Layout
from nbart.model.manifest import block_hasher
from nbart.store.interrupt import Interrupt
from nbart.store.values import packing, streams


def pieces(path: Path, interrupt: Interrupt | None = None) -> Iterator[bytes]:
    """What producing this path would send. Raises OSError if it cannot be opened."""
    check = (interrupt or Interrupt()).check
    if os.path.isdir(path):
        for piece in packing.pack(path):
            check()
            yield piece
    else:
        with streams.open_stream(path) as file:
            yield from streams.pieces(file, str(path), check)


def fingerprints(value: Iterable[bytes], terms_digest: bytes, layout: Layout) -> list[bytes] | None:
    """The data blocks' fingerprints, in one pass. None if the value has another length."""
    hashers = [block_hasher(terms_digest, block) for block in range(layout.data_blocks)]
    done = 0

    def feed(data: bytes) -> None:
        nonlocal done
        view = memoryview(data)
        while view:
            block, offset = divmod(done, layout.block_bytes)
            part = view[: layout.block_bytes - offset]
            hashers[block].update(part)
            view, done = view[len(part) :], done + len(part)

    for piece in value:
        if done + len(piece) > layout.value_bytes:
            return None
        feed(piece)
    if done != layout.value_bytes:
        return None
    feed(bytes(layout.data_blocks * layout.block_bytes - done))
    return [hasher.digest() for hasher in hashers]
