"""Checking a log's entries against a machine, which leaves the machine where the log ends."""

from collections.abc import Iterable

from nbart.errors import CheckFailed
from nbart.model.names import Party
from nbart.model.records import Certified, LogSigned, Record
from nbart.protocol.machine import Machine
from nbart.protocol.replay import Replay
from nbart.store.log import BadLine, Entry, head_statement


class Recovery:
    def __init__(self, machine: Machine) -> None:
        self.machine = machine
        self.last: Entry | None = None
        self._replay = Replay(machine)

    @property
    def signed(self) -> bool:
        """Whether the log has ended as a finished log must."""
        return self.last is not None and isinstance(self.last.record, LogSigned)

    @property
    def due(self) -> Iterable[Record]:
        """What the last step had still to log when the log ended."""
        return self._replay.due

    def feed(self, entry: Entry) -> None:
        """Raises BadLine unless the entry follows from those before it."""
        try:
            self._check(entry)
        except CheckFailed as error:
            raise BadLine(entry.head.lines, str(error)) from None
        self.last = entry

    def _check(self, entry: Entry) -> None:
        machine, record = self.machine, entry.record
        roster, party = machine.roster, Party(machine.role, machine.node)
        if (entry.transfer, entry.party) != (roster.transfer, party):
            raise CheckFailed("it belongs to another transfer, node or role")
        if self.signed:
            raise CheckFailed("it comes after the signature that ends the log")
        if isinstance(record, Certified) and record.certificate.log != entry.before:
            raise CheckFailed("its certificate was signed over other lines than those before it")
        if not isinstance(record, LogSigned):
            self._replay.feed(record)
        elif not machine.closed:
            raise CheckFailed("it ends the log before the transfer has closed")
        elif not roster.keys[party.node].verify(
            head_statement(roster, party, entry.before, entry.time), record.signature
        ):
            raise CheckFailed(f"{party.node} did not sign the lines before it")
