"""A worker may pull only what the driver has told it to pull, and a ticket shows that.

To know the digest is not enough. Where a call has few possible results, a worker that is still to
vote could otherwise ask for each of them, and see which one comes.
"""

import hmac
import secrets

from nbart.crypto.hashes import tagged_hash


class Tickets:
    """The driver's. Each source is told one secret for each worker that may pull from it."""

    def __init__(self) -> None:
        self._seed = secrets.token_bytes(32)

    def secret(self, source: str, puller: str) -> bytes:
        return tagged_hash("copy-secret", self._seed, source, puller)

    def issue(self, source: str, puller: str, value: str) -> bytes:
        return _ticket(self.secret(source, puller), value)


def is_valid(ticket: bytes, secret: bytes, value: str) -> bool:
    return hmac.compare_digest(ticket, _ticket(secret, value))


def _ticket(secret: bytes, value: str) -> bytes:
    return tagged_hash("copy-ticket", secret, value)
