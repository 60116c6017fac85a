"""The record of a dispute, and a home's table of them."""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass

from nbart.grid.home.home import Home

MAX_DISPUTES = 1000


@dataclass(frozen=True)
class Dispute:
    """Replicas of one call have returned different results."""

    function: str
    arguments: str  # in a short form
    outvoted: tuple[str, ...]  # workers. There are none if no result was agreed.
    domains: tuple[str, ...]  # of the outvoted, or of all the workers if none was
    machines: tuple[str, ...]  # likewise, by the workers' own word
    workers: tuple[str, ...]  # all whose results were compared
    difference: str
    time: float  # in seconds since 1970


def save(home: Home, disputes: Iterable[Dispute]) -> None:
    """Each sort has a bound of its own, so that one function that is not deterministic cannot
    push out the record of a faulty machine."""
    for dispute in disputes:
        row = bool(dispute.outvoted), json.dumps(asdict(dispute))
        home.query("INSERT INTO disputes (outvoted, record) VALUES (?, ?)", *row)
    for outvoted in (False, True):
        home.query(
            "DELETE FROM disputes WHERE number IN (SELECT number FROM disputes WHERE outvoted = ? "
            "ORDER BY number DESC LIMIT -1 OFFSET ?)",
            *(outvoted, MAX_DISPUTES),
        )


def load(home: Home) -> list[Dispute]:
    """The oldest first."""
    rows = home.query("SELECT record FROM disputes ORDER BY number")
    return [_dispute_of(record) for (record,) in rows]


def _dispute_of(record: str) -> Dispute:
    found = json.loads(record)
    found |= {name: tuple(it) for name, it in found.items() if isinstance(it, list)}
    return Dispute(**found)
