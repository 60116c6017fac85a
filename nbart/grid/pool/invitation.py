"""An invitation, and the line of text that it is sent as.

The text has only letters and digits after its prefix, and says how long it is. So whatever a mail
client puts into it or around it can be left out, and a checksum finds any other change.
"""

import base64
import re
import struct
from dataclasses import dataclass, field
from typing import Self

from nbart.crypto.hashes import tagged_hash
from nbart.crypto.keys import PublicKey, SecretKey
from nbart.errors import NewerFormat, UsageError
from nbart.grid.steps import DRIVER
from nbart.model.terms import Member

FORMAT = 1
# The address's length, when it expires, the secret, and the two halves of the pool's key.
_HEAD = struct.Struct(">HQ32s32s32s")
_CHECKSUM_BYTES = 5


@dataclass(frozen=True)
class Invitation:
    pool: Member  # its driver
    expires: int  # in seconds since 1970
    seed: bytes = field(repr=False)

    @property
    def key(self) -> SecretKey:
        """It can do nothing but enrol."""
        return SecretKey(self.seed)

    def reveal(self) -> str:
        pool, address = PublicKey.parse(self.pool.key), str(self.pool.endpoint).encode()
        address = address.removeprefix(b"tcp://")
        raw = _HEAD.pack(len(address), self.expires, self.seed, pool.verify_key, pool.curve_key)
        raw += address
        body = base64.b32encode(raw + _checksum(raw)).decode().rstrip("=").lower()
        return f"nbart{FORMAT}-invitation-{body}"

    @classmethod
    def parse(cls, text: str) -> Self:
        """Errors never quote the text, which is a secret."""
        bare = re.sub(r"[^a-z0-9]", "", text.lower())
        if not (match := re.search(r"nbart([0-9]{1,6})invitation([a-z2-7]*)", bare)):
            raise UsageError(
                f"that is not an invitation, which starts with nbart{FORMAT}-invitation-. "
                "Copy the whole line that the pool's operator sent."
            )
        if int(match[1]) > FORMAT:
            raise NewerFormat.of("the invitation", int(match[1]), FORMAT)
        raw = base64.b32decode((match[2] + "a" * (-len(match[2]) % 8)).upper())
        end = _HEAD.size + int.from_bytes(raw[:2])
        raw, checksum = raw[:end], raw[end : end + _CHECKSUM_BYTES]
        if 5 * len(match[2]) < 8 * (end + _CHECKSUM_BYTES) or checksum != _checksum(raw):
            raise UsageError(
                "the invitation is cut short or mistyped. Copy it again, whole. If it is on "
                "several lines, run `nbart work - --home DIR`, paste it, and press Ctrl-D."
            )
        _, expires, seed, verify_key, curve_key = _HEAD.unpack_from(raw)
        address = raw[_HEAD.size :].decode(errors="replace")
        return cls(Member(DRIVER, address, str(PublicKey(verify_key, curve_key))), expires, seed)


def enrolment_digest(pool_key: str, invitation_key: str) -> bytes:
    """What a worker signs with its lasting key, to show that the key is its own."""
    return tagged_hash("enrol", pool_key, invitation_key)


def _checksum(raw: bytes) -> bytes:
    return tagged_hash("invitation-checksum", raw, length=_CHECKSUM_BYTES)
