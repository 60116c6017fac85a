"""Removing the logs that a ledger has counted, once that ledger has been checked against them."""

import math
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import Any

from nbart.audit.checkpoint import Checkpoint, SavedLedger, load_ledger, squeezed
from nbart.audit.checks.all_transfers import Survey
from nbart.audit.checks.one_transfer import Audited
from nbart.audit.files.on_disk import DiskSet, DiskTable
from nbart.audit.files.sources import Index
from nbart.audit.homes import WORKER_FILE, Given
from nbart.audit.ledger_forms import owner_rows
from nbart.audit.results import is_faulty, reliability
from nbart.audit.totals import Totals
from nbart.audit.trust import AnyPath, Trust
from nbart.errors import CheckFailed, Error, UsageError
from nbart.model.certificate import Certificate
from nbart.model.names import Role, counted
from nbart.service.address import service_folder
from nbart.store import locks, pruned
from nbart.store.certificates import load_certificate
from nbart.store.folder import CERTIFICATE_NAME
from nbart.store.kept import KeptFolder
from nbart.store.register import signed_at
from nbart.store.register_lines import REGISTER_FILE
from nbart.store.values.drafts import NOTE_NAME

_BATCH_TRANSFERS = 500  # for one sync of each record
_VERDICT_COLUMNS, _CREDIT_COLUMNS = ("joined", "certified", "bytes"), ("calls", "credit", "seconds")


@dataclass
class Pruning:
    """What was done."""

    pruned: int = 0  # the transfers of which logs were removed
    in_use: dict[str, str] = field(default_factory=dict)  # the folders that were left, and why
    faulty: dict[str, str] = field(default_factory=dict)  # what was left for a fault, and which


def prune(
    home: AnyPath, paid: AnyPath, state: AnyPath | None = None, processes: int = 1
) -> Pruning:
    """Raises CheckFailed, and removes nothing, unless the ledger is true of this home."""
    given, ledger = Given.of(home, state), load_ledger(Path(paid))
    if ledger.counted != len(ledger.transfers):
        lists = counted(len(ledger.transfers), "transfer")
        raise _refusal(ledger, f"it lists {lists}, and says that it counts {ledger.counted!a:.20}")
    if given.holders:
        holder, folder = given.holders[0], Path(home)
        if not (folder / WORKER_FILE).is_file():
            raise UsageError(f"{home} holds statements, which are never pruned. Give a home.")
        _check_keys(ledger, [holder.pool_key], home)
        return _prune_members([folder / "work" / "logs" / holder.name], ledger)
    assert given.cluster is not None
    trust, folder = Trust.of(given.cluster, ()), Path(given.paths[-1])
    _check_keys(ledger, trust.observer_keys(), home)
    if not os.path.isdir(folder):
        raise UsageError(f"there is no state folder {folder}. Name yours with --state.")
    own = folder / trust.observers[0]
    if (own / REGISTER_FILE).is_file():
        return _prune_observed(trust, folder, ledger, processes)
    if own.is_dir():
        raise UsageError(
            f"{own} has no register, which later ledgers would need, so nothing is pruned."
        )
    return _prune_members([folder / node for node in trust.keyring], ledger)


def _refusal(ledger: SavedLedger, why: str) -> CheckFailed:
    return CheckFailed(
        f"nothing was pruned, because {ledger.path} cannot be trusted: {why}. "
        "Give the file that `nbart ledger --json` printed for this home, as it was."
    )


def _check_keys(ledger: SavedLedger, keys: Iterable[str], home: AnyPath) -> None:
    if ledger.keys and set(keys).isdisjoint(ledger.keys):
        raise _refusal(ledger, f"it is another home's ledger, with another key than {home} has")


# Where the observer is.


def _prune_observed(trust: Trust, state: Path, ledger: SavedLedger, processes: int) -> Pruning:
    if ledger.members:
        raise _refusal(ledger, f"it is {ledger.members[0]}'s own, and counts nobody else's reward")
    survey = Survey.of(trust, Index(trust.keyring, [str(state)], lenient=True))
    try:
        survey.registers.check_extends(ledger.checkpoint)
    except CheckFailed as error:
        raise _refusal(ledger, f"it is another home's, or was edited: {str(error)[:-1]}") from None
    done = Pruning()
    verdicts = iter(_checked(survey, ledger, processes, done))
    while batch := list(islice(verdicts, _BATCH_TRANSFERS)):
        _remove(state, batch, done)
    return done


def _checked(
    survey: Survey, ledger: SavedLedger, processes: int, done: Pruning
) -> DiskTable[Certificate]:
    """Make the ledger again from the transfers that it lists. Returns those that may go."""
    names, verdicts = _names_in(ledger, survey), DiskTable[Certificate]()
    totals, confirmed = Totals(), DiskSet()
    for audited in survey.audit((name for name in survey.index if name in names), processes):
        own = audited.own
        if own and own.certificate and ledger.transfers.get(digest := own.certificate.digest):
            if ledger.period.excludes(own.closed_at):
                raise _refusal(ledger, f"it lists {own.transfer}, which is outside its period")
            confirmed.add(digest)
            totals.add_verdict(own.certificate, own.standby, own.value_bytes or 0)
            if why := _reason_to_keep(audited):
                done.faulty[own.transfer] = why
            elif own.registered:
                verdicts.put(own.transfer, own.certificate)  # a record filled in order is smaller
            else:
                done.in_use[own.transfer] = "no register closes it, so ledgers need its log"
    lacking = [each.transfer for each in ledger.transfers if each.digest not in confirmed]
    done.faulty |= dict.fromkeys(lacking, "the observer's log of it is missing or not complete")
    _add_credit(totals, survey, ledger)
    _check_rows(ledger, totals, survey.trust, _CREDIT_COLUMNS + _VERDICT_COLUMNS * (not lacking))
    return verdicts


def _names_in(ledger: SavedLedger, survey: Survey) -> DiskSet:
    """Its transfers' names. Each must be settled by its checkpoint, and not by the one before."""
    settled, earlier = (
        DiskSet(f"{name} {digest.hex()}" for name, digest in _settled_by(checkpoint, survey))
        for checkpoint in (ledger.checkpoint, ledger.after or Checkpoint())
    )
    for each in ledger.transfers:
        if (entry := f"{each.transfer} {each.digest.hex()}") not in settled or entry in earlier:
            raise _refusal(ledger, f"it lists {each.transfer!a:.80}, which it cannot have counted")
    return DiskSet(each.transfer for each in ledger.transfers)


def _settled_by(checkpoint: Checkpoint, survey: Survey) -> Iterator[tuple[str, bytes]]:
    yield from ((each.transfer, each.certificate) for each in survey.registers.settled(checkpoint))
    yield from ((each.transfer, each.digest) for each in checkpoint.unregistered)


def _reason_to_keep(audited: Audited) -> str:
    """Logs that show a fault are the only proof of it."""
    result = audited.result
    if not is_faulty(result):
        return ""
    faults = [*result.findings, *(log for log in result.logs if log.reason)]
    return f"its audit fails: {faults[0] if faults else reliability(result)}"


def _add_credit(totals: Totals, survey: Survey, ledger: SavedLedger) -> None:
    registers = survey.registers
    earlier = registers.statements(ledger.after) if ledger.after else ()
    paid = DiskSet(each.certificate for each, is_settled in earlier if is_settled)
    for each, is_settled in registers.statements(ledger.checkpoint):
        if is_settled and each.trusted and each.certificate not in paid:
            is_due = ledger.after or not ledger.period.is_before(datetime.fromisoformat(each.time))
            if is_due and (statement := each.statement):
                totals.add_credit(statement)
                paid.add(each.certificate)


def _check_rows(ledger: SavedLedger, totals: Totals, trust: Trust, columns: Iterable[str]) -> None:
    rows = totals.rows(trust.owners)
    key = "node" if all("node" in row for row in ledger.rows) else "owner"
    due = [vars(row) for row in (rows if key == "node" else owner_rows(rows, trust.observers))]
    for column in columns:
        said, true = _sums(ledger.rows, key, column), _sums(due, key, column)
        for name in sorted({*said, *true}):
            if not math.isclose(said[name], true[name], rel_tol=1e-14):
                lists = counted(len(ledger.transfers), "transfer")
                why = f"it gives {name!a:.80} {said[name]:.15g} under {column}"
                raise _refusal(ledger, f"{why}, and its {lists} give {true[name]:.15g}")


def _sums(rows: list[dict[str, Any]], key: str, column: str) -> dict[str, float]:
    sums: dict[str, float] = defaultdict(float)
    for row in rows:
        value = row.get(column, 0)
        is_number = isinstance(value, int | float) and abs(value) < 1e60
        sums[squeezed(str(row.get(key)))] += value if is_number else math.nan
    return sums


def _remove(state: Path, verdicts: list[Certificate], done: Pruning) -> None:
    """The observer's go first, so that its record explains a member's log that an audit misses."""
    removed: set[str] = set()
    for observer in {verdict.terms.observer for verdict in verdicts}:
        own = {each.transfer: each for each in verdicts if each.terms.observer == observer}
        removed |= _remove_from(state / observer, own, done, keeps_verdicts=True)
    by_member: dict[str, dict[str, Certificate]] = defaultdict(dict)
    for verdict in verdicts:
        terms = verdict.terms
        if pruned.is_pruned(state / terms.observer, verdict.transfer):
            for node in {*terms.producers, *terms.consumers} - {terms.observer}:
                by_member[node][verdict.transfer] = verdict
    for node, own in by_member.items():
        try:
            removed |= _remove_from(state / node, own, done, keeps_verdicts=False)
        except Error as error:  # one member's folder must not keep the others from being pruned
            done.faulty[str(state / node)] = str(error)
    done.pruned += len(removed)


# Where only members are.


def _prune_members(folders: Iterable[Path], ledger: SavedLedger) -> Pruning:
    """With no register to check the ledger by, a log goes if the ledger has its certificate."""
    done, removed = Pruning(), DiskTable[None]()
    for folder in filter(os.path.isdir, folders):
        held = (_certificate_in(folder / each.transfer) for each in ledger.transfers)
        paid = (each for each in held if each and ledger.transfers.get(each.digest))
        while batch := {each.transfer: each for each in islice(paid, _BATCH_TRANSFERS)}:
            for name in _remove_from(folder, batch, done, keeps_verdicts=False):
                removed.put(name, None)
    done.pruned = len(removed)
    return done


# One node's folder.


def _remove_from(
    folder: Path, verdicts: dict[str, Certificate], done: Pruning, keeps_verdicts: bool
) -> set[str]:
    going: dict[str, Certificate | None] = {}
    is_running = locks.is_held(folder)
    for name, verdict in verdicts.items():
        if not os.path.isdir(inside := folder / name):
            continue
        if why := _in_use(inside, verdict, is_running):
            done.in_use[str(inside)] = why
        else:
            going[name] = verdict if keeps_verdicts else None
    return {name for name in pruned.record(folder, going) if pruned.remove_logs(folder, name)}


def _in_use(inside: Path, verdict: Certificate, is_running: bool) -> str:
    node, name = inside.parent.name, inside.name
    service = service_folder(inside.parent.parent, node)
    logs = [log for role in Role if os.path.isfile(log := inside / f"{role}.jsonl")]
    held = _certificate_in(inside)
    if held and held.closed and held.digest != verdict.digest:
        return "it holds another transfer of that name"
    if not all(_may_be_under(log, verdict.terms.digest) for log in logs):
        return "it holds another transfer of that name"
    if any(os.path.exists(service / "open" / f"{name}.{role}") for role in Role):
        return f"{node}'s service has not ended its role"
    if os.path.exists(service / "kept" / name):
        return f"{node}'s service keeps its value until it is released"
    if os.path.exists(inside / NOTE_NAME) or any(inside.glob("*.spool")):
        return f"it holds a value that {node} may still need"
    if keeper := _keeper_for(inside, verdict):
        return f"{keeper} keeps its block for late consumers"
    if is_running and not all(held and held.closed and signed_at(str(log)) for log in logs):
        return f"{node} is running, and has not ended its log"
    return ""


def _keeper_for(inside: Path, verdict: Certificate) -> str:
    """A node cannot run a pruned name, which it must do to come late or to change its `--keep`."""
    node, state = inside.parent.name, inside.parent.parent
    may_be_late = node in verdict.withheld_consumers
    for producer in verdict.terms.producers if may_be_late else [node]:
        note = KeptFolder(state / producer).note(inside.name)
        if note and note.left_s > 0:
            return producer
    return ""


def _may_be_under(log: Path, terms: bytes) -> bool:
    """A log's first line has the digest of its terms, unless a crash has left it without one."""
    with suppress(OSError), log.open("rb") as file:
        first = file.readline()
        return terms.hex().encode() in first or not first.endswith(b"\n")
    return not os.path.lexists(log)


def _certificate_in(inside: Path) -> Certificate | None:
    with suppress(Error):
        if os.path.isfile(path := inside / CERTIFICATE_NAME):
            certificate = load_certificate(path)
            return certificate if certificate.transfer == inside.name else None
    return None
