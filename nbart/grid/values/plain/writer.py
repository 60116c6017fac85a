"""From a value to plain data.

What can be changed is one entry for each object, so it is shared as it was. What cannot is one
entry for each value, since it is chance whether two equal tuples are one object. A NaN equals
nothing, and a dict finds a key that holds one only by its identity, so such a key keeps that.
A light constant (see `constants`) is a new entry each time.
"""

import io
import reprlib
import struct
import sys
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any, BinaryIO

from blake3 import blake3

from nbart.errors import UsageError
from nbart.grid import texts
from nbart.grid.values import beside
from nbart.grid.values.constants import ATOMS, is_light
from nbart.grid.values.plain import layout, scalars
from nbart.grid.values.plain.bounds import MAX_DEPTH, TOO_DEEP, Bounds
from nbart.grid.values.plain.layout import NotPlain, size

MAX_STEPS_SHOWN = 12

_BUFFER_BYTES = 2**16
_CONTAINERS: dict[type, int] = {
    list: layout.LIST,
    tuple: layout.TUPLE,
    set: layout.SET,
    frozenset: layout.FROZENSET,
    dict: layout.DICT,
}
_NONE, _FALSE, _TRUE, _INT, _FLOAT, _EARLIER = (
    bytes([tag])
    for tag in (
        *(layout.NONE, layout.FALSE, layout.TRUE),
        *(layout.SHORT_INT, layout.FLOAT, layout.EARLIER),
    )
)


def dumps(thing: Any) -> bytes:
    dump(thing, file := io.BytesIO())
    return file.getvalue()


def dumps_unchecked(parts: list[Any]) -> bytes:
    """The unchecked parts of one result. No error gives a size, on which workers would differ."""
    try:
        _Writer(file := io.BytesIO()).write(parts)
    except (NotPlain, RecursionError) as refusal:
        why = str(refusal) if isinstance(refusal, NotPlain) else TOO_DEEP
        raise UsageError(
            f"an unchecked part of the result is not plain data: a part of it {texts.line(why)}. "
            "Give `unchecked` only built-in values and NumPy's arrays, and no files."
        ) from None
    if file.tell() > beside.MAX_CALL_BYTES:
        raise UsageError(beside.TOO_LARGE)
    return file.getvalue()


def dump(thing: Any, file: BinaryIO) -> None:
    """If it refuses the value, a part of that may have been written."""
    try:
        _Writer(file).write(thing)
    except RecursionError:
        raise _refusal(NotPlain("is nested too deeply for the stack that is left")) from None
    except NotPlain as refusal:
        raise _refusal(refusal) from None


def _refusal(refusal: NotPlain) -> UsageError:
    steps = refusal.where[::-1]
    path = "".join(steps[:MAX_STEPS_SHOWN]) + "..." * (len(steps) > MAX_STEPS_SHOWN)
    return UsageError(
        f"{texts.line(f'result{path}')} is not plain data: it {texts.line(str(refusal))}. "
        "Return built-in values and NumPy's arrays, or give the Grid pickles=True if you trust "
        "its workers' owners to run code on your machine."
    )


def _short(thing: Any) -> bytes | None:
    """Its item, unless it needs an entry."""
    kind = type(thing)
    if kind is str:
        if len(thing) < layout.SHORT_LENGTH:
            data = thing.encode("utf-8", "surrogatepass")
            return b"%c%c%b" % (layout.SHORT_TEXT, len(data), data)
    elif kind is int:
        if -layout.SHORT_INT_LIMIT <= thing < layout.SHORT_INT_LIMIT:
            return _INT + size(thing << 1 if thing >= 0 else ~thing << 1 | 1)
    elif kind is float:
        return _FLOAT + layout.DOUBLE.pack(thing)
    elif thing is None:
        return _NONE
    elif kind is bool:
        return _TRUE if thing else _FALSE
    elif kind is bytes and len(thing) < layout.SHORT_LENGTH:
        return b"%c%c%b" % (layout.SHORT_BYTES, len(thing), thing)
    return None


def _packed(items: Sequence[Any]) -> bytes | None:
    kinds, code = set(map(type, items)), None
    if kinds == {float}:
        code = layout.PACKED_FLOATS
    elif kinds == {int}:
        bits = max(max(items), ~min(items)).bit_length()
        code = next((c for c in layout.PACKED_INTS if bits < 8 * struct.calcsize(f"<{c}")), None)
    return code.encode() + struct.pack(f"<{len(items)}{code}", *items) if code else None


def _scalar(thing: Any) -> tuple[int, bytes]:
    """The tag and the blob of what holds no other value."""
    if scalar := scalars.BY_TYPE.get(type(thing)):
        return scalar.tag, scalar.write(thing)
    if "numpy" in sys.modules:
        from nbart.grid.values.plain import arrays

        if arrays.is_scalar(thing):
            return arrays.write_scalar(thing)
    raise NotPlain(f"is of type {layout.name_of(type(thing))}")


def _is_constant(tag: int, scalar: Any) -> bool:
    if tag == layout.NUMPY_SCALAR:
        return scalar.dtype.kind != "V" and bool(scalar == scalar)
    if isinstance(scalar, Decimal):
        return not scalar.is_nan()  # comparing a signalling one raises
    return tag != layout.BYTEARRAY and (tag != layout.COMPLEX or scalar == scalar)


def _key_shown(key: Any) -> str:
    try:
        return f"[{reprlib.repr(key)}]"
    except ValueError:  # an int that is too long to print
        return "[...]"


class _Writer:
    def __init__(self, file: BinaryIO) -> None:
        self._file, self._buffer, self._at = file, bytearray(), 0
        self._bounds = Bounds()
        self._count = 0  # of entries
        self._by_id: dict[int, bytes] = {}  # the item that names each object's entry
        self._by_value: dict[bytes, bytes] = {}
        self._firsts: dict[bytes, Any] = {}  # the container that each item was made for
        self._alive: list[Any] = []  # so that no id is used twice
        self._open: set[int] = set()  # the containers that the present part is in
        self._ranks: dict[int, bytes] = {}

    def write(self, thing: Any) -> None:
        self._put(layout.HEADER)
        self._put(bytes([layout.END]) + (_short(thing) or self._entry(thing)))
        self._file.write(self._buffer)

    def _put(self, data: Any) -> None:
        self._at += len(data)
        if len(self._buffer) + len(data) < _BUFFER_BYTES:
            self._buffer += data
        else:
            self._file.write(self._buffer)
            self._file.write(data)
            self._buffer = bytearray()

    def _add(self, head: bytes, body: Any, constant: bool) -> bytes:
        """Returns the item that names the entry, which may be an earlier one."""
        item = _EARLIER + size(self._count)
        if constant:
            key = head + (body if len(body) < _BUFFER_BYTES else b"digest" + blake3(body).digest())
            if (earlier := self._by_value.setdefault(key, item)) is not item:
                return earlier
        self._put(head)
        self._put(body)
        self._count += 1
        return item

    def _entry(self, thing: Any) -> bytes:
        if item := self._by_id.get(id(thing)):
            return item
        kind = type(thing)
        light = kind is not list and kind is not dict and is_light(thing)
        if kind in _CONTAINERS or kind is getattr(sys.modules.get("numpy"), "ndarray", None):
            if id(thing) in self._open:
                raise NotPlain(f"is a {layout.name_of(kind)} that holds itself")
            if len(self._open) > MAX_DEPTH:
                raise NotPlain(TOO_DEEP)
            self._open.add(id(thing))
            item = self._container(thing, light) if kind in _CONTAINERS else self._array(thing)
            self._open.remove(id(thing))
        else:
            tag, data = _scalar(thing)
            constant = not light and _is_constant(tag, thing)
            item = self._add(bytes([tag]) + size(len(data)), data, constant)
            self._bounds.add_scalar(thing, len(data))
        if not light:
            self._by_id[id(thing)] = item
        self._alive.append(thing)
        return item

    def _run(
        self,
        items: Sequence[Any],
        entries: list[Any],
        step: Callable[[int], str],
        ranked: bool = False,
    ) -> bytes:
        """It adds those that are entries to `entries`. `step` says where an item is.

        With `ranked`, light items are given by their ranks, and are not written.
        """
        head = size(len(items))
        if len(items) >= layout.PACKED_COUNT:
            if packed := _packed(items):
                return head + packed
            head += layout.ITEMS.encode()
        run, place = bytearray(head), 0
        try:
            for place, thing in enumerate(items):  # noqa: B007
                if not (item := _short(thing)):
                    item = (
                        self._rank(thing, 0) if ranked and is_light(thing) else self._entry(thing)
                    )
                    entries.append(thing)
                run += item
        except NotPlain as refusal:
            refusal.where.append(step(place))
            raise
        return bytes(run)

    def _container(self, thing: Any, light: bool) -> bytes:
        kind = type(thing)
        head, key = bytes([_CONTAINERS[kind]]), None
        constant = (kind is tuple or kind is frozenset) and not light
        constant = constant and not any(type(item) is float and item != item for item in thing)
        keys: list[Any] = []
        entries: list[Any] = []
        if kind is dict:
            keys = list(thing)
            body = self._run(keys, entries, "<key {}>".format)
            body += self._run(list(thing.values()), entries, lambda at: _key_shown(keys[at]))
        else:
            items, step = thing, "[{}]".format
            if kind is set or kind is frozenset:
                items = keys = self._sorted(thing)
                step = "<a member>".format
            if constant and not ATOMS.issuperset(map(type, items)) and any(map(is_light, items)):
                # Its light items would be new entries, so an equal one is looked for first.
                key = head + self._run(items, [], step, ranked=True)
                if item := self._by_value.get(key):
                    self._bounds.add_equal(thing, self._firsts[item])
                    return item
            body = self._run(items, entries, step)
        count = self._count
        item = self._add(head, body, constant and not key)
        if key:
            self._by_value[key] = item
        if self._count == count:
            self._bounds.add_equal(thing, self._firsts[item])
        else:
            collisions = self._bounds.check_keys(keys, kind is dict, self._at) if keys else 0
            self._bounds.add_container(thing, len(thing), entries, self._at, collisions)
            self._firsts[item] = thing
        return item

    def _array(self, array: Any) -> bytes:
        from nbart.grid.values.plain import arrays

        form = arrays.Form.of(array)
        if array.dtype.kind == "O":
            entries: list[Any] = []
            run = self._run(
                arrays.objects(array, form), entries, lambda n: arrays.place_of(n, form)
            )
            item = self._add(bytes([layout.OBJECT_ARRAY]) + form.spelt(), run, False)
            self._bounds.add_container(array, array.size, entries, self._at)
            return item
        start = self._at
        if array.dtype.kind == "T":
            head = bytes([layout.STRING_ARRAY]) + form.spelt()
            item = self._add(head, arrays.write_strings(array, form), False)
        else:
            dtype, data = arrays.write_numbers(array, form)
            head = bytes([layout.ARRAY]) + form.spelt() + dtype
            item = self._add(
                head + bytes(arrays.padding(start + len(head), len(data))), data, False
            )
        self._bounds.add_scalar(array, self._at - start)
        return item

    def _sorted(self, members: Any) -> list[Any]:
        if set(map(type, members)) in ({int}, {str}):
            return sorted(members)
        try:
            return sorted(members, key=lambda member: self._rank(member, len(self._open)))
        except NotPlain as refusal:
            refusal.where.append("<a member>")
            raise

    def _rank(self, thing: Any, depth: int) -> bytes:
        """Bytes that depend on its value alone, as the numbers of entries do not."""
        if rank := _short(thing) or self._ranks.get(id(thing)):
            return rank
        if depth > MAX_DEPTH:
            raise NotPlain(TOO_DEEP)
        if type(thing) is tuple or type(thing) is frozenset:
            ranks = [self._rank(item, depth + 1) for item in thing]
            tag = _CONTAINERS[type(thing)]
            data = b"".join(ranks if tag == layout.TUPLE else sorted(ranks))
        else:
            tag, data = _scalar(thing)
        rank = self._ranks[id(thing)] = bytes([tag]) + blake3(data).digest()
        return rank
