"""A grid that was given no folder for its logs keeps only the latest, and adds up the rest."""

from collections import deque
from collections.abc import Callable, Container, Mapping
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from shutil import rmtree
from typing import TYPE_CHECKING, NamedTuple

from nbart.grid.steps import DRIVER
from nbart.model.certificate import Certificate
from nbart.model.credit import Statement
from nbart.node.node import Node

if TYPE_CHECKING:
    from nbart.audit import Ledger, LedgerTransfer
    from nbart.audit.totals import Totals

PRUNE_EVERY = 256  # transfers
MAX_LISTED = 100_000  # transfers that its ledger lists one by one. The totals are of all.


class _Closed(NamedTuple):
    certificate: Certificate
    standby: tuple[str, ...]
    value_bytes: int
    at: datetime


class TemporaryLogs:
    """It belongs to the engine's loop. `in_background` runs a job on another thread.

    The driver has judged each transfer itself, so it need not replay a log before it removes it.
    """

    def __init__(self, node: Node, in_background: Callable[[Callable[[], object]], None]) -> None:
        self._node, self._folder, self._in_background = node, node._folder.path, in_background
        self.pruned = False  # a ledger of what is on the disk is no longer whole
        self._totals: Totals | None = None
        self._listed: deque[LedgerTransfer] = deque(maxlen=MAX_LISTED)
        self._counted = 0
        self._uncounted: list[_Closed | Statement] = []
        self._registered: list[str] = []  # the closed transfers that the register still has
        self._unregistered: list[str] = []  # those of which only the folders are left

    def closed(self, certificate: Certificate, standby: tuple[str, ...], value_bytes: int) -> None:
        self._uncounted.append(_Closed(certificate, standby, value_bytes, datetime.now(UTC)))
        self._registered.append(certificate.transfer)

    def credited(self, statement: Statement) -> None:
        self._uncounted.append(statement)

    def look(self, awaiting_credit: Container[str]) -> None:
        """A folder stays until the next pruning: a late member may ask for its certificate."""
        if len(self._registered) < PRUNE_EVERY:
            return
        self.pruned = True
        self._count()
        self._in_background(partial(_remove, self._folder, self._unregistered))
        self._unregistered = [it for it in self._registered if it not in awaiting_credit]
        self._registered = [it for it in self._registered if it in awaiting_credit]
        self._node._unregister(tuple(self._unregistered))

    def _count(self) -> "Totals":
        # Most grids end before they need these, and should start quickly.
        from nbart.audit import LedgerTransfer
        from nbart.audit.totals import Totals

        totals = self._totals = self._totals or Totals()
        for it in self._uncounted:
            if isinstance(it, Statement):
                totals.add_credit(it)
                continue
            certificate, standby, value_bytes, at = it
            totals.add_verdict(certificate, standby, value_bytes)
            facts = certificate.transfer, at, value_bytes, certificate.digest
            self._listed.append(LedgerTransfer(*facts, True, False, ()))
            self._counted += 1
        self._uncounted.clear()
        return totals

    def ledger(self, owners: Mapping[str, str]) -> "Ledger":
        from nbart.audit import Ledger, Status

        rows = self._count().rows(owners)
        listed, key = tuple(self._listed), self._node.member.key
        return Ledger(
            self._counted, rows, {}, Status.COMPLETE, listed, keys=(key,), observers=(DRIVER,)
        )


def _remove(folder: Path, transfers: list[str]) -> None:
    for transfer in transfers:
        rmtree(folder / transfer, ignore_errors=True)
