"""The blocks that a producer keeps after the close, under `STATE/NODE/.kept/`.

    TRANSFER.block    a copy of its block, so that the user may change or delete the value
    TRANSFER.json     all else that serving it takes. It is written last and removed first.

Neither needs the transfer's own folder.
"""

import json
import os
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from nbart.errors import Malformed, NewerFormat, TransferFailed
from nbart.model.certificate import Certificate
from nbart.model.control import NamedTerms
from nbart.model.layout import Layout
from nbart.model.messages import Payload, Summary
from nbart.store import files
from nbart.store.documents import from_document, parse_object, to_document

KEPT_FORMAT = 1
FOR_EVER_MS = 2**53 - 1  # the largest number that every reader of JSON keeps exactly


@dataclass(frozen=True)
class KeptNote:
    until_ms: int  # since the epoch
    terms: NamedTerms
    summary: Summary
    certificate: Certificate

    @property
    def left_s(self) -> float:
        return self.until_ms / 1000 - time.time()

    def __str__(self) -> str:
        until = "it is told to stop"
        with suppress(ValueError, OverflowError):  # past the year 9999
            until = f"{datetime.fromtimestamp(self.until_ms // 1000, UTC):%Y-%m-%d %H:%M:%S} UTC"
        return f"its block is kept for late consumers until {until}"


class KeptFolder:
    """`folder` is a node's. Only the process that has locked it may change anything."""

    def __init__(self, folder: Path, durable: bool = True) -> None:
        self.path, self._durable = folder / ".kept", durable

    def save(self, note: KeptNote, block: Iterable[Payload]) -> None:
        """Raises TransferFailed."""
        transfer = note.terms.transfer
        path, draft = self.block(transfer), self.path / f".{transfer}.draft"
        try:
            with files.failing_as("keep the block in", path):
                self.path.mkdir(exist_ok=True)
                self._write(draft, block)
                os.replace(draft, path)
                text = json.dumps({"format": KEPT_FORMAT, **to_document(note)})
                files.replace(self._note(transfer), text + "\n", self._durable)
                for folder in (self.path, self.path.parent) if self._durable else ():
                    files.sync_folder(folder)
        finally:
            files.remove(draft)

    def _write(self, path: Path, block: Iterable[Payload]) -> None:
        with files.opened(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600) as fd:
            size = 0
            for chunk in block:
                files.write_all(fd, chunk, size)
                size += len(chunk)
            if self._durable:
                files.sync(fd)

    def note(self, transfer: str) -> KeptNote | None:
        """None if there is none that can be read. Raises NewerFormat."""
        with suppress(OSError, Malformed):
            fields = parse_object(self._note(transfer).read_bytes())
            version = fields.pop("format", None)
            if type(version) is int and version > KEPT_FORMAT:
                raise NewerFormat.of(str(self._note(transfer)), version, KEPT_FORMAT)
            note = from_document(fields, KeptNote)
            return note if note.terms.transfer == transfer else None
        return None

    def sweep(self) -> list[KeptNote]:
        """Remove what has had its time, and what a crash left. Returns the rest."""
        notes = []
        for draft in self.path.glob(".*"):
            files.remove(draft)
        for transfer in sorted({path.stem for path in self.path.glob("*")}):
            with suppress(NewerFormat):  # that is left for the release that wrote it
                if (note := self.note(transfer)) and note.left_s > 0:
                    notes.append(note)
                elif note or not self._note(transfer).exists():
                    self.remove(transfer)
        return notes

    def remove(self, transfer: str) -> None:
        files.remove(self._note(transfer))
        files.remove(self.block(transfer))

    def block(self, transfer: str) -> Path:
        return self.path / f"{transfer}.block"

    def _note(self, transfer: str) -> Path:
        return self.path / f"{transfer}.json"


class KeptBlock:
    """What a `Source` is to a producer, this is to a keeper. It holds no file open."""

    small = False

    def __init__(self, folder: KeptFolder, transfer: str, layout: Layout) -> None:
        self._folder, self._transfer, self._layout = folder, transfer, layout

    def read_chunk(self, number: int) -> Payload:
        path, length = self._folder.block(self._transfer), self._layout.length(number)
        with files.failing_as("read", path), files.opened(path, os.O_RDONLY) as fd:
            chunk = files.read_at(fd, length, self._layout.offset(number))
        if len(chunk) < length:
            raise TransferFailed(f"{path} has been cut short. Produce the value again to keep it.")
        return chunk

    def cached_chunk(self, number: int) -> None:
        """Even opening the file may wait for the disk, so no read is for the loop's thread."""

    def close(self, resumable: bool = False) -> None:
        if not resumable:
            self._folder.remove(self._transfer)
