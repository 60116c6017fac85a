"""The process's limit on open files, whose usual 1,024 strangers or many peers would exhaust."""

import resource
from contextlib import suppress

_PER_PEER = 8  # a socket, its monitor's two, and two connections with their duplicates
_PER_TRANSFER = 2  # a producer's value and its parity block
_SPARE = 2048  # the host's own, and a burst of strangers' connections


def make_room_for(peers: int, transfers: int) -> None:
    """Raise the soft limit if it is too low, as far as the hard one allows."""
    needed = _SPARE + _PER_PEER * peers + _PER_TRANSFER * transfers
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft != resource.RLIM_INFINITY and soft < needed:
        wanted = 2 * needed if hard == resource.RLIM_INFINITY else min(2 * needed, hard)
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
