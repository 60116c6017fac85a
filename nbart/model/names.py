"""Names of nodes and transfers, and how lists of them read in a sentence."""

import re
from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple

from nbart.errors import UsageError
from nbart.model.limits import MAX_NODE_NAME_CHARS, MAX_TRANSFER_NAME_CHARS

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]*")


class Role(StrEnum):
    PRODUCER = "producer"
    CONSUMER = "consumer"
    OBSERVER = "observer"


class Party(NamedTuple):
    """One node in one role."""

    role: Role
    node: str


def node_name(name: object) -> str:
    return _checked(name, "node", MAX_NODE_NAME_CHARS)


def transfer_name(name: object) -> str:
    return _checked(name, "transfer", MAX_TRANSFER_NAME_CHARS)


def _checked(name: object, kind: str, max_chars: int) -> str:
    """A name becomes a folder, a table cell and part of a page, so it holds nothing special."""
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise UsageError(
            f"{name!r:.80} cannot name a {kind}. Use ASCII letters, digits, '.', '_' and '-', "
            "and start with a letter or a digit."
        )
    if len(name) > max_chars:
        raise UsageError(
            f"the {kind} name {name[:20]}... has {len(name)} characters. The limit is {max_chars}."
        )
    return name


def listed(names: Iterable[str], most: int = 8) -> str:
    """`c0`, `c0 and c1`, `c0, c1 and c2`, or the first few and how many others."""
    words = list(names)
    if len(words) > most:
        words[most - 1 :] = [f"{len(words) - most + 1} others"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def to_mask(order: tuple[str, ...], names: Iterable[str]) -> int:
    """A set of names as a bitmask over their places in `order`."""
    chosen = set(names)
    return sum(1 << k for k, name in enumerate(order) if name in chosen)


def from_mask(order: tuple[str, ...], mask: int) -> tuple[str, ...]:
    return tuple(name for k, name in enumerate(order) if mask >> k & 1)
