"""The columns in a stream of Arrow's IPC format, which is how polars pickles a frame.

A stream is messages, each a flatbuffer and then a body. The first has the schema. Each batch of
rows says where its buffers lie in its body, in the order of the schema's fields, depth first.
Arrow's own reader would do, but need not be installed, and is not safe for hostile bytes.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from nbart.grid.agreeing.reading import items
from nbart.grid.agreeing.reading.parts import PART, SHORT_BYTES, Blob, Numbers, Reading, Steps

_MAX_HEAD_BYTES, _MAX_DEPTH = 2**24, 64
_SCHEMA, _BATCH = 1, 3
_INT, _FLOAT, _VIEWS = 2, 3, (23, 24)
# How many buffers a field has, by the number of its type. A view has more, as its batch says.
_BUFFERS = {
    1: 0,  # null
    **dict.fromkeys((13, 16), 1),  # struct, list of a fixed size
    **dict.fromkeys((_INT, _FLOAT, 6, 7, 8, 9, 10, 11, 12, 15, 18, 21, *_VIEWS), 2),
    **dict.fromkeys((4, 5, 19, 20), 3),  # text and bytes
}


class _Table(NamedTuple):
    """Of a flatbuffer. Its members have numbers, and one that is absent reads as 0 or empty."""

    data: bytes
    at: int

    def integer(self, at: int, size_bytes: int) -> int:
        if not 0 <= at <= len(self.data) - size_bytes:
            raise ValueError("it points outside itself")
        return int.from_bytes(self.data[at : at + size_bytes], "little", signed=size_bytes > 2)

    def place(self, member: int) -> int:
        index = self.at - self.integer(self.at, 4)
        has = 4 + 2 * member < self.integer(index, 2)
        offset = self.integer(index + 4 + 2 * member, 2) if has else 0
        return offset and self.at + offset

    def number(self, member: int, size_bytes: int) -> int:
        return self.integer(at, size_bytes) if (at := self.place(member)) else 0

    def pointed(self, at: int) -> "_Table":
        return _Table(self.data, at + self.integer(at, 4))

    def table(self, member: int) -> "_Table":
        return self.pointed(self.place(member))

    def vector(self, member: int, step: int) -> range:
        """Where each of its elements starts."""
        if not self.place(member):
            return range(0)
        at = self.table(member).at
        return range(at + 4, at + 4 + step * self.integer(at, 4), step)


class _Field(NamedTuple):
    step: str
    buffers: int
    is_view: bool
    item: items.Item | None  # of its second buffer


def columns(reading: Reading, stream: Blob, kind: str) -> Steps:
    at, end = stream.at, stream.at + stream.size_bytes
    fields: list[_Field] = []
    steps: list[tuple[str, Any]] = []
    while head_bytes := int.from_bytes(reading.data.view[at + 4 : min(at + 8, end)], "little"):
        reading.spend(16 * PART + head_bytes // 1024)
        if head_bytes > _MAX_HEAD_BYTES:
            raise ValueError("a message is too long")
        message = _Table(reading.data.piece(at + 8, head_bytes), 0).pointed(0)
        body = Blob("bytes", at + 8 + head_bytes, message.number(3, 8))
        if not body.at <= (at := body.at + body.size_bytes) <= end:
            raise ValueError("it is cut short")
        if (sort := message.number(1, 1)) == _SCHEMA:
            fields = list(_fields(reading, message.table(2), 1, "", 0))
        elif sort == _BATCH:
            steps += _batch(reading, message.table(2), fields, body)
        else:
            steps.append(("", body))
    for _, part in steps:  # only now that the whole stream is understood
        if type(part) is Numbers:
            reading.add(part)
    return Steps(kind, steps)


def _fields(
    reading: Reading, parent: _Table, member: int, step: str, depth: int
) -> Iterator[_Field]:
    if depth > _MAX_DEPTH:
        raise ValueError("it is nested too deeply")
    for at in parent.vector(member, 4):
        reading.spend(32 * PART)
        field = parent.pointed(at)
        letters, sort = field.vector(0, 1)[:SHORT_BYTES], field.number(2, 1)
        name = field.data[letters.start : letters.stop].decode(errors="replace")
        own = (step + f"[{name!r}]" * (bool(name) and (not depth or name != "item")))[:200]
        if field.place(4):  # it holds only numbers that stand for a dictionary's entries
            yield _Field(own, 2, False, None)
            continue
        item = None
        if sort == _FLOAT:
            item = items.simple(("<f2", "<f4", "<f8")[field.table(3).number(0, 2)])
        elif sort == _INT:
            bits, signed = field.table(3).number(0, 4), field.table(3).number(1, 1)
            item = items.simple(f"<{'i' if signed else 'u'}{max(1, bits // 8)}")
        yield _Field(own, _BUFFERS[sort], sort in _VIEWS, item)
        yield from _fields(reading, field, 5, own, depth + 1)


def _batch(
    reading: Reading, batch: _Table, fields: list[_Field], body: Blob
) -> Iterator[tuple[str, Any]]:
    if batch.place(3):
        raise ValueError("it is compressed")
    buffers, extras, used, views = batch.vector(2, 16), batch.vector(4, 8), 0, 0
    for field in fields:
        reading.spend(PART)
        count = field.buffers + (batch.integer(extras[views], 8) if field.is_view else 0)
        views += field.is_view
        for place in range(count):
            reading.spend(4 * PART)
            offset, size_bytes = (batch.integer(buffers[used] + half, 8) for half in (0, 8))
            if not 0 <= offset <= offset + size_bytes <= body.size_bytes:
                raise ValueError("a buffer is outside its body")
            used, at = used + 1, body.at + offset
            if field.item and place == 1:
                rows = size_bytes // field.item.size_bytes
                yield field.step, Numbers("array", at, rows, field.item, (rows,))
            else:
                yield field.step, Blob("bytes", at, size_bytes)
    if used != len(buffers):
        raise ValueError("it has buffers that no field explains")
