"""The unchecked parts of a result, which travel beside the vote.

In the value, such a part is only its number, so the value is the same on every worker. The parts
themselves are one list of plain data for each call.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from types import SimpleNamespace
from typing import Any, NoReturn

import cloudpickle

from nbart.errors import Malformed, UsageError

MAX_CALL_BYTES = 4096  # small enough that the parts of a full batch fit into one vote
TOO_LARGE = (
    f"the unchecked parts of the result take more than {MAX_CALL_BYTES:,} bytes. "
    "Mark only what differs between workers, such as a time, or cut it short."
)


class Unchecked:
    """What `unchecked` returns on a worker. It refuses what would quietly give a wrong answer."""

    __slots__ = ("_value",)

    def __init__(self, value: Any) -> None:
        self._value = value
        _made.set(True)

    def __repr__(self) -> str:
        return "unchecked(...)"

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise UsageError(
            "what unchecked(x) gives on a worker can only be returned. "
            "Compute with x itself, and mark it last."
        )

    def __getattr__(self, name: str) -> Any:
        """NumPy and pandas would take a column for one item, and put all of it in each row."""
        if name in ("__iter__", "__array__"):
            value = self._value
            if isinstance(value, list | tuple | dict) or getattr(value, "shape", None):
                return self._refuse
        raise AttributeError(f"what unchecked(x) gives on a worker has no attribute {name!r}")

    __len__ = __bool__ = __float__ = __index__ = __hash__ = __format__ = __str__ = _refuse
    __eq__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _refuse
    __truediv__ = __rtruediv__ = _refuse


_made: ContextVar[bool] = ContextVar("nbart_unchecked_made", default=False)
_written: ContextVar[list[Any] | None] = ContextVar("nbart_unchecked_written", default=None)
_read: ContextVar[Sequence[Any]] = ContextVar("nbart_unchecked_read", default=())


def any_made() -> bool:
    """Whether a part has been marked since this was last asked."""
    made = _made.get()
    _made.set(False)
    return made


class _Search(cloudpickle.Pickler):  # type: ignore[misc]
    def persistent_id(self, part: Any) -> None:
        if type(part) is Unchecked:
            raise LookupError


def is_in(value: Any) -> bool:
    """Whether it holds an unchecked part, however deep. What cannot be pickled is taken to."""
    try:
        _Search(SimpleNamespace(write=lambda _: None), 5).dump(value)
    except Exception:
        return True
    return False


@contextmanager
def writing() -> Iterator[list[Any]]:
    """Gives the list that takes the parts of the value which is written inside the block."""
    parts: list[Any] = []
    token = _written.set(parts)
    try:
        yield parts
    finally:
        _written.reset(token)


def number_of(part: Unchecked) -> int | None:
    """For whoever writes a value. None where there can be no unchecked part."""
    if (parts := _written.get()) is None:
        return None
    parts.append(part._value)
    return len(parts) - 1


@contextmanager
def reading(parts: Sequence[Any]) -> Iterator[None]:
    token = _read.set(parts)
    try:
        yield
    finally:
        _read.reset(token)


def part_of(number: int) -> Any:
    """For whoever reads a value."""
    if not 0 <= number < len(parts := _read.get()):
        raise Malformed("a result names an unchecked part that did not come with it.")
    return parts[number]
