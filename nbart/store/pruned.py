"""Removing the logs of finished transfers, and the record that is kept in their place.

A node's record is one SQLite file, `STATE/NODE/.pruned`. It names each pruned transfer, so that the
node never runs it again. An observer's also holds the verdict, from which the certificate's digest
can be worked out again and held against the signed line of the register. docs/formats.md is its
spec.

The record is on disk before any log goes. So a crash leaves logs that can be removed later, and a
reader that misses a log need only look at the record afterwards.
"""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nbart.crypto.hashes import tagged_hash
from nbart.errors import Malformed, NewerFormat, TransferFailed, UsageError
from nbart.model.certificate import Certificate
from nbart.model.names import Role
from nbart.store import files
from nbart.store.documents import from_document
from nbart.store.folder import CERTIFICATE_NAME, LATE_NAME
from nbart.store.values.stamps import STAMP_NAME

if TYPE_CHECKING:
    import sqlite3

PRUNED_FILE = ".pruned"
PRUNED_FORMAT = 1

_BUSY_S = 60.0
_MOST_STEPS = 100_000  # of one look-up. A file from someone else may hold a query that never ends.
# Most verdicts are alike, so each is kept once, under a number that is made from its hash.
_TABLES = (
    "CREATE TABLE verdicts (id INTEGER PRIMARY KEY, verdict TEXT)",
    """CREATE TABLE pruned (transfer TEXT PRIMARY KEY,
        id INTEGER, manifest_digest BLOB, log_lines INTEGER, log_hash BLOB) WITHOUT ROWID""",
)
_QUERY = """SELECT transfer, verdict, manifest_digest, log_lines, log_hash
    FROM pruned LEFT JOIN verdicts USING (id) WHERE transfer = ?"""
_REMOVED = (
    *(f"{role}.outcome" for role in Role),
    STAMP_NAME,
    LATE_NAME,
    *(f"{role}.jsonl" for role in Role),
    CERTIFICATE_NAME,  # last, since it is what tells a member's folder for a paid one
)


def record(folder: Path, transfers: Mapping[str, Certificate | None]) -> list[str]:
    """Note them as pruned, all or none. A member keeps no verdict, and gives None.

    Returns those that the record has so. A name that it already had with another verdict is left
    as it was. Raises TransferFailed.
    """
    rows = [(name, *_columns(certificate)) for name, certificate in transfers.items()]
    if not rows:
        return []
    with _opened(folder, "rwc") as db:
        db.set_progress_handler(lambda: True, _MOST_STEPS * len(rows))
        db.execute("PRAGMA page_size = 1024")
        # EXTRA also syncs the removal of the journal, which is what makes a change last.
        db.execute("PRAGMA synchronous = EXTRA")
        db.execute("BEGIN IMMEDIATE")
        if not _has_table(db, folder):
            for table in _TABLES:
                db.execute(table)
            db.execute(f"PRAGMA user_version = {PRUNED_FORMAT}")
        for name, verdict, *rest in rows:
            number = verdict and int.from_bytes(tagged_hash("verdict", verdict)[:6]) // 2
            if verdict:
                db.execute("INSERT OR IGNORE INTO verdicts VALUES (?, ?)", (number, verdict))
            db.execute("INSERT OR IGNORE INTO pruned VALUES (?, ?, ?, ?, ?)", (name, number, *rest))
        names = [row[0] for row in rows if db.execute(_QUERY, row[:1]).fetchone() == row]
        db.execute("COMMIT")
    return names


def remove_logs(folder: Path, transfer: str) -> bool:
    """Remove what a node has written of one transfer, and say if there was any.

    A value or a user's own file stays there.
    """
    inside, found = folder / transfer, []
    with files.failing_as("remove the logs in", inside), files.tolerating(files.GONE):
        present = os.listdir(inside)
        # The second is what a crash leaves of a file that was being replaced.
        found = [each for name in _REMOVED for each in (name, f".{name}.new") if each in present]
        for name in found:
            (inside / name).unlink(missing_ok=True)
    with suppress(OSError):
        inside.rmdir()
    return bool(found)


def is_pruned(folder: Path, transfer: str) -> bool:
    return _look_up(folder, transfer) is not None


def refuse_if_pruned(folder: Path, transfer: str) -> None:
    """With its log gone, the node would run the transfer as a new one, and be paid again."""
    if is_pruned(folder, transfer):
        raise UsageError(
            f"{transfer} has closed, and `nbart prune` has removed its logs from {folder}. "
            "It cannot be run again, so use a new transfer name."
        )


def count(folder: Path) -> int:
    if not os.path.isfile(folder / PRUNED_FILE):
        return 0
    with _opened(folder, "rw") as db:
        db.set_progress_handler(lambda: True, _MOST_STEPS)
        found = _has_table(db, folder) and db.execute("SELECT count(*) FROM pruned").fetchone()[0]
        return int(found)


def certificate_of(folder: Path, transfer: str, observer: str, terms: bytes) -> Certificate | None:
    """The certificate as the record has it, without a signature. Nothing is checked.

    The observer and the digest of the terms are not in the record, since the register has them.
    """
    row = _look_up(folder, transfer)
    if row is None or row[1] is None:
        return None
    try:
        outcome, producers, consumers, *bounds, withheld, pairs = json.loads(row[1])
        sides = {"producers": producers, "consumers": consumers}
        shape = zip(("faulty_producers", "faulty_consumers", "blocks"), bounds, strict=True)
        document = {
            "transfer": transfer,
            "outcome": outcome,
            "pairs": [
                {"producers": [producers[k] for k in x], "consumers": [consumers[k] for k in y]}
                for x, y in pairs
            ],
            "terms": {**sides, **dict(shape), "observer": observer, "digest": terms.hex()},
            "manifest_digest": row[2].hex(),
            "log": {"lines": row[3], "hash": row[4].hex()},
            "signature": "",
        }
        for (side, members), reasons in zip(sides.items(), withheld, strict=True):
            document[f"certified_{side}"] = [node for node in members if node not in reasons]
            document[f"withheld_{side}"] = {
                node: {"cause": cause, "nodes": nodes} for node, (cause, *nodes) in reasons.items()
            }
        return from_document(document, Certificate)
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError, Malformed):
        return None


def _columns(certificate: Certificate | None) -> tuple[Any, ...]:
    if certificate is None:
        return None, None, None, None
    terms = certificate.terms
    withheld = [
        {node: [reason.cause, *reason.nodes] for node, reason in sorted(side.items())}
        for side in (certificate.withheld_producers, certificate.withheld_consumers)
    ]
    pairs = [
        [[*map(terms.producers.index, p.producers)], [*map(terms.consumers.index, p.consumers)]]
        for p in certificate.pairs
    ]
    bounds = terms.faulty_producers, terms.faulty_consumers, terms.blocks
    verdict = [certificate.outcome, terms.producers, terms.consumers, *bounds, withheld, pairs]
    text = json.dumps(verdict, separators=(",", ":"))
    return text, certificate.manifest_digest, certificate.log.lines, certificate.log.hash


def _look_up(folder: Path, transfer: str) -> Any:
    if not os.path.isfile(folder / PRUNED_FILE):
        return None
    with _opened(folder, "rw") as db:  # a reader may have to undo what a killed writer began
        db.set_progress_handler(lambda: True, _MOST_STEPS)
        return db.execute(_QUERY, (transfer,)).fetchone() if _has_table(db, folder) else None


def _has_table(db: "sqlite3.Connection", folder: Path) -> bool:
    (version,) = db.execute("PRAGMA user_version").fetchone()
    if version > PRUNED_FORMAT:
        raise NewerFormat.of(str(folder / PRUNED_FILE), version, PRUNED_FORMAT)
    return bool(version)


@contextmanager
def _opened(folder: Path, mode: str) -> Iterator["sqlite3.Connection"]:
    import sqlite3  # most nodes have no record, and should start quickly

    path = folder.absolute() / PRUNED_FILE
    try:
        uri = f"{path.as_uri()}?mode={mode}"
        with closing(sqlite3.connect(uri, _BUSY_S, isolation_level=None, uri=True)) as db:
            yield db
    except sqlite3.Error as error:
        raise TransferFailed(
            f"cannot use {path}, which lists the pruned transfers: {error}. "
            "Mend that, or restore it from a backup."
        ) from None
