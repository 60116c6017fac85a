"""A pickle whose large parts are stored after it, as *sections*, so that none is copied on its way.

    8 bytes    how far the first section is from the start, or 0 if there is none
    a pickle   which names each section by its number
    sections   each is a byte that says what it is, and then
                 a container of numbers and text: its own pickle
                 a buffer: its size in 8 bytes, zeros up to a multiple of ALIGNMENT, its bytes
    END        if there were sections

Distances count from the start of the value, so its bytes are the same wherever it is written.
"""

import mmap
import pickle
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, BinaryIO
from weakref import WeakSet

PROTOCOL = 5
ALIGNMENT = 64
LARGE_BYTES = 2**16  # a smaller buffer stays in the pickle
NO_SECTIONS = bytes(8)

END, FLAT, _WRITABLE, _READ_ONLY = b".", b"f", b"w", b"r"

# Each map keeps a file descriptor open. Past this many, buffers are read instead.
_MAX_MAPS = 128
_maps: WeakSet[mmap.mmap] = WeakSet()


@dataclass(frozen=True, eq=False)
class Buffer:
    """Is loaded as bytes, a bytearray or a mapped memoryview. Its reader must take any of them."""

    size_bytes: int
    writable: bool
    pieces: Callable[[], Iterable[Any]]

    @classmethod
    def of(cls, data: Any, writable: bool) -> "Buffer":
        view = flat(data)
        return cls(len(view), writable, lambda: [view])

    def copy(self) -> "Buffer":
        """One that later changes to the memory do not reach."""
        copied = bytearray()
        for piece in self.pieces():
            copied += flat(piece)
        return Buffer.of(copied, self.writable)

    def __reduce__(self) -> tuple[Any, ...]:
        """For a pickler that has no sections."""
        return bytearray if self.writable else bytes, (b"".join(self.pieces()),)


def flat(data: Any) -> memoryview:
    """The memory of a contiguous buffer, whatever its shape and order."""
    return pickle.PickleBuffer(data).raw()


def unshared(data: bytes) -> pickle.PickleBuffer:
    """For the bytes of floats. It is loaded as bytes, and is never shared with equal ones."""
    return pickle.PickleBuffer(data)


def plain_pickle(thing: Any, file: Any) -> None:
    """For what holds only numbers and text. Without a memo, equal strings are written alike."""
    pickler = pickle.Pickler(file, PROTOCOL)
    pickler.fast = True
    pickler.dump(thing)


class Sink:
    """A file that keeps its own error, to tell a full disk from a value that does not pickle."""

    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        self.error: Exception | None = None

    def write(self, data: Any) -> None:
        try:
            self.file.write(data if type(data) is bytes else flat(data))
        except Exception as error:
            self.error = error
            raise

    def write_sections(self, sections: list[Any], start: int, distance_at: int) -> None:
        """After the pickle. The value begins at `start`, and has NO_SECTIONS at `distance_at`."""
        if not sections:
            return
        first = self.file.tell()
        self.file.seek(distance_at)
        self.write(_number(first - start))
        self.file.seek(first)
        for section in sections:
            if isinstance(section, Buffer):
                self.write(_WRITABLE if section.writable else _READ_ONLY)
                self.write(_number(section.size_bytes))
                self.write(bytes((start - self.file.tell()) % ALIGNMENT))
                for piece in section.pieces():
                    self.write(piece)
            else:
                self.write(FLAT)
                plain_pickle(section, self)
        self.write(END)


def read(
    file: BinaryIO,
    start: int,
    unpickle: Callable[[BinaryIO, list[Any]], Any],
    end: int | None = None,
) -> Any:
    """The value, from its distance on. Given the value's `end`, it maps the buffers if it can."""
    distance = file.read(len(NO_SECTIONS))
    if distance == NO_SECTIONS:
        return unpickle(file, [])
    pickle_at = file.tell()
    file.seek(start + int.from_bytes(distance, "little"))
    sections: list[Any] = []
    mapped = None
    while (kind := file.read(1)) != END:
        if kind == FLAT:
            sections.append(pickle.load(file))
            continue
        if kind not in (_WRITABLE, _READ_ONLY):
            raise pickle.UnpicklingError("it is cut short or damaged")
        size_bytes = int.from_bytes(file.read(8), "little")
        place = file.seek((start - file.tell()) % ALIGNMENT, 1) - start
        if mapped is None and end is not None:
            mapped = map_part(file, start, end)
        if mapped is None:
            sections.append(_read_buffer(file, size_bytes, kind == _WRITABLE))
        else:
            view = mapped[place : place + size_bytes]
            sections.append(view if kind == _WRITABLE else view.toreadonly())
            file.seek(size_bytes, 1)
    after = file.tell()
    file.seek(pickle_at)
    value = unpickle(file, sections)
    file.seek(after)
    return value


def _number(number: int) -> bytes:
    return number.to_bytes(8, "little")


def _read_buffer(file: Any, size_bytes: int, writable: bool) -> bytes | bytearray:
    """A short read needs no check here, since END is then missing."""
    if not writable:
        return bytes(file.read(size_bytes))
    file.readinto(buffer := bytearray(size_bytes))
    return buffer


def map_part(file: BinaryIO, start: int, end: int) -> memoryview | None:
    if start % ALIGNMENT or len(_maps) >= _MAX_MAPS:
        return None
    page = start - start % mmap.ALLOCATIONGRANULARITY
    try:
        mapped = mmap.mmap(file.fileno(), end - page, access=mmap.ACCESS_COPY, offset=page)
    except OSError:  # some file systems cannot map
        return None
    _maps.add(mapped)
    return memoryview(mapped)[start - page :]
