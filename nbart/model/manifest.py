"""The manifest, which is the paper's vector of hashes, and the receipt that it makes possible.

Hashing block i yields its *fingerprint*. The manifest lists only a hash of each fingerprint, so
the fingerprints stay known to those who hold the bytes. Those of the data blocks seed the
receipt key: signing with it proves that one holds the value.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from blake3 import blake3

from nbart.crypto.hashes import DIGEST_BYTES, tagged_hash
from nbart.crypto.signatures import VERIFY_KEY_BYTES, Signer
from nbart.model.limits import MAX_VALUE_BYTES
from nbart.model.shape import Shape

CODEC = "zfec"


@dataclass(frozen=True)
class Manifest:
    value_bytes: int
    codec: str
    block_hashes: tuple[bytes, ...]
    receipt_key: bytes

    @classmethod
    def of(cls, value_bytes: int, fingerprints: Sequence[bytes], data_blocks: int) -> "Manifest":
        hashes = tuple(tagged_hash("block", fingerprint) for fingerprint in fingerprints)
        receipt_key = receipt_signer(fingerprints[:data_blocks]).verify_key
        return cls(value_bytes, CODEC, hashes, receipt_key)

    @cached_property
    def digest(self) -> bytes:
        return tagged_hash(
            "manifest", self.value_bytes, self.codec, self.block_hashes, self.receipt_key
        )

    def fits(self, shape: Shape) -> bool:
        return (
            0 <= self.value_bytes <= MAX_VALUE_BYTES
            and self.codec == CODEC
            and len(self.block_hashes) == shape.producers
            and all(len(block_hash) == DIGEST_BYTES for block_hash in self.block_hashes)
            and len(self.receipt_key) == VERIFY_KEY_BYTES
        )

    def lists(self, block: int, fingerprint: bytes) -> bool:
        """The paper's verifyhash."""
        return self.block_hashes[block] == tagged_hash("block", fingerprint)


def block_hasher(terms_digest: bytes, block: int) -> blake3:
    """Fed a block's bytes, it yields the block's fingerprint."""
    return blake3(key=tagged_hash("block-key", terms_digest, block))


def receipt_signer(data_fingerprints: Sequence[bytes]) -> Signer:
    # Its tag differs from the manifest's hashes: with B = 1 they would publish this seed.
    return Signer(tagged_hash("receipt", data_fingerprints))
