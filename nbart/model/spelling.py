"""The fields of lines that have just one spelling: statements of credit, and a register's lines."""

from base64 import urlsafe_b64decode, urlsafe_b64encode

NAME = r"[A-Za-z0-9][A-Za-z0-9._-]{0,199}"
COUNT = r"0|[1-9]\d{0,18}"
TIME = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{6}Z"
# The last character of base64 has spare bits. They must be zero, or bytes had several spellings.
BYTES_32 = r"[A-Za-z0-9_-]{42}[AEIMQUYcgkosw048]"
BYTES_64 = r"[A-Za-z0-9_-]{85}[AQgw]"
KEY_TAG = r"[A-Za-z0-9_-]{8}"


def key_tag(verify_key: bytes) -> bytes:
    """Enough of an Ed25519 key to tell it from the others that have gone by its node's name."""
    return verify_key[:6]


def to_base64(raw: bytes) -> str:
    """In the alphabet for URLs, with no padding."""
    return urlsafe_b64encode(raw).decode().rstrip("=")


def from_base64(text: str) -> bytes:
    return urlsafe_b64decode(text + "==")
