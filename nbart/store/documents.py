"""Model values as JSON, strictly: bytes are lower-case hex, and no key is extra or missing."""

import json
import re
from collections.abc import Callable
from dataclasses import MISSING, fields, is_dataclass
from enum import StrEnum
from typing import Any, TypeVar, get_args, get_origin

import cattrs

from nbart.errors import Malformed

T = TypeVar("T")

_HEX = re.compile(r"[0-9a-f]*")


def _exactly(kind: type, wanted: str, test: Callable[[Any], object]) -> Callable[[Any, Any], Any]:
    def check(value: Any, _: Any) -> Any:
        if type(value) is not kind or not test(value):
            raise ValueError(f"{value!r:.40} is not {wanted}")
        return value

    return check


_text = _exactly(str, "plain text", lambda text: text.isascii() and text.isprintable())
_number = _exactly(int, "a count", lambda number: 0 <= number < 2**64)
_list = _exactly(list, "a list", lambda _: True)


def _bytes(value: Any, _: Any) -> bytes:
    if type(value) is not str or len(value) % 2 or not _HEX.fullmatch(value):
        raise ValueError(f"{value!r:.40} is not lower-case hex")
    return bytes.fromhex(value)


def _is_tuple(kind: Any) -> bool:
    return get_origin(kind) is tuple


def _tuple_of(kind: Any) -> Callable[[Any, Any], tuple[Any, ...]]:
    item_kind = get_args(kind)[0]
    item = _converter.get_structure_hook(item_kind)
    return lambda value, _: tuple([item(entry, item_kind) for entry in _list(value, None)])


def _has_defaults(kind: Any) -> bool:
    return is_dataclass(kind) and any(field.default is not MISSING for field in fields(kind))


def _without_defaults(kind: Any) -> Callable[[Any, Any], Any]:
    lenient, names = _converter.gen_structure_attrs_fromdict(kind), [f.name for f in fields(kind)]
    return lambda value, _: lenient({name: value[name] for name in names} | value, kind)


_converter = cattrs.Converter(forbid_extra_keys=True, detailed_validation=False)
_converter.register_unstructure_hook(bytes, bytes.hex)
_converter.register_structure_hook(bytes, _bytes)
# By class, because cattrs' own str() and int() would win over a hook chosen by a predicate.
_converter.register_structure_hook(str, _text)
_converter.register_structure_hook(int, _number)
_converter.register_structure_hook(StrEnum, lambda value, kind: kind(value))
_converter.register_structure_hook_factory(_has_defaults, _without_defaults)
_converter.register_structure_hook_factory(_is_tuple, _tuple_of)


def to_document(value: object) -> dict[str, Any]:
    document: dict[str, Any] = _converter.unstructure(value)
    return document


def from_document(document: object, kind: type[T]) -> T:
    try:
        return _converter.structure(document, kind)
    except KeyError as error:
        raise Malformed(f"the field {error} is missing") from None
    except cattrs.ForbiddenExtraKeysError as error:
        raise Malformed(f"the field {min(error.extra_fields)!r:.40} is unknown") from None
    except (ValueError, TypeError, AttributeError) as error:
        raise Malformed(f"a field is of the wrong kind: {ascii(str(error))[1:-1]:.120}") from None


def parse_object(text: str | bytes) -> dict[str, Any]:
    try:
        document = _decoder.decode(text if isinstance(text, str) else text.decode())
    except (ValueError, RecursionError) as error:
        raise Malformed(f"it is not JSON ({error})") from None
    if not isinstance(document, dict):
        raise Malformed("it is not a JSON object")
    return document


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Readers differ on which of two values wins, so a forger could show each its own."""
    document = dict(pairs)
    if len(document) < len(pairs):
        raise ValueError("a key stands twice")
    return document


_decoder = json.JSONDecoder(object_pairs_hook=_without_repeats)
