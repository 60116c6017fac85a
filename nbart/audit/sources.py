"""Finding logs and certificates among the auditor's paths, and sorting them by transfer."""

import codecs
import os
import re
import stat
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, cast

from nbart.errors import NewerFormat, UsageError
from nbart.model.names import Party, Role
from nbart.store.certificates import load_certificate
from nbart.store.log import LOG_FORMAT

CERTIFICATE_FILE = "certificate.json"

_LOG_FILES = {f"{role}.jsonl": role for role in Role}
_LINE_START = b'{"time":"'
_SAMPLE_BYTES = 8 * 1024
_NAME = rb'"([A-Za-z0-9][\w.-]{0,199})"'
_LABELS = [
    re.compile(rb'"format": ?(\d{1,9})'),
    re.compile(rb'"transfer": ?' + _NAME),
    re.compile(rb'"node": ?' + _NAME),
    re.compile(rb'"role": ?"(producer|consumer|observer)"'),
]


@dataclass(frozen=True)
class Sources:
    """The files that concern one transfer."""

    transfer: str
    logs: list[tuple[Path, Party]]
    certificates: list[Path]


@contextmanager
def open_log(path: str | Path) -> Iterator[BinaryIO]:
    """The file's bytes, in UTF-8 even if PowerShell has saved them as UTF-16."""
    try:
        with open(path, "rb") as file:
            wide = file.peek(2).startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
            recoded = codecs.EncodedFile(file, "utf-8", "utf-16", "replace") if wide else file
            yield cast(BinaryIO, recoded)
    except OSError as error:
        raise _unreadable(error, path) from None


def _unreadable(error: OSError, path: object) -> UsageError:
    return UsageError(f"cannot read {path}: {error.strerror}.")


class Index:
    """Yields each transfer's Sources. Bad paths raise UsageError before anything is audited."""

    def __init__(self, nodes: Collection[str], paths: Iterable[str], certificates: Iterable[str]):
        self._nodes = nodes
        # The one thing that grows with the number of transfers, so it is packed: for each, a
        # string of (role, node, path) with a NUL after every field. A certificate has no role.
        self._packed: dict[str, str] = {}
        for path in paths:
            self._add_path(path)
        if not self._packed:
            raise UsageError("no log was given. Name a ROLE.jsonl file, or a state folder.")
        for path in certificates:
            transfer = load_certificate(Path(path)).transfer
            if transfer not in self._packed:
                raise UsageError(f"{path} is for {transfer!a:.80}, and no log of that was given.")
            self._add(transfer, path)

    def __len__(self) -> int:
        return len(self._packed)

    def __iter__(self) -> Iterator[Sources]:
        for transfer in sorted(self._packed, key=natural):
            fields = self._packed[transfer].split("\0")
            files = {
                os.path.abspath(path): (role, node, Path(path))
                for role, node, path in zip(fields[::3], fields[1::3], fields[2::3], strict=False)
            }.values()
            yield Sources(
                transfer,
                [(path, Party(Role(role), node)) for role, node, path in files if role],
                [path for role, _, path in files if not role],
            )

    def _add(self, transfer: str, path: str, role: str = "", node: str = "") -> None:
        self._packed[transfer] = self._packed.get(transfer, "") + f"{role}\0{node}\0{path}\0"

    def _add_path(self, path: str) -> None:
        try:
            mode = os.stat(path).st_mode
            if stat.S_ISDIR(mode):
                if not self._add_folder(path, ()):
                    raise UsageError(f"{path} holds no nbart log. Logs are named ROLE.jsonl.")
                return
        except OSError as error:
            raise _unreadable(error, error.filename) from None
        if not stat.S_ISREG(mode):
            raise UsageError(f"{path} is a pipe or a device. Save the log to a file first.")
        transfer = self._add_log(path, named=True)
        beside = os.path.join(os.path.dirname(path), CERTIFICATE_FILE)
        if transfer and os.path.isfile(beside):
            self._add(transfer, beside)

    def _add_folder(self, folder: str, above: tuple[tuple[int, int], ...]) -> bool:
        """Returns whether there is a log in it, at any depth."""
        status = os.stat(folder)
        if (place := (status.st_dev, status.st_ino)) in above:  # a link that leads in a circle
            return False
        found, transfers, certificate = False, set(), None
        for name in sorted(os.listdir(folder)):
            path = os.path.join(folder, name)
            if name.endswith(".jsonl") and os.path.isfile(path):
                if transfer := self._add_log(path, named=False):
                    transfers.add(transfer)
            elif name == CERTIFICATE_FILE and os.path.isfile(path):
                certificate = path
            elif os.path.isdir(path):
                found |= self._add_folder(path, (*above, place))
        if certificate:
            for transfer in transfers or _transfer_of(certificate):
                self._add(transfer, certificate)
        return found or bool(transfers)

    def _add_log(self, path: str, named: bool) -> str | None:
        """Returns its transfer. A file that the auditor `named` must be a log."""
        with open_log(path) as file:
            sample = file.read(_SAMPLE_BYTES)
        label = _label_within(sample, path)
        if label is None and (not named or _LINE_START.startswith(sample[: len(_LINE_START)])):
            label = self._label_by_place(path)
        if label is not None:
            transfer, node, role = label
            self._add(transfer, path, role, node)
            return transfer
        if named or os.path.basename(path) in _LOG_FILES:
            raise UsageError(f"{path} is not an nbart log: {_what_else(sample)}.")
        return None

    def _label_by_place(self, path: str) -> tuple[str, str, str] | None:
        """NODE/TRANSFER/ROLE.jsonl still says what an emptied or ruined log was."""
        *_, node, transfer, name = ("", "", *Path(os.path.abspath(path)).parts)
        if node in self._nodes and name in _LOG_FILES:
            return transfer, node, _LOG_FILES[name]
        return None


def _label_within(sample: bytes, path: str) -> tuple[str, str, str] | None:
    """The transfer, node and role that most lines name, for the first may be the one changed."""
    votes = [Counter(label.findall(sample)) for label in _LABELS]
    version, transfer, node, role = (max(v, key=v.__getitem__, default=b"").decode() for v in votes)
    if version and transfer and b'"event"' in sample and int(version) > LOG_FORMAT:
        raise NewerFormat.of(path, int(version), LOG_FORMAT)
    return (transfer, node, role) if version and transfer and node and role else None


def _transfer_of(certificate: str) -> list[str]:
    with suppress(UsageError):  # far from any log, it may be some other program's
        return [load_certificate(Path(certificate)).transfer]
    return []


def _what_else(sample: bytes) -> str:
    if not sample.strip():
        return "it is empty"
    if b'"certified_producers"' in sample and b'"event"' not in sample:
        return "it looks like a certificate, which `nbart verify` or --certificate takes"
    if sample.startswith((b"\x1f\x8b", b"PK\x03\x04", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")):
        return "it is compressed, and must be unpacked first"
    return "no line of it names a transfer, a node and a role"


def natural(name: str) -> str:
    """A sort key that puts map2 before map10."""
    return re.sub(r"[0-9]+", lambda digits: f"{len(digits[0]):03}{digits[0]}", name)
