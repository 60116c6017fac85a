"""How the lines of a log and of a register are chained: each ends in a hash of all up to there."""

from typing import NamedTuple

from nbart.crypto.hashes import DIGEST_BYTES, tagged_hash
from nbart.errors import Malformed
from nbart.model.certificate import LogHead

EMPTY = LogHead(0, bytes(DIGEST_BYTES))
HASH_KEY = b',"hash":"'


class Chain(NamedTuple):
    tag: str  # of its hashes, so that no line of one kind of file passes in another
    noun: str

    def after(self, before: LogHead, body: bytes) -> LogHead:
        return LogHead(before.lines + 1, tagged_hash(self.tag, before.hash, body))

    def link(self, before: LogHead, body: bytes) -> tuple[bytes, LogHead]:
        """End a JSON object with its hash. Returns it, without a line end, and the new head."""
        head = self.after(before, body)
        return body + ending(head), head

    def check(self, before: LogHead, line: bytes, number: int) -> LogHead:
        """The head after a line that says it has this number. Raises Malformed."""
        check_number(before, number)
        linked, head = self.link(before, line[: line.rfind(HASH_KEY)])
        if line != linked:
            raise self.mismatch()
        return head

    def mismatch(self) -> Malformed:
        why = f"it was changed, or belongs to another {self.noun}"
        return Malformed(f"its hash does not match: {why}")


def check_number(before: LogHead, number: int) -> None:
    if number != before.lines + 1:
        raise Malformed(f"it says it is line {number}: lines were dropped, added or moved")


def ending(head: LogHead) -> bytes:
    """The last bytes of the line that has brought a chain to this head."""
    return HASH_KEY + head.hash.hex().encode() + b'"}'
