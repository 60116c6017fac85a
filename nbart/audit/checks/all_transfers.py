"""Auditing many transfers, one after another or on several cores, in bounded memory."""

import multiprocessing
import os
import signal
from collections import deque
from collections.abc import Container, Iterable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice

from nbart.audit.checkpoint import Checkpoint, SavedLedger
from nbart.audit.checks import credit_checks
from nbart.audit.checks.one_transfer import Audited, Auditor
from nbart.audit.checks.pruned_verdicts import PrunedVerdicts
from nbart.audit.files.register_copy import Listed, RegisterFile
from nbart.audit.files.registers import Registers
from nbart.audit.files.sources import Index, Sources
from nbart.audit.homes import Given, each_path
from nbart.audit.results import OTHER_FILES, Finding, Status, TransferAudit, worst
from nbart.audit.trust import AnyPath, Trust
from nbart.cluster import Cluster
from nbart.store.register_lines import REGISTER_FILE

_BATCH_TRANSFERS = 10
_TRANSFERS_WORTH_A_PROCESS = 50  # about what it costs to start one

_Task = tuple[Sources, tuple[Listed, ...]]
_auditor: Auditor  # in a child process, which is given it once


def audit(
    cluster: Cluster | AnyPath,
    paths: AnyPath | Iterable[AnyPath] | None = None,
    *,
    certificates: AnyPath | Iterable[AnyPath] = (),
    observers: Iterable[str] = (),
    processes: int = 1,
) -> Iterator[TransferAudit]:
    """Replay the logs in these files and folders, and yield each transfer's result, by name.

    A home stands for its cluster file and its state. The statements in a worker's home are held
    against the register, and against any ledger's JSON file among the paths.

    A fault in a log is a result. Only a path that cannot be read, or is no log, raises UsageError.
    `observers` are trusted as well as the one in the cluster's [terms]. More than one process
    needs the `if __name__ == "__main__"` guard that multiprocessing always does.
    """
    given, ledgers = Given.for_audit(cluster, paths)
    results: Iterator[TransferAudit] = iter(())
    if given.cluster is None:
        faults = list(credit_checks.against_key(given.holders, ledgers))
    else:
        trust = Trust.of(given.cluster, observers)
        survey = Survey.of(trust, Index(trust.keyring, given.everything, each_path(certificates)))
        results = (each.result for each in survey.audit(survey.index, processes))
        faults = [*survey.registers.faults, *survey.credit_faults(ledgers)]
        faults += [(Status.UNVERIFIED, finding) for _, finding in survey.troubles()]
    if not faults:
        return results
    statuses, findings = zip(*faults, strict=True)
    other = TransferAudit(OTHER_FILES, worst(statuses), False, None, None, (), findings, (), {}, {})
    return chain([other], results)


@dataclass(frozen=True)
class Survey:
    """What there is to audit: the files that were found, and what the registers list."""

    trust: Trust
    index: Index
    registers: Registers

    @classmethod
    def of(cls, trust: Trust, index: Index, after: Checkpoint | None = None) -> "Survey":
        # Registers are read after the search: a running observer lists a log before it writes it.
        registers = Registers(trust, index.registers.values(), after or Checkpoint())
        return cls(trust, index, registers)._expecting(skip=())

    @classmethod
    def after(cls, trust: Trust, paths: list[str], checkpoint: Checkpoint) -> "Survey":
        """Without a look into the folders that are settled, if no register has been moved."""
        likely = {os.path.abspath(file.path): file for file in _likely_registers(trust, paths)}
        registers = Registers(trust, likely.values(), checkpoint)
        settled = registers.settled_names(checkpoint)
        index = Index(trust.keyring, paths, lenient=True, skip=settled)
        if index.registers == likely:
            if any(register.has_grown() for register in registers.all):
                # The search may have found the logs of transfers that have been listed since.
                registers = Registers(trust, likely.values(), checkpoint)
                settled = registers.settled_names(checkpoint)
            return cls(trust, index, registers)._expecting(settled)
        if registers.all or checkpoint.unregistered:  # then that search may have skipped too much
            index = Index(trust.keyring, paths, lenient=True)
        return cls.of(trust, index, checkpoint)

    def _expecting(self, skip: Container[str]) -> "Survey":
        for transfer, log in self.registers.expected():
            if transfer not in skip:
                self.index.expect(transfer, log)
        return self

    def troubles(self) -> Iterator[tuple[str | None, Finding]]:
        """The files that could not be read, each with the node in whose folder it is."""
        for owner, error in self.index.troubles:
            yield owner, Finding("unreadable", None, str(error).removesuffix("."))

    def credit_faults(self, ledgers: Sequence[SavedLedger] = ()) -> list[tuple[Status, Finding]]:
        """What the workers' own statements show, beside the registers and these ledgers."""
        files = list(self.index.statements.values())
        return list(credit_checks.against_cluster(files, self.trust, self.registers, ledgers))

    @cached_property
    def auditor(self) -> Auditor:
        given = (r for r in self.registers.all if r.own and not r.file.beside)
        folders = dict(self.index.folders)
        for register in reversed(list(given)):  # the best comes first
            if register.is_with_logs or register.observer not in folders:
                folders[register.observer] = os.path.dirname(register.file.path)
        for owner, _ in self.index.troubles:  # what could not be read there is not missing
            folders.pop(owner or "", None)
        pruned = PrunedVerdicts(self.trust, self.registers.own_folders)
        return Auditor(self.trust, folders, self.registers.began_at(), pruned)

    def audit(self, names: Iterable[str], processes: int) -> Iterator[Audited]:
        first = list(islice(names := iter(names), max(processes, 0) * _TRANSFERS_WORTH_A_PROCESS))
        tasks = ((self.index.sources(n), self.registers.listings(n)) for n in chain(first, names))
        processes = len(first) // _TRANSFERS_WORTH_A_PROCESS
        if processes > 1:
            return _in_parallel(self.auditor, tasks, processes)
        return (audited for task in tasks for audited in self.auditor.audit(*task))


def _likely_registers(trust: Trust, paths: list[str]) -> Iterator[RegisterFile]:
    for path in paths:
        for node in trust.keyring:
            own = [path] if os.path.basename(os.path.abspath(path)) == node else []
            for folder in own or (os.path.join(path, node), os.path.join(path, "state", node)):
                if os.path.isfile(register := os.path.join(folder, REGISTER_FILE)):
                    yield RegisterFile(register, node)


def _in_parallel(auditor: Auditor, rest: Iterator[_Task], processes: int) -> Iterator[Audited]:
    # Executor.map would take every transfer at once, and hold every result.
    running: deque[Future[list[Audited]]] = deque()
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(processes, context, _start_process, (auditor,)) as executor:
        while batch := list(islice(rest, _BATCH_TRANSFERS)):
            # Ctrl-C is for the caller alone. A child starts here, and inherits the mask.
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            try:
                running.append(executor.submit(_audit_batch, batch))
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            if len(running) > 2 * processes:
                yield from running.popleft().result()
        while running:
            yield from running.popleft().result()


def _start_process(auditor: Auditor) -> None:
    global _auditor
    _auditor = auditor


def _audit_batch(batch: list[_Task]) -> list[Audited]:
    return [audited for task in batch for audited in _auditor.audit(*task)]
