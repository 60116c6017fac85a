"""The answers to a batch of messages, as one value.

Each answer is its number of frames (4 bytes), each frame's length (8 bytes), and then the frames.
Unlike plain data, this cannot refer to one frame twice, so it is no larger once it is read.
"""

import io
import struct
from typing import BinaryIO

from nbart.errors import Malformed
from nbart.net.pipeline.messages import Frames

MAX_FRAMES = 2**16
_COUNT = struct.Struct(">I")


def write(file: BinaryIO, answer: Frames) -> None:
    file.write(struct.pack(f">I{len(answer)}Q", len(answer), *map(len, answer)))
    for frame in answer:
        file.write(frame)


def check(file: BinaryIO, count: int) -> None:
    """Raises unless it holds so many answers. Any bytes may be given."""
    end = file.seek(0, io.SEEK_END)
    file.seek(0)
    for _ in range(count):
        file.seek(min(sum(_lengths(file)), end + 1), io.SEEK_CUR)
    if file.tell() != end:
        raise Malformed("what the workers have agreed on is no answer")
    file.seek(0)


def read(file: BinaryIO) -> Frames:
    """The next answer in a file that has been checked."""
    return tuple(map(file.read, _lengths(file)))


def _lengths(file: BinaryIO) -> tuple[int, ...]:
    try:
        (count,) = _COUNT.unpack(file.read(_COUNT.size))
        if 0 < count <= MAX_FRAMES:
            return struct.unpack(f">{count}Q", file.read(8 * count))
    except struct.error:
        pass
    raise Malformed(f"what the workers have agreed on is no answer of 1 to {MAX_FRAMES:,} frames")
