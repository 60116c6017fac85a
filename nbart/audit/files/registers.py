"""Reading observers' registers: what each says was opened and closed, as far as it holds up."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from nbart.audit.checkpoint import Checkpoint, Mark
from nbart.audit.files.log_files import open_log, whole_lines
from nbart.audit.results import Finding, Status
from nbart.audit.trust import Trust
from nbart.crypto.keys import PublicKey
from nbart.errors import CheckFailed, Malformed, UsageError
from nbart.model.certificate import LogHead
from nbart.store.log import EMPTY, BadLine, LineSplitter
from nbart.store.register_lines import Event, Line, node_in, parse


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


@dataclass
class Register:
    file: RegisterFile
    observer: str
    began_at: str = ""
    first_hash: bytes = b""
    closed: list[Listed] = field(default_factory=list)
    unclosed: dict[str, Listed] = field(default_factory=dict)
    fault: tuple[Status, Finding] | None = None

    @property
    def own(self) -> bool:
        """Whether it came from its observer. Of a member's copy, only what is signed counts."""
        return self.file.owner in (None, self.observer)

    def has(self, line: int, digest: bytes) -> bool:
        return any(each.line == line and each.hash == digest for each in self.closed)

    def mark_in(self, checkpoint: Checkpoint) -> Mark | None:
        marks = (m for m in checkpoint.registers if m.observer == self.observer)
        return max((m for m in marks if self.has(m.line, m.hash)), key=_line_of, default=None)

    def extends(self, other: "Register") -> bool:
        if not other.closed:
            return other.first_hash == self.first_hash
        return self.has(other.closed[-1].line, other.closed[-1].hash)


def _line_of(mark: Mark) -> int:
    return mark.line


class Registers:
    """The trusted observers' registers among some files. Older copies are left out."""

    def __init__(self, trust: Trust, files: Iterable[RegisterFile], after: Checkpoint) -> None:
        read = [register for file in files if (register := _read(trust, file, after))]
        read.sort(key=lambda r: (-len(r.closed), not r.own, r.file.beside, -len(r.unclosed)))
        self.faults = [r.fault for r in read if r.fault and r.own]
        self.all: list[Register] = []
        for register in read:
            if not any(kept.extends(register) for kept in self.all):
                self.faults += _forks(register, self.all)
                self.all.append(register)
        self._by_name: dict[str, tuple[Listed, ...]] = {}
        for register in self.all:
            for each in (*register.closed, *register.unclosed.values()):
                self._by_name[each.transfer] = (*self.listings(each.transfer), each)

    def listings(self, transfer: str) -> tuple[Listed, ...]:
        return self._by_name.get(transfer, ())

    def expected(self) -> Iterator[tuple[str, str]]:
        """Each transfer that must have a log, and where that is if nobody has moved it."""
        for register in self.all:
            folder = os.path.dirname(register.file.path)
            for each in () if register.file.beside else self._due(register):
                yield each.transfer, os.path.join(folder, each.transfer, "observer.jsonl")

    @staticmethod
    def _due(register: Register) -> Iterator[Listed]:
        yield from register.closed
        yield from (e for e in register.unclosed.values() if e.event is not Event.STOPPED)

    def began_at(self) -> dict[str, str]:
        """For each observer whose registers hold up, the time of the first line."""
        sound = sorted((r.began_at, r.observer) for r in self.all if r.own and r.began_at)
        damaged = {register.observer for register in self.all if register.fault}
        return {observer: time for time, observer in sound[::-1] if observer not in damaged}

    def settled(self, checkpoint: Checkpoint) -> Iterator[Listed]:
        """The transfers that had closed or stopped by the checkpoint, but for those it skipped."""
        for register in self.all:
            if mark := register.mark_in(checkpoint):
                skipped = set(mark.skipped)
                stopped = (e for e in register.unclosed.values() if e.event is Event.STOPPED)
                for each in (*register.closed, *stopped):
                    if each.line <= mark.line and each.line not in skipped:
                        yield each

    def settled_names(self, checkpoint: Checkpoint) -> set[str]:
        """The names under which the registers have nothing new since the checkpoint."""
        carried = {each.digest for each in checkpoint.unregistered}
        done = Counter(each.transfer for each in self.settled(checkpoint))
        names = {*done, *(each.transfer for each in checkpoint.unregistered)}
        return {
            name
            for name in names
            if done[name] == len(listings := self.listings(name))
            or all(each.certificate in carried for each in listings)
        }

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


def _forks(register: Register, others: list[Register]) -> Iterator[tuple[Status, Finding]]:
    # One that starts differently is no fork: a node may have had several state folders.
    for other in others:
        if other.first_hash == register.first_hash and all(
            r.closed and r.closed[-1].trusted for r in (register, other)
        ):
            text = (
                f"{register.observer} signed two histories of one register: "
                f"{other.file.path} holds one, and {register.file.path} another"
            )
            yield Status.TAMPERED, Finding("two_histories", register.observer, text)


def _read(trust: Trust, file: RegisterFile, after: Checkpoint) -> Register | None:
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
    register = _Reader(trust, Register(file, observer), checked).read()
    if checked and not ((mark := register.mark_in(after)) and mark.line == checked):
        register = _Reader(trust, Register(file, observer), 0).read()
    if not register.own:
        register.unclosed.clear()
        while register.closed and not register.closed[-1].trusted:
            register.closed.pop()
    return register if register.own or register.closed else None


class _Reader:
    def __init__(self, trust: Trust, register: Register, checked_lines: int) -> None:
        self._trust, self._register, self._checked_lines = trust, register, checked_lines
        keyring, observer = trust.keyring, register.observer
        self._is_current = {
            PublicKey.parse(key).verify_key: key == keyring.current(observer)
            for key in keyring.keys(observer)
        }
        self._under_former_keys: list[Listed] = []
        self._first_under_current = 0

    def read(self) -> Register:
        register, head = self._register, EMPTY
        path = register.file.path
        try:
            with open_log(path, sync=True) as stream:
                for data in whole_lines(LineSplitter(stream)):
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
        if line.event is Event.CLOSED:
            self._close(listed, line, before)
            listed.hash = after.hash
        listed.standby, listed.time = line.standby, line.time
        listed.line, listed.event = after.lines, line.event
        if not before.lines:
            register.began_at, register.first_hash = line.time, after.hash

    def _close(self, listed: Listed, line: Line, before: LogHead) -> None:
        if before.lines >= self._checked_lines and not line.is_signed(before):
            raise Malformed("its signature does not hold: it, or a line before it, was changed")
        listed.certificate, listed.value_bytes = line.certificate, line.value_bytes
        listed.trusted = self._is_current.get(line.key, False)
        if listed.trusted:
            self._first_under_current = self._first_under_current or before.lines + 1
        elif line.key in self._is_current:
            self._under_former_keys.append(listed)
        self._register.closed.append(self._register.unclosed.pop(listed.transfer))

    def _apply_cutoff(self) -> None:
        """A former key counts up to the stated checkpoint, or else until the current one signs."""
        last_line, known = self._first_under_current, frozenset[bytes]()
        if cutoff := self._trust.cutoffs.get(self._register.observer):
            mark = self._register.mark_in(cutoff.checkpoint)
            last_line, known = mark.line if mark else 0, cutoff.certificates
        for listed in self._under_former_keys:
            listed.trusted = listed.line <= last_line or listed.certificate in known
