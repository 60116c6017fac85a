"""A worker's own ledger, from the statements that it holds and the pool's public key."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime

from nbart.audit.checkpoint import Checkpoint, Mark
from nbart.audit.checks.credit_checks import Fault, Flaws
from nbart.audit.files.on_disk import DiskSet, DiskTable
from nbart.audit.files.statements import read_statements
from nbart.audit.homes import Holder
from nbart.audit.ledger_forms import KeySource, Ledger, LedgerTransfer
from nbart.audit.period import Period
from nbart.audit.results import worst
from nbart.audit.totals import Totals
from nbart.audit.trust import Trust
from nbart.crypto.keys import PublicKey
from nbart.errors import CheckFailed, UsageError
from nbart.model.credit import Statement
from nbart.model.names import listed, node_name
from nbart.store import settings


def own_credit(
    holders: Sequence[Holder],
    member: str | None,
    signer: Trust | str | None,
    period: Period,
    earlier: Checkpoint | None,
) -> Ledger:
    """`signer` is the checker's cluster file or the pool's key. None takes the owner's word."""
    keys, source, is_signed = _signers(holders, signer)
    holders = [_named(holder, member, is_signed) for holder in holders]
    books = _Books(is_signed, period, earlier)
    files = [holder for holder in holders if holder.exists]
    for mark in earlier.registers if earlier else ():
        books.settle(mark, [holder for holder in files if holder.name == mark.observer])
    marks = filter(None, [books.enter(holder) for holder in files])
    return Ledger(
        len(books.transfers),
        books.totals.rows(),
        {},
        worst(status for status, _ in books.faults),
        books.transfers,
        tuple(finding for _, finding in books.faults),
        period.since,
        period.until,
        Checkpoint(tuple(dict.fromkeys(marks))),
        after=earlier,
        members=tuple(dict.fromkeys(holder.name for holder in holders)),
        keys=keys,
        key_source=source,
        of_statements=True,
    )


def _signers(
    holders: Sequence[Holder], signer: Trust | str | None
) -> tuple[tuple[str, ...], KeySource, Callable[[Statement], bool]]:
    if isinstance(signer, Trust):
        return signer.observer_keys(), "cluster file", signer.has_signed
    claimed = {holder.pool_key for holder in holders} - {""}
    if signer is None and len(claimed) != 1:
        why = "these homes are in different pools" if claimed else "nothing gives the pool's key"
        raise UsageError(f"{why}. Give --pool-key KEY, which is the driver's in its cluster file.")
    with settings.place("the pool's key"):
        key = PublicKey.parse(claimed.pop() if signer is None else signer.strip())
    source: KeySource = "owner" if signer is None else "given"
    return (str(key),), source, lambda statement: statement.is_signed_by(key.verify_key)


def _named(holder: Holder, member: str | None, is_signed: Callable[[Statement], bool]) -> Holder:
    """A statement names all of its earners, so a file alone may not show whose it is."""
    if member and holder.name and member != holder.name:
        raise UsageError(f"{holder.path} is {holder.name}'s, not {member}'s. Leave out --as.")
    if member and not holder.name and _is_only_an_owner(member, holder):
        raise UsageError(
            f"{member} is an owner, and --as names a worker. Leave it out, and give --by owner."
        )
    if member or holder.name:
        return replace(holder, name=node_name(member or holder.name))
    common: set[str] | None = None
    for line in read_statements(holder.path):
        names = {each.name for each in line.statement.earned.earners} if line.statement else set()
        if line.statement and not (common and common <= names) and is_signed(line.statement):
            common = names if common is None else common & names
    if common is None:
        raise CheckFailed(f"{holder.path} holds no statement that the pool's key has signed.")
    if len(common) != 1:
        could_be = f": each statement names {listed(sorted(common))}" if common else ""
        raise UsageError(f"{holder.path} does not show whose it is{could_be}. Give --as NODE.")
    return replace(holder, name=common.pop())


def _is_only_an_owner(name: str, holder: Holder) -> bool:
    is_owner = False
    for line in read_statements(holder.path):
        for earner in line.statement.earned.earners if line.statement else ():
            if earner.name == name:
                return False
            is_owner |= earner.owner == name
    return is_owner


class _Books:
    def __init__(
        self, is_signed: Callable[[Statement], bool], period: Period, earlier: Checkpoint | None
    ) -> None:
        self._is_signed, self._period, self._earlier = is_signed, period, earlier
        self.totals, self.transfers = Totals(), DiskTable[LedgerTransfer]()
        self.faults: list[Fault] = []
        self._settled = DiskSet()

    def settle(self, mark: Mark, holders: list[Holder]) -> None:
        """Take as paid what an earlier ledger saw, which must still be in one of these files."""
        for holder in holders:
            heads = (line.head for line in read_statements(holder.path))
            if any((head.lines, head.hash) == (mark.line, mark.hash) for head in heads):
                for line in read_statements(holder.path):
                    if (statement := line.statement) and mark.settles(line.head.lines):
                        self._settled.update(
                            [_entry(holder, statement)] * self._is_signed(statement)
                        )
                return
        raise CheckFailed(
            f"the earlier ledger ends at line {mark.line} of {mark.observer}'s statements, and no "
            "file that was given has that line: it is an older copy, or it was edited."
        )

    def enter(self, holder: Holder) -> Mark | None:
        flaws, last, owed = Flaws(holder.path), None, []
        for line in read_statements(holder.path):
            if (statement := line.statement) is None:
                flaws.note(line.head.lines, Flaws.UNREADABLE)
            elif why := self._flaw(holder, statement):
                flaws.note(line.head.lines, why)
            elif self._take(holder, statement):
                last = line.head
            else:
                owed.append(line.head.lines)
        self.faults += flaws.faults()
        if last is None:
            return None
        return Mark(holder.name, last.lines, last.hash, tuple(n for n in owed if n < last.lines))

    def _flaw(self, holder: Holder, statement: Statement) -> str:
        if not self._is_signed(statement):
            return Flaws.UNSIGNED
        own = next((each for each in statement.earned.earners if each.name == holder.name), None)
        if own is None or (holder.own_key and not own.has_key(holder.own_key)):
            return f"another worker's, and not {holder.name}'s"
        return ""

    def _take(self, holder: Holder, statement: Statement) -> bool:
        """Whether it is settled: as a transfer is, by this ledger or an earlier one."""
        earned, time = statement.earned, datetime.fromisoformat(statement.time)
        if (entry := _entry(holder, statement)) in self._settled:
            return True
        if self._period.is_after(time) or (self._earlier and self._period.is_before(time)):
            return False
        self._settled.add(entry)
        if not self._period.is_before(time):
            own = tuple(each for each in earned.earners if each.name == holder.name)
            self.totals.add_credit(replace(statement, earned=replace(earned, earners=own)), True)
            transfer = LedgerTransfer(earned.transfer, time, 0, earned.certificate, True, False, ())
            self.transfers.put(f"{statement.time} {earned.certificate.hex()}", transfer)
        return True


def _entry(holder: Holder, statement: Statement) -> bytes:
    """A worker earns once for each certificate, however many statements it shows for it."""
    return statement.earned.certificate + holder.name.encode()
