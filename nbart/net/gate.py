"""A say over a node's dials, for an owner that must know whose handshake killed the process."""

from typing import Protocol


class DialGate(Protocol):
    """Called on the node's loop, with a peer's CURVE key. It has no say over who dials in."""

    def may_dial(self, peer: bytes) -> bool:
        """Asked before each attempt. After a no, it is asked again several times a second."""

    def handshake_starts(self, peer: bytes) -> None:
        """Follows a yes at once. Nothing is sent to the peer until this has returned."""

    def handshake_ended(self, peer: bytes, succeeded: bool) -> None:
        """Follows each start once, within seconds, also if the peer could not be reached."""
