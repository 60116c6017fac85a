"""Reading observers' registers: what each says was opened and closed, as far as it holds up.

A register is signed up to its last closing line under a trusted key. Anyone could have written the
lines after that, and could have put the file in a folder of any name. So those lines may show that
a transfer is open, and may raise a finding, but they never settle one or date one.
"""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, islice, takewhile
from pathlib import Path
from typing import NamedTuple

from nbart.audit.checkpoint import Checkpoint, Mark
from nbart.audit.files.log_files import open_log, whole_lines
from nbart.audit.files.on_disk import DiskSet, DiskTable
from nbart.audit.results import Finding, Status
from nbart.audit.trust import Trust
from nbart.crypto.keys import PublicKey
from nbart.errors import CheckFailed, Malformed, UsageError
from nbart.model.certificate import LogHead
from nbart.model.credit import Statement, parse_statement
from nbart.store import write_ahead_records
from nbart.store.chain import EMPTY
from nbart.store.log import BadLine, LineSplitter
from nbart.store.pruned import PRUNED_FILE
from nbart.store.register import signed_at
from nbart.store.register_lines import Event, Line, node_in, parse

_TAG_BYTES = 8  # of each line's hash, which is enough to tell a copy from another register
_LOGS_LOOKED_FOR = 16


class RegisterFile(NamedTuple):
    path: str
    owner: str | None  # the node in whose folder it was found
    beside: bool = False  # it was not given: it lies beside a transfer's folder that was


@dataclass(slots=True)
class Listed:
    """One use of a transfer's name, as a register has it."""

    observer: str
    transfer: str
    terms: bytes
    openings: int  # with a new log, under these terms
    standby: tuple[str, ...] = ()
    time: str = ""  # this and the next two are its latest line's
    line: int = 0
    event: Event = Event.OPENED
    # Only a closed one has the rest.
    hash: bytes = b""
    certificate: bytes = b""
    value_bytes: int = 0
    trusted: bool = True  # by the key that signed its closing line
    signed: bool = False  # a trusted key signed that line, or a later one
    credit: str = ""  # its statement, which the same key has signed
    credit_line: int = 0

    @property
    def statement(self) -> Statement | None:
        return parse_statement(self.credit) if self.credit else None


@dataclass
class RegisterCopy:
    file: RegisterFile
    observer: str
    began_at: str = ""
    first_hash: bytes = b""
    closed: DiskTable[Listed] = field(default_factory=DiskTable)  # by line
    unclosed: dict[str, Listed] = field(default_factory=dict)
    fault: tuple[Status, Finding] | None = None
    tags: bytearray = field(default_factory=bytearray)  # the start of each line's hash
    signed_lines: int = 0
    size_bytes: int = 0  # of the file, just before it was read
    own: bool = True  # it seems to come from its observer. Of others, only what is signed counts.
    stands_for_own: bool = False  # it is used in place of a shorter one that is the observer's own

    @property
    def folder(self) -> str:
        return os.path.dirname(self.file.path)

    @property
    def lines(self) -> int:
        return len(self.tags) // _TAG_BYTES

    def has_grown(self) -> bool:
        return _size_of(self.file.path) > self.size_bytes

    def log_of(self, each: Listed) -> str:
        """Where the transfer's log is, if nobody has moved it."""
        return os.path.join(self.folder, each.transfer, "observer.jsonl")

    @cached_property
    def is_with_logs(self) -> bool:
        latest = [
            *islice(reversed(self.closed), _LOGS_LOOKED_FOR),
            *islice(self.unclosed.values(), _LOGS_LOOKED_FOR),
        ]
        others = (os.path.join(self.folder, n) for n in (write_ahead_records.FOLDER, PRUNED_FILE))
        return any(map(os.path.exists, others)) or any(
            os.path.isfile(self.log_of(each)) for each in latest
        )

    @property
    def is_in_doubt(self) -> bool:
        """Whether it has a bad line, or closes a transfer without a trusted signature."""
        return bool(self.fault or (self.closed and not self.closed[-1].signed))

    def cut_to_signed(self) -> None:
        for each in takewhile(lambda each: not each.signed, reversed(self.closed)):
            self.closed.remove(each.line)
        self.unclosed = {n: e for n, e in self.unclosed.items() if e.line <= self.signed_lines}

    def has(self, line: int, digest: bytes) -> bool:
        each = self.closed.get(line) if line <= self.lines else None
        return each is not None and each.hash == digest

    def mark_in(self, checkpoint: Checkpoint) -> Mark | None:
        marks = (m for m in checkpoint.registers if m.observer == self.observer)
        return max((m for m in marks if self.has(m.line, m.hash)), key=_line_of, default=None)

    def extends(self, other: "RegisterCopy") -> bool:
        """Whether it has all that is signed of the other."""
        last = next((each for each in reversed(other.closed) if each.signed), None)
        return self.has(last.line, last.hash) if last else other.first_hash == self.first_hash


def _line_of(mark: Mark) -> int:
    return mark.line


class Registers:
    """The trusted observers' registers among some files. Older copies are left out."""

    def __init__(self, trust: Trust, files: Iterable[RegisterFile], after: Checkpoint) -> None:
        read = [register for file in files if (register := _read(trust, file, after))]
        _find_own(read)
        read.sort(key=_rank)
        self.faults = [r.fault for r in read if r.fault and r.own]
        self.all: list[RegisterCopy] = []
        for register in read:
            longer = next((kept for kept in self.all if kept.extends(register)), None)
            if finding := _objection(register, longer):  # which proves nothing against the observer
                self.faults.append((Status.COMPLETE, finding))
            if not register.own:
                register.cut_to_signed()
            elif longer:
                longer.stands_for_own = True
            if not longer and (register.own or register.closed):
                self.faults += _forks(register, self.all)
                self.all.append(register)
        self._by_name: DiskTable[tuple[Listed, ...]] = DiskTable()
        for register in self.all:
            for each in chain(register.closed, register.unclosed.values()):
                self._by_name.put(each.transfer, (*self.listings(each.transfer), each))
        self.own_folders = {
            observer: tuple(r.folder for r in read if r.own and r.observer == observer)
            for observer in trust.observers
        }

    def listings(self, transfer: str) -> tuple[Listed, ...]:
        return self._by_name.get(transfer) or ()

    def expected(self) -> Iterator[tuple[str, str]]:
        """Each transfer that must have a log, and where that is if nobody has moved it."""
        for register in self.all:
            for each in () if register.file.beside else self._due(register):
                yield each.transfer, register.log_of(each)

    @staticmethod
    def _due(register: RegisterCopy) -> Iterator[Listed]:
        yield from register.closed
        yield from (e for e in register.unclosed.values() if e.event is not Event.STOPPED)

    def began_at(self) -> dict[str, str]:
        """For each observer whose registers hold up, the time of the first line."""
        signed = [r for r in self.all if r.signed_lines]
        known = {r.observer for r in signed}
        others = [r for r in self.all if r.observer not in known and r.began_at and not r.fault]
        sound = sorted((r.began_at, r.observer) for r in (*signed, *others))
        damaged = {register.observer for register in signed if register.fault}
        return {observer: time for time, observer in sound[::-1] if observer not in damaged}

    def settled(self, checkpoint: Checkpoint) -> Iterator[Listed]:
        """The transfers that had closed or stopped by the checkpoint, but for those it skipped."""
        for register in self.all:
            if mark := register.mark_in(checkpoint):
                stopped = (e for e in register.unclosed.values() if e.event is Event.STOPPED)
                # A write-ahead file may have completed a log since its transfer stopped.
                unfinished = (e for e in stopped if not _is_finished(register.log_of(e)))
                yield from (e for e in chain(register.closed, unfinished) if mark.settles(e.line))

    def statements(self, checkpoint: Checkpoint) -> Iterator[tuple[Listed, bool]]:
        """Each transfer that has a statement, and whether the checkpoint settles that statement.

        A statement follows its closing line, so a ledger may have seen the one and not the other.
        """
        credited = set(checkpoint.credited)
        for register in self.all:
            mark = register.mark_in(checkpoint)
            for each in register.closed:
                if each.credit and each.signed:
                    is_covered = mark and mark.settles(each.line) and each.credit_line <= mark.line
                    yield each, bool(is_covered) or each.certificate in credited

    def settled_names(self, checkpoint: Checkpoint) -> DiskSet:
        """The names under which the registers have nothing new since the checkpoint."""
        names, done = DiskSet(), DiskTable[int]()
        for each in self.settled(checkpoint):
            count = (done.get(each.transfer) or 0) + 1
            if count == len(self.listings(each.transfer)):
                names.add(each.transfer)
            else:
                done.put(each.transfer, count)
        carried = {each.digest for each in checkpoint.unregistered}
        for name in {each.transfer for each in checkpoint.unregistered}:
            if all(each.certificate in carried for each in self.listings(name)):
                names.add(name)
        return names

    def check_extends(self, checkpoint: Checkpoint) -> None:
        for mark in checkpoint.registers:
            own = [register for register in self.all if register.observer == mark.observer]
            if any(register.has(mark.line, mark.hash) for register in own):
                continue
            if not own:
                raise CheckFailed(
                    f"the earlier ledger ends at line {mark.line} of {mark.observer}'s register, "
                    f"and that was not given. Give the folder that holds {mark.observer}/.register."
                )
            why = next((f" {finding}." for _, finding in self.faults), "")
            raise CheckFailed(
                f"{own[0].file.path} does not have the line {mark.line} at which the earlier "
                f"ledger ends: it is an older copy, or its history was rewritten.{why}"
            )


def _is_finished(log: str) -> bool:
    return os.path.isfile(log) and bool(signed_at(log))


def _find_own(registers: list[RegisterCopy]) -> None:
    """Tell the observers' own registers from those that members have handed in, if possible."""
    for register in registers:
        register.own = register.file.owner in (None, register.observer)
    with_logs = {r.observer for r in registers if r.own and r.is_with_logs and not r.is_in_doubt}
    signed = {r.observer for r in registers if r.own and r.signed_lines}
    for register in registers:
        lacks_logs = register.observer in with_logs and not register.is_with_logs
        is_foreign = register.observer in signed and register.closed and not register.signed_lines
        register.own &= not lacks_logs and not is_foreign


def _rank(register: RegisterCopy) -> tuple[int, ...]:
    """Of several that have the same signed lines, the observer's own should come first."""
    file = register.file
    demerits = not register.own, register.is_in_doubt, file.owner != register.observer, file.beside
    return -register.signed_lines, *demerits, -len(register.tags)


def _objection(register: RegisterCopy, longer: RegisterCopy | None) -> Finding | None:
    """The reason to leave out a register, or its end. The observer's backups need none."""
    observer, path = register.observer, register.file.path
    if register.own and (register.fault or not longer):
        return None
    if longer and not register.fault and longer.tags.startswith(register.tags):
        if register.own or register.file.owner == observer or longer.tags == register.tags:
            return None
        text = f"{path} is an older or shortened copy of {observer}'s register, and is left out"
    elif register.is_in_doubt or longer or not register.signed_lines:
        text = (
            f"{path} claims to be {observer}'s register, and is left out from line "
            f"{register.signed_lines + 1} on, where no trusted key has signed it"
        )
    else:
        return None
    return Finding("bad_register", None, text)


def _forks(register: RegisterCopy, others: list[RegisterCopy]) -> Iterator[tuple[Status, Finding]]:
    # One that starts differently is no fork: a node may have had several state folders.
    for other in others:
        if other.first_hash == register.first_hash and other.signed_lines and register.signed_lines:
            text = (
                f"{register.observer} signed two histories of one register: "
                f"{other.file.path} holds one, and {register.file.path} another"
            )
            yield Status.TAMPERED, Finding("two_histories", register.observer, text)


def _read(trust: Trust, file: RegisterFile, after: Checkpoint) -> RegisterCopy | None:
    try:
        with open_log(file.path) as stream:
            observer = node_in(stream.read(1024))
    except UsageError:
        observer = None
    if observer not in trust.observers and Path(file.path).absolute().parent.name == file.owner:
        observer = file.owner  # its place still says whose a ruined register was
    if observer is None or observer not in trust.observers:
        return None
    # The earlier ledger checked the signatures up to its mark, and the mark's hash pins them.
    checked = max((m.line for m in after.registers if m.observer == observer), default=0)
    register = _Reader(trust, RegisterCopy(file, observer), checked).read()
    if checked and not ((mark := register.mark_in(after)) and mark.line == checked):
        register = _Reader(trust, RegisterCopy(file, observer), 0).read()
    # An earlier ledger's mark stands for the signature that it checked, under the keys of its day.
    mark = register.mark_in(after)
    trusted = (each.line for each in reversed(register.closed) if each.trusted)
    register.signed_lines = max(mark.line if mark else 0, next(trusted, 0))
    for each in takewhile(lambda e: e.line > register.signed_lines, reversed(register.closed)):
        each.signed = False
        register.closed.put(each.line, each)
    return register


def _size_of(path: str) -> int:
    return os.path.getsize(path) if os.path.isfile(path) else 0


class _Reader:
    def __init__(self, trust: Trust, register: RegisterCopy, checked_lines: int) -> None:
        self._trust, self._register, self._checked_lines = trust, register, checked_lines
        keyring, observer = trust.keyring, register.observer
        self._is_current = {
            PublicKey.parse(key).verify_key: key == keyring.current(observer)
            for key in keyring.keys(observer)
        }
        self._under_former_keys = DiskTable[int]()  # closing lines
        self._uncredited = DiskTable[tuple[int, bytes]]()  # lines and their keys, by certificate
        self._first_under_current = self._last_under_current = 0

    def read(self) -> RegisterCopy:
        register, head = self._register, EMPTY
        path = register.file.path
        register.size_bytes = _size_of(path)
        try:
            with open_log(path, sync=True) as stream:
                for data in whole_lines(LineSplitter(stream)):
                    if b"\0" in data:  # a power cut has left a hole, at which the observer cuts too
                        break
                    line, after = parse(data.removeprefix(b"\xef\xbb\xbf"), head)
                    self._take(line, head, after)
                    head = after
        except (Malformed, BadLine) as error:
            reason = error.reason if isinstance(error, BadLine) else error
            text = f"the register {path} is tampered at line {head.lines + 1}: {reason}"
            register.fault = Status.TAMPERED, Finding("bad_register", None, text)
        except UsageError as error:  # unreadable, or of a newer format
            text = f"{path}: {error}".removesuffix(".")
            register.fault = Status.UNVERIFIED, Finding("bad_register", None, text)
        self._apply_cutoff()
        return register

    def _take(self, line: Line, before: LogHead, after: LogHead) -> None:
        register, transfer = self._register, line.transfer
        if line.node != register.observer:
            raise Malformed(f"it is {line.node}'s line, in {register.observer}'s register")
        if line.credit:
            self._credit(line.credit)
            register.tags += after.hash[:_TAG_BYTES]
            return
        listed = register.unclosed.get(transfer)
        listed = listed if listed and listed.terms == line.terms else None
        if line.event in (Event.OPENED, Event.RESUMED):
            if listed is None:
                listed = Listed(register.observer, transfer, line.terms, 1)
            elif line.event is Event.OPENED:
                listed.openings += 1
            register.unclosed[transfer] = listed
        elif listed is None or listed.event is Event.STOPPED:
            raise Malformed(f"{transfer} is not open under those terms")
        is_checked = before.lines < self._checked_lines
        if line.event is Event.CLOSED and not is_checked and not line.is_signed(before):
            raise Malformed("its signature does not hold: it, or a line before it, was changed")
        listed.standby, listed.time = line.standby, line.time
        listed.line, listed.event = after.lines, line.event
        if line.event is Event.CLOSED:
            self._close(listed, line, after)
        register.tags += after.hash[:_TAG_BYTES]
        if not before.lines:
            register.began_at, register.first_hash = line.time, after.hash

    def _close(self, listed: Listed, line: Line, after: LogHead) -> None:
        listed.certificate, listed.value_bytes = line.certificate, line.value_bytes
        listed.hash, listed.signed = after.hash, True  # until the whole file says otherwise
        listed.trusted = self._is_current.get(line.key, False)
        if listed.trusted:
            self._first_under_current = self._first_under_current or after.lines
            self._last_under_current = after.lines
        elif line.key in self._is_current:
            self._under_former_keys.put(after.lines, after.lines)
        self._uncredited.put(line.certificate, (after.lines, line.key))
        self._register.closed.put(after.lines, self._register.unclosed.pop(listed.transfer))

    def _credit(self, statement: Statement) -> None:
        earned = statement.earned
        line, key = self._uncredited.get(earned.certificate) or (0, b"")
        listed = self._register.closed.get(line)
        if listed is None or (listed.transfer, listed.time) != (earned.transfer, statement.time):
            raise Malformed(f"{earned.transfer} has not closed so, or has its credit already")
        if statement.line > self._checked_lines and not statement.is_signed_by(key):
            raise Malformed("its statement was not signed by the key that closed its transfer")
        self._uncredited.remove(earned.certificate)
        listed.credit, listed.credit_line = statement.text, statement.line
        self._register.closed.put(line, listed)

    def _apply_cutoff(self) -> None:
        """A former key counts up to the stated checkpoint, or else until the current one signs."""
        last_line, known, credited = self._first_under_current, frozenset[bytes](), set[bytes]()
        if cutoff := self._trust.cutoffs.get(self._register.observer):
            mark = self._register.mark_in(cutoff.checkpoint)
            last_line, known = mark.line if mark else 0, cutoff.certificates
            credited = set(cutoff.checkpoint.credited)
        for listed in filter(None, map(self._register.closed.get, self._under_former_keys)):
            # A thief could close a known certificate again, with another date.
            is_known = listed.certificate in known and listed.line < self._last_under_current
            listed.trusted = listed.line <= last_line or is_known
            # It could also add a statement for an old transfer that had none.
            if listed.credit_line > max(last_line, self._last_under_current):
                listed.credit = listed.credit if listed.certificate in credited else ""
            self._register.closed.put(listed.line, listed)
