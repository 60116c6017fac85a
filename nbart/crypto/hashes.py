"""Tagged BLAKE3 over a fixed byte layout. Everything that nbart signs is such a hash."""

from collections.abc import Iterable
from typing import TypeAlias

from blake3 import blake3

DIGEST_BYTES = 32

Field: TypeAlias = "bytes | str | int | Iterable[Field]"


def tagged_hash(tag: str, *fields: Field, length: int = DIGEST_BYTES) -> bytes:
    """Hash the fields under a purpose tag, so that a hash made for one use serves no other."""
    parts: list[bytes] = []
    _lay_out((f"nbart/1/{tag}", *fields), parts)
    return blake3(b"".join(parts)).digest(length)


def _lay_out(fields: Iterable[Field], parts: list[bytes]) -> None:
    """A number is 8 bytes, big-endian. Bytes, text and lists follow their length as a number."""
    for field in fields:
        if isinstance(field, str):
            field = field.encode()
        if isinstance(field, bytes):
            parts += len(field).to_bytes(8), field
        elif isinstance(field, int):
            parts.append(field.to_bytes(8))
        else:
            items = list(field)
            parts.append(len(items).to_bytes(8))
            _lay_out(items, parts)


def xor(left: bytes, right: bytes) -> bytes:
    return (int.from_bytes(left) ^ int.from_bytes(right)).to_bytes(len(left))
