"""A part in a few words. Only the whole text is made printable, by `difference`."""

from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

from nbart.grid.agreeing import tolerance
from nbart.grid.agreeing.reading.items import Field
from nbart.grid.agreeing.reading.parts import (
    RUN,
    Blob,
    Call,
    Global,
    Items,
    Leaf,
    Numbers,
    Pairs,
    Steps,
)
from nbart.grid.agreeing.telling.views import Columns, Views

MAX_CHARS = 80
_FEW = 4
_BRACKETS = {"list": "[]", "tuple": "()", "array": "[]"}


def short(text: str, chars: int = MAX_CHARS) -> str:
    return text if len(text) <= chars else f"{text[: chars - 3]}..."


def length(items: list[Any]) -> int:
    return sum(it.count if is_run(it) else 1 for it in items)


def is_run(part: Any) -> bool:
    return type(part) is Numbers and part.kind == RUN


def one_by_one(views: Views, items: list[Any]) -> Iterator[Any]:
    return chain.from_iterable(_of_run(views, it) if is_run(it) else (it,) for it in items)


def _of_run(views: Views, run: Numbers) -> Iterator[Any]:
    step, field = run.item.size_bytes, run.item.fields[0]
    for at in range(run.at, run.at + run.size_bytes, step):
        if field.is_float:
            yield Numbers("float", at, 1, run.item, exact=run.exact)
        else:
            yield tolerance.number_at(views.data.piece(at, step), 0, field)


def kind_of(part: Any) -> str:
    if type(part) is Call:
        return _name_of(part.make)
    if type(part) is Pairs:
        return "dict"
    if type(part) is Columns:
        return "columns"
    if type(part) in (Blob, Numbers, Items, Steps, Leaf):
        return str(part.kind)
    return "class or function" if type(part) is Global else type(part).__name__


def _name_of(make: Any) -> str:
    return make.name if type(make) is Global else "object"


def number(value: Any, field: Field) -> str:
    """With the digits that its type has."""
    if not field.is_float or field.width >= 8:
        return str(value)
    text = format(value, ".9g" if field.width == 4 else ".5g")
    return f"{text}.0" if text.lstrip("-").isdigit() else text


def shown(views: Views, part: Any, depth: int = 2) -> str:
    part = views.of(part)
    kind = type(part)
    if kind is Numbers or kind is Columns:
        return _numbers(views, part if kind is Numbers else part.numbers)
    if kind is Blob:
        if part.kind not in ("str", "bytes", "bytearray"):
            return f"{part.kind} of {part.size_bytes:,} bytes"
        start = views.data.piece(part.at, min(part.size_bytes, MAX_CHARS))
        return short(repr(start.decode(errors="replace") if part.kind == "str" else start))
    if kind in (Items, Pairs, Call):
        return short(_container(views, part, depth))
    if kind is Steps:
        return f"a {part.kind}"
    return short(part.text if kind is Leaf else part.name if kind is Global else repr(part))


def _numbers(views: Views, part: Numbers) -> str:
    if part.shape is not None:
        return short(f"{part.item.name} {part.kind} of shape {part.shape[:8]}")
    if len(part.item.fields) != 1 or not tolerance.is_readable(field := part.item.fields[0]):
        return f"a {part.kind}"
    piece = views.data.piece(part.at + field.offset, field.step)
    return number(tolerance.number_at(piece, 0, field), field)


def _container(views: Views, part: Items | Pairs | Call, depth: int) -> str:
    def few(items: list[Any]) -> list[str]:
        first = list(islice(one_by_one(views, items), _FEW + 1))
        words = [shown(views, it, depth - 1) for it in first[: _FEW if depth else 0]]
        return words + ["..."] * (len(first) > len(words))

    if isinstance(part, Pairs):
        pairs = zip(few(part.keys), few(part.values), strict=False)
        return "{" + ", ".join(key if key == "..." else f"{key}: {it}" for key, it in pairs) + "}"
    if isinstance(part, Call):
        return f"{_name_of(part.make)}({', '.join(few(part.arguments))})"
    return ", ".join(few(part.items)).join(_BRACKETS.get(part.kind, "{}"))
