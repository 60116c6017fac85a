"""The registers among some files: which are the observers' own, and what they list together."""

import os
from collections.abc import Iterable, Iterator
from itertools import chain

from nbart.audit.checkpoint import Checkpoint
from nbart.audit.files.on_disk import DiskSet, DiskTable
from nbart.audit.files.register_copy import Listed, RegisterCopy, RegisterFile, read_register
from nbart.audit.results import Finding, Status
from nbart.audit.trust import Trust
from nbart.errors import CheckFailed
from nbart.store.register import signed_at
from nbart.store.register_lines import Event


class Registers:
    """The trusted observers' registers among some files. Older copies are left out."""

    def __init__(self, trust: Trust, files: Iterable[RegisterFile], after: Checkpoint) -> None:
        read = [register for file in files if (register := read_register(trust, file, after))]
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
