"""Following the opcodes of a canonical pickle, to see what loading it would make.

It knows the opcodes that pickle writes in protocol 5, and the sections of `values/sections.py`.
No step of it depends on the bytes of a float, which is what `closeness` relies on.
"""

import pickle as op
from collections.abc import Callable
from typing import Any

from nbart.grid.agreeing.reading import items, libraries
from nbart.grid.agreeing.reading.parts import (
    PART,
    RUN,
    SHORT_BYTES,
    SHORT_INT_BYTES,
    Blob,
    Call,
    Global,
    Items,
    Numbers,
    Pairs,
    Reading,
    TooManyParts,
)
from nbart.grid.values import canonical, sections

_FLOAT = items.of_fields("float", 9, [items.Field(1, ">", "f", 8)])  # with its opcode
_FRAME_BYTES = 9
_SHORTEST_RUN, _LONGEST_RUN = 16, 1024
_RUN_START = op.BINFLOAT * _SHORTEST_RUN
_STOP, _MEMOIZE = op.STOP[0], op.MEMOIZE[0]


def read(reading: Reading, start: int, end: int) -> None:
    view, pickle_at = reading.data.view, start + len(canonical.HEADER) + len(sections.NO_SECTIONS)
    if view[start : start + len(canonical.HEADER)] != canonical.HEADER:
        raise ValueError("it is no canonical pickle")
    found: list[Any] = []
    if distance := int.from_bytes(view[start + len(canonical.HEADER) : pickle_at], "little"):
        found, end = _sections(reading, start, start + distance, end), start + distance
    machine = _Machine(reading, pickle_at, end, found)
    reading.root = machine.run()
    libraries.recognise(reading, machine.calls)


def _sections(reading: Reading, start: int, at: int, end: int) -> list[Any]:
    view, found = reading.data.view, list[Any]()
    while at < end:
        reading.spend(8 * PART)
        if (kind := view[at : at + 1]) == sections.END:
            return found
        if kind == sections.FLAT:
            found.append((machine := _Machine(reading, at + 1, end, [])).run())
            at = machine.at
        else:
            size_bytes, at = int.from_bytes(view[at + 1 : at + 9], "little"), at + 9
            at += (start - at) % sections.ALIGNMENT
            found.append(Blob("bytes", at, size_bytes, uses=0))
            at += size_bytes
    raise ValueError("it is cut short")


class _Machine:
    """As pickle's own, it has a stack, marks on that, and a memo."""

    def __init__(self, reading: Reading, at: int, end: int, numbered: list[Any]) -> None:
        self.at, self._end, self._sections = at, end, numbered
        self._reading, self._view = reading, reading.data.view
        self._stack: list[Any] = []
        self._marks: list[int] = []
        self._memo: list[Any] = []
        self.calls: list[Call] = []

    def run(self) -> Any:
        view, reading, stack, memo = self._view, self._reading, self._stack, self._memo
        while self.at < self._end:
            code = view[self.at]
            self.at += 1
            if code == _MEMOIZE:
                memo.append(stack[-1])
                reading.left -= 1
            elif code == _STOP:
                (value,) = stack
                return value
            else:
                step, cost = _STEPS[code]
                step(self)
                reading.left -= cost
            if reading.left < 0:
                raise TooManyParts
        raise ValueError("it is cut short")

    def _number(self, size_bytes: int, signed: bool = False) -> int:
        self.at += size_bytes
        return int.from_bytes(self._view[self.at - size_bytes : self.at], "little", signed=signed)

    def _marked(self) -> list[Any]:
        return self._top(len(self._stack) - self._marks.pop())

    def _top(self, count: int) -> list[Any]:
        if not 0 <= (start := len(self._stack) - count) <= len(self._stack):
            raise ValueError("its stack is empty")
        taken = self._stack[start:]
        del self._stack[start:]
        return taken

    def skip(self, size_bytes: int) -> None:
        self.at += size_bytes

    def constant(self, value: bool | None) -> None:
        self._stack.append(value)

    def integer(self, size_bytes: int) -> None:
        self._stack.append(self._number(size_bytes, signed=size_bytes == 4))

    def sized(self, kind: str, head_bytes: int) -> None:
        size_bytes, at = self._number(head_bytes), self.at
        self.at += size_bytes
        if kind == "str" and size_bytes <= SHORT_BYTES:
            self._stack.append(self._view[at : self.at].decode("utf-8", "surrogatepass"))
        elif kind == "int" and size_bytes <= SHORT_INT_BYTES:
            self._stack.append(int.from_bytes(self._view[at : self.at], "little", signed=True))
        else:
            self._stack.append(Blob(kind, at, size_bytes))

    def one_float(self) -> None:
        self._stack.append(number := Numbers("float", self.at - 1, 1, _FLOAT))
        self._reading.floats.append(number)
        self.at += 8

    def mark(self) -> None:
        """Where nothing but floats follow, as far as the end of a list's batch or of a tuple, they
        are taken in runs. A million of them are then a thousand parts."""
        self._marks.append(len(self._stack))
        view, at, runs = self._view, self.at, []
        if view[at : at + 9 * _SHORTEST_RUN : 9] != _RUN_START:
            return
        while True:
            codes = view[at : min(self._end, at + 9 * _LONGEST_RUN) : 9]
            if count := len(codes) - len(codes.lstrip(op.BINFLOAT)):
                self._reading.spend(PART + count // 64)
                runs.append(Numbers(RUN, at, count, _FLOAT))
                at += 9 * count
            elif codes[:2] == op.FRAME + op.BINFLOAT:
                at += _FRAME_BYTES
            else:
                break
        if view[at : at + 1] in (op.APPENDS, op.TUPLE):
            self._stack += runs
            self._reading.floats += runs
            self.at = at

    def empty(self, kind: str) -> None:
        self._stack.append(Pairs([], []) if kind == "dict" else Items(kind, []))

    def pack(self, count: int | None) -> None:
        taken = self._marked() if count is None else self._top(count)
        self._stack.append(Items("tuple", taken))

    def append(self, count: int | None) -> None:
        taken = self._marked() if count is None else self._top(count)
        if type(target := self._stack[-1]) is Call:
            target.contents = target.contents or Items("list", [])
            target = target.contents
        target.items.extend(taken)

    def set_items(self, count: int | None) -> None:
        taken = self._marked() if count is None else self._top(count)
        if len(taken) % 2:
            raise ValueError("a key has no value")
        if type(target := self._stack[-1]) is Call:
            target.contents = target.contents or Pairs([], [])
            target = target.contents
        target.keys.extend(keys := taken[::2])
        target.values.extend(taken[1::2])
        self._reading.keys += [key for key in keys if type(key) is not str]

    def get(self, size_bytes: int) -> None:
        self._again(self._memo[self._number(size_bytes)])

    def _again(self, part: Any) -> None:
        if type(part) is Blob:
            part.uses += 1
        self._stack.append(part)

    def persistent(self) -> None:
        """The answers of `values/picklers.py`."""
        if type(self._stack[-1]) is int:
            number = self._stack.pop()
            self._again(self._sections[number] if number >= 0 else Global("__main__", "object"))

    def name(self) -> None:
        module, name = (it if type(it) is str else "?" for it in self._top(2))
        self._stack.append(Global(module.partition(".")[0], name))

    def call(self, operands: int) -> None:
        make, arguments, *keywords = self._top(operands)
        self._reading.spend(len(arguments.items) // 4)
        self.calls.append(made := Call(make, [*arguments.items, *keywords]))
        self._stack.append(made)

    def build(self) -> None:
        state = self._stack.pop()
        self._stack[-1].state = state

    def pop(self) -> None:
        """A call whose result is dropped has set an object's state, as a reducer may ask."""
        match self._stack.pop():
            case Call(arguments=[Call(state=None) as target, state]):
                target.state = state

    def pop_marked(self) -> None:
        self._marked()


def _steps() -> dict[int, tuple[Callable[[_Machine], None], int]]:
    m = _Machine
    without_parts: dict[bytes, Callable[[_Machine], None]] = {
        op.PROTO: lambda it: it.skip(1),
        op.FRAME: lambda it: it.skip(8),
        op.NONE: lambda it: it.constant(None),
        op.NEWTRUE: lambda it: it.constant(True),
        op.NEWFALSE: lambda it: it.constant(False),
        op.BININT1: lambda it: it.integer(1),
        op.BININT2: lambda it: it.integer(2),
        op.BININT: lambda it: it.integer(4),
        op.MARK: m.mark,
        op.APPEND: lambda it: it.append(1),
        op.APPENDS: lambda it: it.append(None),
        op.SETITEM: lambda it: it.set_items(2),
        op.SETITEMS: lambda it: it.set_items(None),
        op.BINGET: lambda it: it.get(1),
        op.LONG_BINGET: lambda it: it.get(4),
        op.BINPERSID: m.persistent,
        op.BUILD: m.build,
        op.POP: m.pop,
        op.POP_MARK: m.pop_marked,
    }
    with_parts: dict[bytes, Callable[[_Machine], None]] = {
        op.BINFLOAT: m.one_float,
        op.LONG1: lambda it: it.sized("int", 1),
        op.LONG4: lambda it: it.sized("int", 4),
        op.SHORT_BINUNICODE: lambda it: it.sized("str", 1),
        op.BINUNICODE: lambda it: it.sized("str", 4),
        op.BINUNICODE8: lambda it: it.sized("str", 8),
        op.SHORT_BINBYTES: lambda it: it.sized("bytes", 1),
        op.BINBYTES: lambda it: it.sized("bytes", 4),
        op.BINBYTES8: lambda it: it.sized("bytes", 8),
        op.BYTEARRAY8: lambda it: it.sized("bytearray", 8),
    }
    with_containers: dict[bytes, Callable[[_Machine], None]] = {
        op.EMPTY_LIST: lambda it: it.empty("list"),
        op.EMPTY_DICT: lambda it: it.empty("dict"),
        op.EMPTY_TUPLE: lambda it: it.empty("tuple"),
        op.TUPLE: lambda it: it.pack(None),
        op.TUPLE1: lambda it: it.pack(1),
        op.TUPLE2: lambda it: it.pack(2),
        op.TUPLE3: lambda it: it.pack(3),
        op.STACK_GLOBAL: m.name,
        op.REDUCE: lambda it: it.call(2),
        op.NEWOBJ: lambda it: it.call(2),
        op.NEWOBJ_EX: lambda it: it.call(3),
    }
    costs = (without_parts, 1), (with_parts, 1 + PART), (with_containers, 1 + 2 * PART)
    return {code[0]: (step, cost) for steps, cost in costs for code, step in steps.items()}


_STEPS = _steps()
