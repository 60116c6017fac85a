"""Tagged BLAKE3 over a fixed byte layout. Everything that nbart signs is such a hash."""

from collections.abc import Iterable
from functools import cache, lru_cache
from typing import TypeAlias

from blake3 import blake3

DIGEST_BYTES = 32
_DIGEST_SIZE = DIGEST_BYTES.to_bytes(8)

Field: TypeAlias = "bytes | str | int | Iterable[Field]"


def tagged_hash(tag: str, *fields: Field, length: int = DIGEST_BYTES) -> bytes:
    """Hash the fields under a purpose tag, so that a hash made for one use serves no other."""
    return blake3(_laid_out_tag(tag) + _laid_out(fields)).digest(length)


class _LaidOut(bytes):
    pass


def lay_out(*fields: Field) -> bytes:
    """One field that stands for these, for those that go into many hashes."""
    return _LaidOut(_laid_out(fields))


def _laid_out(fields: Iterable[Field]) -> bytes:
    """A number is 8 bytes, big-endian. Bytes, text and lists follow their length as a number."""
    parts: list[bytes] = []
    for field in fields:
        if type(field) is bytes:
            size = len(field)
            parts += (_DIGEST_SIZE if size == DIGEST_BYTES else size.to_bytes(8)), field
        elif isinstance(field, str):
            parts.append(_laid_out_text(field))
        elif isinstance(field, _LaidOut):
            parts.append(field)
        elif isinstance(field, int):
            parts.append(field.to_bytes(8))
        else:
            items = list(field)
            parts.append(len(items).to_bytes(8) + _laid_out(items))
    return b"".join(parts)


@cache
def _laid_out_tag(tag: str) -> bytes:
    return _laid_out_text(f"nbart/1/{tag}")


@lru_cache(maxsize=4096)  # names, over and over
def _laid_out_text(text: str) -> bytes:
    return _laid_out([text.encode()])


def xor(left: bytes, right: bytes) -> bytes:
    return (int.from_bytes(left) ^ int.from_bytes(right)).to_bytes(len(left))
