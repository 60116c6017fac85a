"""Reading one register: what it says was opened, closed and earned, as far as it holds up.

A register is signed up to its last closing line under a trusted key. Anyone could have written the
lines after that, and could have put the file in a folder of any name. So those lines may show that
a transfer is open, and may raise a finding, but they never settle one or date one.
"""

import os
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice, takewhile
from pathlib import Path
from typing import NamedTuple

from nbart.audit.checkpoint import Checkpoint, Mark
from nbart.audit.files.log_files import open_log, whole_lines
from nbart.audit.files.on_disk import DiskTable
from nbart.audit.results import Finding, Status
from nbart.audit.trust import Trust
from nbart.crypto.keys import PublicKey
from nbart.errors import Malformed, UsageError
from nbart.model.certificate import LogHead
from nbart.model.credit import Statement, parse_statement
from nbart.model.spelling import key_tag
from nbart.store import write_ahead_records
from nbart.store.chain import EMPTY
from nbart.store.log import BadLine, LineSplitter
from nbart.store.pruned import PRUNED_FILE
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


def read_register(trust: Trust, file: RegisterFile, after: Checkpoint) -> RegisterCopy | None:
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
        self._keys = {key_tag(key): key for key in self._is_current}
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
        if not line.terms:  # a closing line in format 2, which leaves out what is known
            terms = listed.terms if listed else b""
            line = line._replace(terms=terms, key=self._keys.get(line.key, b""))
        listed = listed if listed and listed.terms == line.terms else None
        if line.event in (Event.OPENED, Event.RESUMED):
            if listed is None:
                listed = Listed(register.observer, transfer, line.terms, 1)
            elif line.event is Event.OPENED:
                listed.openings += 1
            register.unclosed[transfer] = listed
        elif listed is None or listed.event is Event.STOPPED:
            raise Malformed(f"{transfer} is not open under those terms")
        # A line under an unknown key closes nothing, so it does not matter who has signed it.
        must_check = line.key and before.lines >= self._checked_lines
        if must_check and not line.is_signed(before):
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
        if key and statement.line > self._checked_lines and not statement.is_signed_by(key):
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
