"""The parts of a value as a user thinks of them: a frame by its columns, a tensor by its shape."""

import math
import struct
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from operator import itemgetter
from typing import Any

from nbart.grid.agreeing.reading.data import Data
from nbart.grid.agreeing.reading.libraries import whole_numbers
from nbart.grid.agreeing.reading.parts import (
    SHORT_BYTES,
    UNREADABLE,
    Blob,
    Call,
    Global,
    Items,
    Leaf,
    Numbers,
    Pairs,
    Steps,
    is_call,
)

MAX_LABELS = 10_000
_TAR_BLOCK = 512


@dataclass(slots=True, eq=False)
class Columns:
    """Those of a pandas frame that are one array, and lie in it row by row."""

    numbers: Numbers
    labels: list[Any]


class Views:
    def __init__(self, data: Data) -> None:
        self.data = data
        self.spent = 0  # a liar can name one large part from many small ones
        self._known: dict[Call, Any] = {}

    def of(self, part: Any) -> Any:
        if type(part) is not Call:
            return part
        if part not in self._known:
            self._known[part] = part if part.seen_as is None else part.seen_as
            if type(part.make) is Global and (see := _CALLS.get(part.make)):
                with suppress(*UNREADABLE, struct.error, RecursionError, ZeroDivisionError):
                    self._known[part] = see(self, part)
        return self._known[part]

    def _member(self, pairs: Any, name: str) -> Any:
        return pairs.values[pairs.keys[:64].index(name)]

    def frame(self, call: Call) -> Steps:
        """Its columns in their order, however pandas has grouped them into blocks."""
        blocks, axes = self._member(call.state, "_mgr").arguments
        columns, index = axes.items
        labels, found = self._labels(columns), list[tuple[int, str, Any]]()
        for block in blocks.items[:MAX_LABELS]:
            values, places = self.of(block.arguments[0]), self._places(block.arguments[1])
            own = [labels[place] if 0 <= place < len(labels) else place for place in places]
            own = [it if type(it) in (str, int) else at for it, at in zip(own, places, strict=True)]
            self.spent += 8 + 4 * len(own)
            if self.spent > 100 * MAX_LABELS:
                raise ValueError("it has too many columns")
            if type(values) is not Numbers or (values.shape or ())[:-1] != (len(own),):
                found.append((places[0], f"[{own[0]!r}]" if len(own) == 1 else ".values", values))
            elif values.axes:
                found.append((places[0], "", Columns(values, own)))
            else:
                rows = values.count // len(own)
                for number, (place, label) in enumerate(zip(places, own, strict=True)):
                    at = values.at + number * rows * values.item.size_bytes
                    found.append(
                        (place, f"[{label!r}]", replace(values, at=at, count=rows, shape=(rows,)))
                    )
        steps = [it[1:] for it in sorted(found, key=itemgetter(0))]
        return Steps("pandas.DataFrame", [*steps, (".columns", columns), (".index", index)])

    def _places(self, placement: Any) -> list[int]:
        if is_call(placement, "builtins", "slice"):
            return list(range(*placement.arguments)[:MAX_LABELS])
        return self._whole_numbers(self.of(placement).at, self.of(placement).count, "q")

    def _whole_numbers(self, at: int, count: int, code: str) -> list[int]:
        numbers = struct.Struct(f"={min(count, MAX_LABELS)}{code}")
        self.spent += min(count, MAX_LABELS)
        return list(numbers.unpack(self.data.piece(at, numbers.size)))

    def _labels(self, index: Any) -> list[Any]:
        """Or none, and then a column is known by its number."""
        with suppress(*UNREADABLE):
            labels = self.of(self._member(index.arguments[1], "data"))
            if type(labels) is Numbers and labels.item.name == "int64":
                return self._whole_numbers(labels.at, labels.count, "q")
            found: list[Any] = labels.items
            return found
        return []

    def series(self, call: Call) -> Steps:
        axes, values = self._member(call.state, "_mgr").state.items[:2]
        steps = [(".index", axes.items[0]), (".name", self._member(call.state, "_name"))]
        return Steps("pandas.Series", [("", values.items[0]), *steps])

    def index(self, call: Call) -> Steps:
        kind, attributes = call.arguments
        pairs = zip(attributes.keys[:8], attributes.values, strict=False)
        return Steps(kind.name, [("" if key == "data" else "." + key, it) for key, it in pairs])

    def arrow_backed(self, call: Call) -> Any:
        return self.of(self._member(call.state, "_pa_array"))

    def arrow_text(self, call: Call) -> Items:
        kind, count, _, first, buffers = call.arguments[0].items[:5]
        code = {"string": "i", "large_string": "q"}[kind.arguments[0]]
        if not 0 <= count < MAX_LABELS or first < 0 or buffers.items[0] is not None:
            raise ValueError("it is long, or has missing items")
        offsets, letters = (buffer.arguments[0] for buffer in buffers.items[1:3])
        ends = self._whole_numbers(offsets.at + first * struct.calcsize(code), count + 1, code)
        if ends != sorted(ends) or not 0 <= ends[0] <= ends[-1] <= letters.size_bytes:
            raise ValueError("its offsets are in no order")
        return Items("array", [self._text(letters.at + a, b - a) for a, b in pairwise(ends)])

    def _text(self, at: int, size_bytes: int) -> str | Blob:
        if size_bytes > SHORT_BYTES:
            return Blob("str", at, size_bytes)
        return self.data.piece(at, size_bytes).decode(errors="replace")

    def tensor(self, call: Call) -> Any:
        storage, first, shape, strides = call.arguments[:4]
        numbers, shape, strides = self.of(storage), whole_numbers(shape), whole_numbers(strides)
        axes = tuple(sorted(range(len(shape)), key=lambda axis: -strides[axis]))
        if first or math.prod(shape) != numbers.count:
            return Steps("tensor", [(".shape", call.arguments[2]), (".storage()", numbers)])
        return replace(numbers, shape=shape, axes=() if axes == tuple(sorted(axes)) else axes)

    def first_argument(self, call: Call) -> Any:
        return self.of(call.arguments[0])

    def exception(self, call: Call) -> Call:
        fields, attributes = call.state.items
        return Call(call.arguments[0], self._member(fields, "args").items, attributes)

    def moment(self, call: Call) -> Leaf:
        packed = self.data.piece(call.arguments[0].at, 10)
        year, month, day, hour, minute, second = struct.unpack_from(">H5B", packed)
        clock = f"{hour:02}:{minute:02}:{second:02}.{int.from_bytes(packed[7:]):06}"
        return Leaf("datetime", f"{year}-{month & 127:02}-{day:02} {clock}")

    def path(self, call: Call) -> Leaf:
        return Leaf("path", "".join(call.arguments[:1]))


_CALLS: dict[tuple[str, str], Callable[[Views, Call], Any]] = {
    ("pandas", "DataFrame"): Views.frame,
    ("pandas", "Series"): Views.series,
    ("pandas", "_new_Index"): Views.index,
    ("pandas", "_new_DatetimeIndex"): Views.index,
    ("pandas", "ArrowStringArray"): Views.arrow_backed,
    ("pyarrow", "_restore_array"): Views.arrow_text,
    ("torch", "_rebuild_tensor_v2"): Views.tensor,
    ("torch", "_rebuild_parameter"): Views.first_argument,
    ("datetime", "datetime"): Views.moment,
    ("nbart", "_exception"): Views.exception,
    ("nbart", "path_of"): Views.path,
}


def plain_exception(record: Any) -> Any:
    """See `values/plain/exceptions.py`."""
    match record:
        case Items(items=[str(name), Items() as arguments, Pairs() as attributes]):
            return Call(Global("builtins", name), arguments.items, attributes)
        case Items(items=[str(name), text]):
            return Call(Global("builtins", name), [text])
    return record


def archive(data: Data, at: int, end: int) -> Steps:
    """The files that came with a value. A long name is cut short."""
    return Steps("files", list(_files(data, at, end)))


def _files(data: Data, at: int, end: int) -> Iterator[tuple[str, Any]]:
    for _ in range(10 * MAX_LABELS):
        header, at = data.piece(at, _TAR_BLOCK), at + _TAR_BLOCK
        if at > end or not header[0]:
            return
        name, size = header[:100].partition(b"\0")[0].decode(errors="replace"), header[124:136]
        try:
            size_bytes = int.from_bytes(size[1:]) if size[0] & 128 else int(size[:11], 8)
        except ValueError:
            return
        if not 0 <= size_bytes <= end - at:
            return
        yield f"the file {name}", Blob("file", at, size_bytes)
        at += size_bytes + -size_bytes % _TAR_BLOCK
