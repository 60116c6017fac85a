"""Coding a value of any length in constant memory: a slice of each block at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeAlias

from blake3 import blake3

from nbart.coding import isal, reference
from nbart.model.layout import Layout
from nbart.model.manifest import Manifest, block_hasher
from nbart.model.shape import Shape

STRIPE_BYTES = 2 * 1024 * 1024  # all rows together, to stay in the cache from reading to hashing
MIN_ROW_BYTES = 32 * 1024  # below this, the calls cost more than the cache saves

# Each takes a block, an offset in it, and a buffer to fill or to write.
BlockIO: TypeAlias = Callable[[int, int, memoryview], None]


def coder_name() -> str:
    return "ISA-L" if isal.load() else "zfec"


def encode(
    terms_digest: bytes, shape: Shape, layout: Layout, read: BlockIO, write: BlockIO
) -> Manifest:
    """The paper's RS-ENC and hash, in one pass. Reads the data blocks, and offers every block."""
    data, parity = range(shape.blocks), range(shape.blocks, shape.producers)
    hashers = [block_hasher(terms_digest, block) for block in range(shape.producers)]
    for block, offset, row in _rows(shape.producers, data, parity, layout, read):
        hashers[block].update(row)
        write(block, offset, row)
    return Manifest.of(layout.value_bytes, [hasher.digest() for hasher in hashers], shape.blocks)


def parity(shape: Shape, block: int, start: int, length: int, read: BlockIO) -> bytes:
    """A stretch of one parity block, from the same stretch of every data block."""

    def read_stretch(data_block: int, offset: int, buffer: memoryview) -> None:
        read(data_block, start + offset, buffer)

    rows = _rows(shape.producers, range(shape.blocks), [block], Layout(length, 1), read_stretch)
    return b"".join(bytes(row) for number, _, row in rows if number == block)


def rebuild(
    terms_digest: bytes,
    shape: Shape,
    layout: Layout,
    have: Sequence[int],
    read: BlockIO,
    write: BlockIO,
) -> dict[int, bytes]:
    """The paper's RS-DEC. Writes the data blocks not among `have`, and gives their fingerprints."""
    hashers = {b: block_hasher(terms_digest, b) for b in range(shape.blocks) if b not in have}
    if hashers:
        for block, offset, row in _rows(shape.producers, have, list(hashers), layout, read):
            if block in hashers:
                hashers[block].update(row)
                write(block, offset, row)
    return {block: hasher.digest() for block, hasher in hashers.items()}


def fingerprints(
    terms_digest: bytes, layout: Layout, blocks: Iterable[int], read: BlockIO
) -> dict[int, bytes]:
    return {b: hash_start(terms_digest, b, layout.block_bytes, read).digest() for b in blocks}


def hash_start(terms_digest: bytes, block: int, length: int, read: BlockIO) -> blake3:
    """A block's hasher, fed its first `length` bytes."""
    hasher = block_hasher(terms_digest, block)
    for _, _, row in _rows(0, [block], (), Layout(length, 1), read):
        hasher.update(row)
    return hasher


def _rows(
    total: int, have: Sequence[int], want: Sequence[int], layout: Layout, read: BlockIO
) -> Iterator[tuple[int, int, memoryview]]:
    """(block, offset, bytes) for the blocks read and those computed. The buffers are reused."""
    blocks = [*have, *want]
    # BLAKE3's widest code needs input in whole powers of two.
    row_bytes = max(MIN_ROW_BYTES, 1 << (STRIPE_BYTES // len(blocks)).bit_length() - 1)
    row_bytes = min(row_bytes, layout.block_bytes)
    rows = [memoryview(bytearray(row_bytes)) for _ in blocks]
    kernel = (isal.load() or reference).kernel(total, have, want, rows) if want else None
    for offset in range(0, layout.block_bytes, row_bytes):
        width = min(row_bytes, layout.block_bytes - offset)
        for block, row in zip(have, rows, strict=False):
            read(block, offset, row[:width])
        if kernel:
            kernel(width)
        for block, row in zip(blocks, rows, strict=True):
            yield block, offset, row[:width]
