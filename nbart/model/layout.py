"""Where a value's bytes fall among blocks and chunks."""

from dataclasses import dataclass
from functools import cached_property

from nbart.model.limits import CHUNK_BYTES


@dataclass(frozen=True)
class Layout:
    """Data block i is bytes [i·L, (i+1)·L) of the value, padded with zeros."""

    value_bytes: int
    data_blocks: int
    chunk_bytes: int = CHUNK_BYTES  # the simulator shrinks it, to get many chunks from few bytes

    @cached_property
    def block_bytes(self) -> int:
        return max(1, -(-self.value_bytes // self.data_blocks))

    @cached_property
    def chunks(self) -> int:
        """How many chunks each block has."""
        return -(-self.block_bytes // self.chunk_bytes)

    def offset(self, chunk: int) -> int:
        """How many of a block's bytes come before this chunk."""
        return min(chunk * self.chunk_bytes, self.block_bytes)

    def length(self, chunk: int) -> int:
        return self.offset(chunk + 1) - self.offset(chunk)
