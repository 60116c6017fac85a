"""Ed25519 signatures on tagged hashes."""

from functools import lru_cache

from nacl.bindings import crypto_sign, crypto_sign_open, crypto_sign_seed_keypair
from nacl.exceptions import BadSignatureError

SIGNATURE_BYTES = 64
VERIFY_KEY_BYTES = 32


class Signer:
    """The secret half of an Ed25519 key. The same digest always gets the same signature."""

    def __init__(self, seed: bytes) -> None:
        self.verify_key, self._secret = crypto_sign_seed_keypair(seed)

    def sign(self, digest: bytes) -> bytes:
        return crypto_sign(digest, self._secret)[:SIGNATURE_BYTES]


def verify(verify_key: bytes, digest: bytes, signature: bytes) -> bool:
    if len(signature) != SIGNATURE_BYTES or len(verify_key) != VERIFY_KEY_BYTES:
        return False
    return _verify(verify_key, digest, signature)


# A summary reaches the observer in every consumer's every report, and is checked only once.
@lru_cache(maxsize=8192)
def _verify(verify_key: bytes, digest: bytes, signature: bytes) -> bool:
    try:
        crypto_sign_open(signature + digest, verify_key)
    except BadSignatureError:
        return False
    return True
