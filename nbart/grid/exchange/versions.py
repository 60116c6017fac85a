"""A driver and a worker of different releases: which of the two must upgrade."""

import re

from nbart.grid.exchange.codec import VERSION


def mismatch(driver: str, worker: str) -> str:
    """A call's pickle names nbart's own code, so both need the same release of it.

    Releases 1 and 2 do not say which they are.
    """
    behind, ahead = ("worker", driver) if _order(worker) < _order(driver) else ("driver", worker)
    return (
        f"the driver has nbart {driver or '2.0.0 or earlier'}, and the worker has "
        f"{worker or '2.0.0 or earlier'}. The {behind} must upgrade to {ahead}."
    )


def other_messages(driver: int = VERSION, worker: int = VERSION) -> str:
    return (
        f"the driver speaks version {driver} of the grid's messages, and the worker speaks "
        f"{worker}. The {'worker' if worker < driver else 'driver'} must upgrade nbart."
    )


def _order(release: str) -> list[int]:
    return [int(number) for number in re.findall(r"[0-9]{1,9}", release)]
