"""Holding statements of credit against verdicts, registers and ledgers."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime
from decimal import Decimal
from typing import TypeAlias

from nbart.audit.checkpoint import SavedLedger, squeezed
from nbart.audit.files.on_disk import DiskSet
from nbart.audit.files.registers import Registers
from nbart.audit.files.statements import read_statements
from nbart.audit.homes import Holder
from nbart.audit.results import Finding, Status, TransferAudit
from nbart.audit.trust import Trust
from nbart.crypto.keys import PublicKey
from nbart.errors import UsageError
from nbart.model.credit import EXACT, Earner, Statement, spelt
from nbart.model.names import counted, listed

Fault: TypeAlias = tuple[Status, Finding]

_STATEMENTS_SHOWN = 3


def misfit_of(result: TransferAudit, trust: Trust) -> str:
    """How a transfer's statement says what its verdict rules out, if it does."""
    if result.statement is None or result.certificate is None:
        return ""
    earned, verdict = result.statement.earned, result.certificate
    for name, key, _ in earned.earners:
        if name not in verdict.certified_producers:
            return f"credits {name}, which {result.transfer} does not certify as a producer"
        if all(key != PublicKey.parse(own).verify_key for own in trust.keyring.keys(name)):
            return f"credits {name} under a key that is not its own"
    if not earned.unchecked and not verdict.terms.faulty_producers:
        return f"says that {result.transfer} was checked, and its terms tolerate no liar"
    return ""


class Flaws:
    """The lines of one file of statements that are left out, with one finding for each reason."""

    UNREADABLE = "no statement"
    UNSIGNED = "not signed by the pool's key, so changed or another pool's"

    def __init__(self, path: str) -> None:
        self._path, self._counts, self._first = path, Counter[str](), dict[str, int]()

    def note(self, line: int, why: str) -> None:
        self._counts[why] += 1
        self._first.setdefault(why, line)

    def faults(self) -> Iterator[Fault]:
        for why, count in self._counts.items():
            first = self._first[why]
            lines = f"line {first}" if count == 1 else f"{count} lines, from line {first}"
            text = f"left out of {self._path}, as {why}: {lines}"
            # A crash may tear a line, which then claims nothing.
            status = Status.COMPLETE if why == self.UNREADABLE else Status.UNVERIFIED
            yield status, Finding("bad_statement", None, text)


class _Proof:
    """Genuine statements, summed for each earner, with the first few word for word."""

    def __init__(self) -> None:
        self.count, self.shown = 0, list[Statement]()
        self.calls = Counter[Earner]()
        self.credit: dict[Earner, Decimal] = defaultdict(Decimal)

    def add(self, statement: Statement) -> None:
        self.count += 1
        self.shown += [statement] * (self.count <= _STATEMENTS_SHOWN)
        for earner in statement.earned.earners:
            self.calls[earner] += statement.earned.calls
            self.credit[earner] = EXACT.add(self.credit[earner], statement.earned.credit)

    def worth(self, earner: Earner) -> str:
        who = f"{earner.name} ({earner.owner})" if earner.owner else earner.name
        calls = counted(self.calls[earner], "call")
        return f"{spelt(self.credit[earner])} credit for {calls} to {who}"

    def __str__(self) -> str:
        which = "The proof" if self.count == len(self.shown) else f"The first {len(self.shown)}"
        return f"{which}: " + " and ".join(f'"{each.text}"' for each in self.shown)


def against_cluster(
    paths: Sequence[str], trust: Trust, registers: Registers, ledgers: Sequence[SavedLedger]
) -> Iterator[Fault]:
    """The observer has each statement in its register before a worker gets it."""

    def is_registered(statement: Statement) -> bool:
        listings, text = registers.listings(statement.earned.transfer), statement.text
        return any(each.trusted and each.credit == text for each in listings)

    faults = list[Fault]()
    claims = [_Claim(ledger) for ledger in ledgers]
    lacking: dict[str, _Proof] = defaultdict(_Proof)
    for statement in _genuine(paths, lambda s: is_registered(s) or trust.has_signed(s), faults):
        for claim in claims:
            claim.add(statement)
        own = [r for r in registers.all if r.observer == statement.observer]
        is_newer = any(statement.line > r.lines and r.has_grown() for r in own)
        if own and not is_newer and not is_registered(statement):
            lacking[statement.observer].add(statement)
    yield from faults
    for observer, proof in lacking.items():
        text = (
            f"{observer} signed {counted(proof.count, 'statement')} that its register lacks, so a "
            f"ledger leaves out {listed(map(proof.worth, proof.credit))}. The register was cut or "
            f"rewritten, or is an older copy. {proof}"
        )
        yield Status.TRUNCATED, Finding("unpaid_credit", observer, text)
    yield from (fault for claim in claims for fault in claim.faults())


def against_key(holder: Holder, ledgers: Sequence[SavedLedger]) -> Iterator[Fault]:
    """With no cluster file, the key is the one in the worker's home, or else the ledgers'."""
    keys = [holder.pool_key] if holder.pool_key else [k for each in ledgers for k in each.keys]
    if not keys:
        raise UsageError(
            f"nothing says whose key must have signed {holder.path}. Give the pool's home or its "
            "cluster file too, or total it with `nbart ledger --pool-key KEY`."
        )
    for ledger in ledgers:
        if ledger.keys and set(keys).isdisjoint(ledger.keys):
            raise UsageError(f"{ledger.path} is another pool's ledger than {holder.path}'s.")
    signers = [PublicKey.parse(key).verify_key for key in keys]
    faults, claims = list[Fault](), [_Claim(ledger) for ledger in ledgers]
    paths = [holder.path] * holder.exists
    for statement in _genuine(paths, lambda s: any(map(s.is_signed_by, signers)), faults):
        for claim in claims:
            claim.add(statement)
    yield from faults
    yield from (fault for claim in claims for fault in claim.faults())


def _genuine(
    paths: Iterable[str], is_genuine: Callable[[Statement], bool], faults: list[Fault]
) -> Iterator[Statement]:
    """Each once. What is wrong with the other lines is added to `faults`."""
    seen = DiskSet()
    for path in paths:
        flaws = Flaws(path)
        try:
            for line in read_statements(path):
                if (statement := line.statement) is None:
                    flaws.note(line.head.lines, Flaws.UNREADABLE)
                elif statement.text in seen:
                    continue
                elif is_genuine(statement):
                    seen.add(statement.text)
                    yield statement
                else:
                    flaws.note(line.head.lines, Flaws.UNSIGNED)
        except UsageError as error:
            text = str(error).removesuffix(".")
            faults.append((Status.UNVERIFIED, Finding("unreadable", None, text)))
        faults += [fault for fault in flaws.faults() if fault[0] is not Status.COMPLETE]


class _Claim:
    """What statements prove for the stretch that one ledger covers."""

    def __init__(self, ledger: SavedLedger) -> None:
        self._ledger, self._due, self._left_out = ledger, _Proof(), _Proof()
        self._credited = set(ledger.after.credited if ledger.after else ())

    def add(self, statement: Statement) -> None:
        ledger, digest = self._ledger, statement.earned.certificate
        if ledger.transfers.get(digest):
            return self._due.add(statement)
        marks = ledger.after.registers if ledger.after else ()
        was_earlier = digest in self._credited or any(
            mark.observer == statement.observer and statement.line <= mark.line for mark in marks
        )
        if not was_earlier and not ledger.period.excludes(datetime.fromisoformat(statement.time)):
            self._due.add(statement)
            self._left_out.add(statement)

    def faults(self) -> Iterator[Fault]:
        due, ledger = self._due, self._ledger
        is_by_owner = any("node" not in row for row in ledger.rows)
        groups: dict[str, list[Earner]] = defaultdict(list)
        for earner in due.credit:
            groups[(earner.owner if is_by_owner else "") or earner.name].append(earner)
        for name, earners in groups.items():
            column = "owner" if is_by_owner else "node"
            rows = [row for row in ledger.rows if row.get(column) == squeezed(name)]
            calls, credit = (sum(_number(row, key) for row in rows) for key in ("calls", "credit"))
            proven = float(sum(due.credit[earner] for earner in earners))
            # A ledger's numbers have been through floating point.
            if proven > credit * (1 + 1e-12) or sum(map(due.calls.__getitem__, earners)) > calls:
                yield Status.TRUNCATED, self._finding(name, earners, int(calls), credit)

    def _finding(self, name: str, earners: list[Earner], calls: int, credit: float) -> Finding:
        left_out = self._left_out
        text = (
            f"{self._ledger.path} gives {name} {credit:.15g} credit for {counted(calls, 'call')}, "
            f"and signed statements give {listed(map(self._due.worth, earners))}. "
        )
        if left_out.count:
            text += (
                f"It leaves out {counted(left_out.count, 'statement')}, which a later ledger must "
                f"count if this one was made before them. {left_out}"
            )
        else:
            text += f"It lists each of their transfers, so its sum is wrong. {self._due}"
        return Finding("unpaid_credit", None, text)


def _number(row: dict[str, object], key: str) -> float:
    value = row.get(key)
    return value if isinstance(value, int | float) and 0 <= value < 1e60 else 0
