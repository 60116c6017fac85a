"""zfec, which defines the code."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import zfec

# Given a width, it fills the wanted rows of a stripe from the rows at hand.
Kernel: TypeAlias = Callable[[int], None]


def compute(
    total: int, have: Sequence[int], rows: Sequence[bytes | memoryview], want: Sequence[int]
) -> list[bytes]:
    """The wanted blocks, from B others: parity from the data, or data from any."""
    blocks = len(have)
    # zfec trusts its caller: such mistakes hang it, crash it, or give wrong bytes in silence.
    if len(set(have)) != blocks or not all(0 <= b < total for b in (*have, *want)) or total > 255:
        raise ValueError(f"cannot compute blocks {want} of {total} from {have}")
    if len(rows) != blocks or len({len(row) for row in rows}) != 1 or not len(rows[0]):
        raise ValueError("blocks must be of one length, and not empty")
    data: Sequence[bytes | memoryview] = rows
    if list(have) != list(range(blocks)):
        data = zfec.Decoder(blocks, total).decode(list(rows), list(have))  # it reorders its lists
    return list(zfec.Encoder(blocks, total).encode(list(data), list(want)))


def kernel(
    total: int, have: Sequence[int], want: Sequence[int], rows: Sequence[memoryview]
) -> Kernel:
    def run(width: int) -> None:
        computed = compute(total, have, [row[:width] for row in rows[: len(have)]], want)
        for row, block in zip(rows[len(have) :], computed, strict=True):
            row[:width] = block

    return run
