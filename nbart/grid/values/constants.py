"""The closed list of types whose identity means nothing, so that equal ones may be one object.

Python and its libraries cache such values, so which of them are one object depends on what a worker
has run before. A *constant* is of a listed type, is made only of constants, and equals itself.
A NaN does not, so a dict finds it, or a tuple that holds it, only by its identity.

A small constant with a float in it is *light*, and is written out each time it occurs. Were equal
ones shared, a last bit could decide how a result is laid out, and then no tolerance would help.
"""

import marshal
from collections.abc import Callable, Collection, Hashable
from datetime import date
from functools import lru_cache
from itertools import chain
from operator import eq, length_hint
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType
from typing import Any

from blake3 import blake3

SCALARS = frozenset({type(None), bool, int, float})
ATOMS = SCALARS | {str, bytes}

# Longer bytes are no constant: NumPy loads an array by taking them as its memory, and writes there.
SHORT_TEXT = 256
MANY_ITEMS = 64  # a plain container this long is handled whole, with no look at each item
_SHORT_ROW = 16
_LIGHT_PARTS = 40
_OWN_KEYS = frozenset({type(None), int, str})

# By package. A subclass counts only if that same package defines it.
_LISTED = {
    "builtins": {"complex", "range"},
    "datetime": {"date", "time", "timedelta", "timezone"},
    "decimal": {"Decimal"},
    "fractions": {"Fraction"},
    "pathlib": {"PurePath"},
    "re": {"Pattern"},
    "uuid": {"UUID"},
    "zoneinfo": {"ZoneInfo"},
    "numpy": {"dtype", "number", "datetime64", "character"},
    "pandas": {
        *("Timestamp", "Timedelta", "Period", "Interval", "BaseOffset", "BaseMaskedDtype"),
        *("StringDtype", "DatetimeTZDtype", "PeriodDtype", "IntervalDtype", "ArrowDtype"),
    },
    "pyarrow": {"DataType"},
    "sympy": {"Expr"},
    "torch": {"Size"},
}


def spelling(plain: Any) -> bytes:
    """Of built-in values only. Version 2 is the last that ignores which parts are shared."""
    return marshal.dumps(plain, 2)


def package_of(thing: Any) -> str:
    return str(getattr(thing, "__module__", "")).partition(".")[0]


@lru_cache(1024)
def is_listed(kind: type) -> bool:
    names = _LISTED.get(package := package_of(kind), ())
    if kind.__name__ == "StringDType":  # it holds its array's text
        return False
    return any(base.__name__ in names and package_of(base) == package for base in kind.__mro__)


def is_light(part: Any) -> bool:
    """Of a complex number, one of NumPy's floats, or a tuple. A bare float is never shared."""
    kind: Any = type(part)
    if kind is not tuple:
        return bool(_is_float(kind) and kind is not float and part == part)
    for each in part:  # the commonest tuples have only text and whole numbers
        if type(each) not in _OWN_KEYS:
            break
    else:
        return False
    parts, has_float = [part], False
    for each in parts:
        kind = type(each)
        if kind is tuple:
            if len(parts) + len(each) > _LIGHT_PARTS:
                return False
            parts += each
        elif kind not in _OWN_KEYS:
            if (is_float := _is_float(kind)) is None or each != each:
                return False
            if kind is bytes and len(each) >= SHORT_TEXT:
                return False
            has_float |= is_float
    return has_float


@lru_cache(1024)
def _is_float(kind: type) -> bool | None:
    """False for the other types that a light tuple may hold, and None for the rest."""
    bases = {base.__name__ for base in kind.__mro__} if package_of(kind) == "numpy" else set()
    if kind in (float, complex) or "inexact" in bases:
        return True
    return False if kind in (bool, bytes, date) or "integer" in bases else None


def is_plain(value: Any) -> bool:
    """Whether a pickle with no memo loses nothing of it, and is not much larger for that."""
    kind = type(value)
    if kind is list or kind is tuple:
        return _are_plain(value)
    return _are_plain(value.values()) and _are_plain(value) if kind is dict else kind in ATOMS


def _are_plain(items: Collection[Any]) -> bool:
    """Whether they are numbers and mostly short text, or else short tuples of those."""
    kinds = set(map(type, items))
    if kinds <= SCALARS:
        return True
    if kinds <= ATOMS:
        return sum(map(length_hint, items)) < SHORT_TEXT * len(items)
    if kinds != {tuple} or max(map(len, items)) > _SHORT_ROW:
        return False
    cells = chain.from_iterable
    kinds = set(map(type, cells(items)))
    return (
        kinds <= ATOMS
        and (kinds <= SCALARS or sum(map(length_hint, cells(items))) < SHORT_TEXT * len(items))
        and (float not in kinds or all(map(eq, cells(items), cells(items))))
    )


class Constants:
    def __init__(self) -> None:
        self._firsts: dict[Any, Any] = {}
        self._rows: dict[Hashable, Any] = {}  # the commonest tuples, which are their own keys
        # By id: the part, so that its id is not used again, and the first that was equal to it.
        self._known: dict[int, tuple[Any, Any]] = {}
        self.reduced: dict[int, Any] = {}  # by id, so that the pickler need not ask again

    def first_equal(self, part: Any, reduce: Callable[[Any], Any]) -> Any:
        """For a tuple, a frozenset or an object of a listed type. None if it is no constant."""
        if type(part) is tuple and len(part) <= _SHORT_ROW:
            for item in part:
                if type(item) not in _OWN_KEYS:
                    break
            else:
                return self._rows.setdefault(part, part)
        if known := self._known.get(id(part)):
            return known[1]
        self._known[id(part)] = part, None  # in case it leads back to itself
        if (items := self._items(part, reduce)) is None:
            return None
        keys: list[Any] = []
        for item in items:  # in this one function, so that tuples nest as deep as pickle allows
            kind: Any = type(item)
            if kind in _OWN_KEYS:
                keys.append(item)
            elif kind in ATOMS:
                if item != item or (kind is bytes and len(item) >= SHORT_TEXT):
                    return None
                keys.append(spelling(item))  # which tells 1.0 from True, and 0.0 from -0.0
            elif kind is tuple or kind is frozenset or is_listed(kind):
                if (first := self.first_equal(item, reduce)) is None:
                    return None
                keys.append((id(first),))
            elif items is not part and _is_global(item):
                keys.append((item,))
            else:
                return None
        key = type(part), frozenset(keys) if type(part) is frozenset else tuple(keys)
        if (first := self._firsts.setdefault(key, part)) is not part:
            self.reduced.pop(id(part), None)
        self._known[id(part)] = part, first
        return first

    def _items(self, part: Any, reduce: Callable[[Any], Any]) -> Any:
        """What it is made of. Two of one type are the same if these are."""
        if type(part) is tuple and len(part) >= MANY_ITEMS and is_plain(part):
            # The class in front keeps this apart from a tuple that holds such a digest.
            return (tuple, blake3(spelling(part)).digest()) if all(map(eq, part, part)) else None
        if type(part) is tuple or type(part) is frozenset:
            return part
        if type(part) is date:  # the commonest, and much quicker so
            return (part.toordinal(),)
        if not _equals_itself(part) or isinstance(reduced := reduce(part), str):
            return None
        self.reduced[id(part)] = reduced
        return _parts_of(reduced)


def _equals_itself(part: Any) -> bool:
    try:
        return bool(part == part)
    except ArithmeticError:  # a signalling NaN
        return False


def _parts_of(reduced: tuple[Any, ...]) -> list[Any]:
    """The dict of its attributes is the object's own, so what counts is what is in that."""
    make, arguments, *rest = reduced
    parts = [make, len(arguments), *arguments]
    for state in rest:
        parts += [dict, *chain(*state.items())] if type(state) is dict else [state]
    return parts


def _is_global(part: Any) -> bool:
    if isinstance(part, type):
        return True
    if isinstance(part, BuiltinFunctionType | MethodType):
        return isinstance(part.__self__, type | ModuleType)
    return isinstance(part, FunctionType) or "cython_function" in type(part).__name__
