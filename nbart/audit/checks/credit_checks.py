"""Holding statements of credit against verdicts, registers and ledgers."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime
from decimal import Decimal
from typing import TypeAlias

from nbart.audit.checkpoint import Checkpoint, SavedLedger, squeezed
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

_TRANSFERS_NAMED = 8


def misfit_of(result: TransferAudit, trust: Trust) -> str:
    """How a transfer's statement says what its verdict rules out, if it does."""
    if result.statement is None or result.certificate is None:
        return ""
    earned, verdict = result.statement.earned, result.certificate
    for earner in earned.earners:
        if (name := earner.name) not in verdict.certified_producers:
            return f"credits {name}, which {result.transfer} does not certify as a producer"
        keys = (PublicKey.parse(own).verify_key for own in trust.keyring.keys(name))
        if not any(map(earner.has_key, keys)):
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
    """Genuine statements, summed for each earner, with the first word for word."""

    def __init__(self) -> None:
        self.count, self._first = 0, list[Statement]()
        self.calls = Counter[Earner]()
        self.credit: dict[Earner, Decimal] = defaultdict(Decimal)

    def add(self, statement: Statement) -> None:
        self.count += 1
        self._first += [statement] * (self.count <= _TRANSFERS_NAMED)
        for earner in statement.earned.earners:
            self.calls[earner] += statement.earned.calls
            self.credit[earner] = EXACT.add(self.credit[earner], statement.earned.credit)

    def worth(self, earner: Earner) -> str:
        who = f"{earner.name} ({earner.owner})" if earner.owner else earner.name
        calls = counted(self.calls[earner], "call")
        return f"{spelt(self.credit[earner])} credit for {calls} to {who}"

    def __str__(self) -> str:
        names = [each.earned.transfer for each in self._first]
        names += [f"{self.count - len(names)} others"] * (self.count > len(names))
        proof = f'The signed statement of {names[0]} is "{self._first[0].text}"'
        return proof if self.count == 1 else f"They are for {listed(names, len(names))}. {proof}"


def against_cluster(
    paths: Sequence[str], trust: Trust, registers: Registers, ledgers: Sequence[SavedLedger]
) -> Iterator[Fault]:
    """The observer has each statement in its register before a worker gets it."""

    def is_registered(statement: Statement) -> bool:
        listings, text = registers.listings(statement.earned.transfer), statement.text
        return any(each.trusted and each.credit == text for each in listings)

    files = _Files(ledgers)
    lacking: dict[str, _Proof] = defaultdict(_Proof)
    for statement in files.genuine(paths, lambda s: is_registered(s) or trust.has_signed(s)):
        own = [r for r in registers.all if r.observer == statement.observer]
        is_newer = any(statement.line > r.lines and r.has_grown() for r in own)
        if own and not is_newer and not is_registered(statement):
            lacking[statement.observer].add(statement)
    for observer, proof in lacking.items():
        text = (
            f"{observer} signed {counted(proof.count, 'statement')} that its register lacks, so a "
            f"ledger leaves out {listed(map(proof.worth, proof.credit))}. The register was cut or "
            f"rewritten, or is an older copy. {proof}"
        )
        yield Status.TRUNCATED, Finding("unpaid_credit", observer, text)
    yield from files.faults()


def against_key(holders: Sequence[Holder], ledgers: Sequence[SavedLedger]) -> Iterator[Fault]:
    """With no cluster file, the key is the one in the workers' homes, or else the ledgers'."""
    keys = {holder.pool_key for holder in holders} - {""}
    keys = keys or {key for ledger in ledgers for key in ledger.keys}
    if not keys:
        raise UsageError(
            f"nothing says whose key must have signed {holders[0].path}. Give the pool's home or "
            "its cluster file too, or total it with `nbart ledger --pool-key KEY`."
        )
    for ledger in ledgers:
        if ledger.keys and not keys <= set(ledger.keys):
            raise UsageError(f"{ledger.path} is the ledger of another pool than this worker's.")
    signers, files = [PublicKey.parse(key).verify_key for key in keys], _Files(ledgers)
    paths = [holder.path for holder in holders if holder.exists]
    for _ in files.genuine(paths, lambda statement: any(map(statement.is_signed_by, signers))):
        pass
    yield from files.faults()


class _Files:
    """Reads files of statements, and holds what they prove against some ledgers."""

    def __init__(self, ledgers: Sequence[SavedLedger]) -> None:
        self._claims = [_Claim(ledger) for ledger in ledgers]
        self._faults: list[Fault] = []
        self._holders: set[str] = set()  # each is named by every statement in some file

    def genuine(
        self, paths: Iterable[str], is_genuine: Callable[[Statement], bool]
    ) -> Iterator[Statement]:
        """Each once, however many files have it."""
        seen = DiskSet()
        for path in paths:
            common: set[str] | None = None
            for statement in self._genuine_in(path, lambda s: s.text in seen or is_genuine(s)):
                names = {earner.name for earner in statement.earned.earners}
                common = names if common is None else (common & names or common)
                if statement.text not in seen:
                    seen.add(statement.text)
                    for claim in self._claims:
                        claim.add(statement)
                    yield statement
            self._holders |= common or set()

    def _genuine_in(
        self, path: str, is_genuine: Callable[[Statement], bool]
    ) -> Iterator[Statement]:
        flaws = Flaws(path)
        try:
            for line in read_statements(path):
                if line.statement and is_genuine(line.statement):
                    yield line.statement
                elif line.statement:
                    flaws.note(line.head.lines, Flaws.UNSIGNED)
        except UsageError as error:
            text = str(error).removesuffix(".")
            self._faults.append((Status.UNVERIFIED, Finding("unreadable", None, text)))
        self._faults += flaws.faults()

    def faults(self) -> Iterator[Fault]:
        yield from self._faults
        yield from (fault for claim in self._claims for fault in claim.faults(self._holders))


class _Claim:
    """What statements prove for the stretch that one ledger covers."""

    def __init__(self, ledger: SavedLedger) -> None:
        if any(mark.observer in ledger.members for mark in ledger.checkpoint.registers):
            raise UsageError(f"{ledger.path} is a worker's own total. Give the operator's ledger.")
        self._ledger, self._due, self._left_out = ledger, _Proof(), _Proof()
        self._was_earlier = _seen_by(ledger.after or Checkpoint())
        self._was_seen = _seen_by(ledger.checkpoint)

    def add(self, statement: Statement) -> None:
        ledger, time = self._ledger, datetime.fromisoformat(statement.time)
        is_listed = ledger.transfers.get(statement.earned.certificate)
        if is_listed or not (self._was_earlier(statement) or ledger.period.excludes(time)):
            self._due.add(statement)
            if not (is_listed and self._was_seen(statement)):
                self._left_out.add(statement)

    def faults(self, holders: set[str]) -> Iterator[Fault]:
        due, ledger = self._due, self._ledger
        holders = holders.intersection(ledger.members) or holders
        is_by_owner = any("node" not in row for row in ledger.rows)
        groups: dict[str, list[Earner]] = defaultdict(list)
        for earner in (earner for earner in due.credit if earner.name in holders):
            groups[(earner.owner if is_by_owner else "") or earner.name].append(earner)
        for name, earners in groups.items():
            column = "owner" if is_by_owner else "node"
            rows = [row for row in ledger.rows if row.get(column) == squeezed(name)]
            if is_by_owner:  # without their spaces, two owners' names may be the same
                rows = [row for row in rows if any(_has_node(row, each.name) for each in earners)]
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


def _seen_by(checkpoint: Checkpoint) -> Callable[[Statement], bool]:
    credited = set(checkpoint.credited)
    return lambda statement: (
        statement.earned.certificate in credited
        or any(
            mark.observer == statement.observer and statement.line <= mark.line
            for mark in checkpoint.registers
        )
    )


def _has_node(row: dict[str, object], node: str) -> bool:
    nodes = row.get("nodes")
    return not isinstance(nodes, list) or node in nodes


def _number(row: dict[str, object], key: str) -> float:
    value = row.get(key)
    return value if isinstance(value, int | float) and 0 <= value < 1e60 else 0
