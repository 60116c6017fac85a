"""A node's two key pairs, one to sign and one for CURVE, and how they are written down."""

import base64
import re
import secrets
from dataclasses import dataclass
from functools import lru_cache
from typing import NoReturn, Self

from nacl.bindings import crypto_core_ed25519_is_valid_point, crypto_scalarmult_base

from nbart.crypto import signatures
from nbart.crypto.hashes import Field, tagged_hash
from nbart.errors import NewerFormat, UsageError

KEY_FORMAT = 1
_CHECKSUM_BYTES = 3


@dataclass(frozen=True)
class PublicKey:
    verify_key: bytes
    curve_key: bytes

    def __str__(self) -> str:
        return _spell("public", self.verify_key + self.curve_key)

    def verify(self, digest: bytes, signature: bytes) -> bool:
        return signatures.verify(self.verify_key, digest, signature)

    @staticmethod
    @lru_cache(maxsize=4096)
    def parse(text: str) -> "PublicKey":
        raw = _read("public", text, 64)
        # libsodium's verify key accepts small-order points, under which anything is signed.
        if not crypto_core_ed25519_is_valid_point(raw[:32]):
            raise UsageError("the key is not a usable Ed25519 key. Make one with `nbart keygen`.")
        return PublicKey(raw[:32], raw[32:])


class SecretKey:
    """One seed, from which both of a node's key pairs derive."""

    def __init__(self, seed: bytes) -> None:
        self._seed = seed
        self._signer = signatures.Signer(tagged_hash("signing-key", seed))
        self.curve_secret = tagged_hash("curve-key", seed)
        self.public = PublicKey(self._signer.verify_key, crypto_scalarmult_base(self.curve_secret))

    @classmethod
    def generate(cls) -> Self:
        return cls(secrets.token_bytes(32))

    @classmethod
    def parse(cls, text: str) -> Self:
        return cls(_read("secret", text, 32))

    def reveal(self) -> str:
        return _spell("secret", self._seed)

    def sign(self, digest: bytes) -> bytes:
        return self._signer.sign(digest)

    def derive(self, tag: str, *fields: Field, length: int) -> bytes:
        """Bytes that only this key's holder can compute, and can always compute again."""
        return tagged_hash(tag, self._seed, *fields, length=length)

    def __reduce__(self) -> NoReturn:
        raise UsageError("a secret key never leaves its node. Send the node's `member` instead.")


def _checksum(kind: str, raw: bytes) -> bytes:
    return tagged_hash("key-checksum", kind, raw, length=_CHECKSUM_BYTES)


def _spell(kind: str, raw: bytes) -> str:
    body = base64.urlsafe_b64encode(raw + _checksum(kind, raw)).decode().rstrip("=")
    return f"nbart{KEY_FORMAT}-{kind}-{body}"


def _read(kind: str, text: str, length: int) -> bytes:
    """Errors never quote the text, which may be a secret."""
    match = re.fullmatch(r"nbart(\d{1,6})-(public|secret)-(.*)", "".join(text.split()))
    if not match:
        raise UsageError(f"the key should start with nbart{KEY_FORMAT}-{kind}-.")
    if int(match[1]) > KEY_FORMAT:
        raise NewerFormat.of("the key", int(match[1]), KEY_FORMAT)
    if match[2] != kind:
        raise UsageError(f"the key is a {match[2]} key, and a {kind} one belongs here.")
    try:
        raw = base64.urlsafe_b64decode(match[3] + "==")[:length]
    except ValueError:
        raw = b""
    if len(raw) != length or _spell(kind, raw) != match[0]:
        raise UsageError("the key is cut short or mistyped. Copy it again, whole.")
    return raw
