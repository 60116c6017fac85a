"""What each signature says. Each covers a purpose tag and the terms, so none can be replayed."""

from nbart.crypto.hashes import tagged_hash
from nbart.model.terms import Roster


def summary(roster: Roster, manifest_digest: bytes) -> bytes:
    """A producer: this is the manifest of the value that I computed."""
    return tagged_hash("summary", roster.digest, manifest_digest)


def seal(roster: Roster, manifest_digest: bytes, consumer: str) -> bytes:
    """A producer: this consumer took all of my block."""
    return tagged_hash("seal", roster.digest, manifest_digest, roster.keys[consumer].verify_key)


def receipt(roster: Roster, manifest_digest: bytes, consumer: str) -> bytes:
    """The receipt key: this consumer holds the value."""
    consumer_key = roster.keys[consumer].verify_key
    return tagged_hash("consumed", roster.digest, manifest_digest, consumer_key)


def report(roster: Roster, report_digest: bytes) -> bytes:
    """A consumer: this is what I hold."""
    return tagged_hash("reported", roster.digest, report_digest)


def acknowledgement(roster: Roster, report_digest: bytes) -> bytes:
    """The observer: what this report says is in my log."""
    return tagged_hash("acknowledged", roster.digest, report_digest)


def alarm(roster: Roster, consumer: str) -> bytes:
    """A consumer: more than F_P producers contradict every manifest."""
    return tagged_hash("alarm", roster.digest, consumer)
