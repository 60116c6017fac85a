"""Finding logs, certificates and registers among the auditor's paths, and sorting them by name."""

import os
import re
import stat
from array import array
from collections import Counter
from collections.abc import Container, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from nbart.audit.files.log_files import open_log, unreadable
from nbart.audit.files.on_disk import DiskTable
from nbart.audit.files.register_copy import RegisterFile
from nbart.audit.files.statements import holds_statements
from nbart.audit.files.write_ahead_files import WriteAheadFiles, restored
from nbart.errors import NewerFormat, UsageError
from nbart.model.names import Party, Role
from nbart.store import write_ahead_records
from nbart.store.certificates import load_certificate
from nbart.store.files import GONE
from nbart.store.folder import CERTIFICATE_NAME, STATEMENTS_FILE
from nbart.store.log import LOG_FORMAT
from nbart.store.pruned import PRUNED_FILE
from nbart.store.register_lines import REGISTER_FILE, node_in
from nbart.store.write_ahead_records import Piece

_LOG_FILES = {f"{role}.jsonl": role for role in Role}
_PRIVATE_FOLDERS = (".service", ".kept", "lost+found")  # they hold no log, and may be unreadable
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
    """The files that concern one transfer's name."""

    transfer: str
    logs: list[tuple[Path, Party]]
    certificates: list[Path]
    written_ahead: dict[Path, list[Piece]]  # for those that a write-ahead file has more of


class _Place(NamedTuple):
    """A file's path round its transfer's name, and whose log it is. A certificate has no party."""

    before: str
    after: str | None  # None if the path is not named for the transfer
    party: Party | None


class Index:
    """What the paths hold. Only a fault in a path itself raises UsageError.

    A folder may hold what members handed in, so a fault in there is only noted in `troubles`. With
    `lenient`, so is that of any path that exists. A node's folders named in `skip` are left out.
    """

    def __init__(
        self,
        nodes: Container[str],
        paths: Iterable[str],
        certificates: Iterable[str] = (),
        *,
        lenient: bool = False,
        skip: Container[str] = (),
    ) -> None:
        self.registers: dict[str, RegisterFile] = {}
        self.folders: dict[str, str] = {}  # each node's own folder, if that was given
        self.statements: dict[str, str] = {}  # the files in which workers keep theirs
        self.pruned: list[str] = []  # the folders that have a record of pruned transfers
        self.named: set[Path] = set()  # the logs that were given one by one
        self.troubles: list[tuple[str | None, UsageError]] = []  # with whose folder each is in
        self._nodes, self._skip, self._lenient = nodes, skip, lenient
        # Most transfers have their files in the same places, so each holds only those places'
        # numbers, beside its name.
        self._places: dict[_Place, int] = {}
        self._listed: list[_Place] = []
        self._packed = DiskTable[tuple[str, bytes]]()
        self._links: set[tuple[int, int]] = set()
        self._ahead = WriteAheadFiles()
        self._found = self._newer = 0
        self._first_newer: NewerFormat | None = None
        for path in paths:
            try:
                mode = os.stat(path).st_mode
            except OSError as error:
                raise unreadable(error, path) from None
            try:
                self._add_path(path, mode)
            except UsageError as error:
                if not lenient:
                    raise
                self.troubles.append((self._owner_of(path, mode), error))
            self._note_troubles(self._owner_of(path, mode))
        if self._first_newer and self._newer == self._found:
            raise self._first_newer
        if not self._found and not self.registers:
            nothing = UsageError("no log was given. Name a ROLE.jsonl file, or a state folder.")
            raise self.troubles[0][1] if self.troubles else nothing
        for path in certificates:
            transfer = load_certificate(Path(path)).transfer
            if not self._packed.get(_sort_key(transfer)):
                raise UsageError(f"{path} is for {transfer!a:.80}, and no log of that was given.")
            self._add(transfer, path)

    def __len__(self) -> int:
        return len(self._packed)

    def __iter__(self) -> Iterator[str]:
        return (name for name, _ in self._packed)

    def sources(self, transfer: str) -> Sources:
        files = {}
        for before, after, party in self._places_of(transfer):
            path = before if after is None else before + transfer + after
            files[os.path.abspath(path)] = Path(path), party
        return Sources(
            transfer,
            [(path, party) for path, party in files.values() if party],
            [path for path, party in files.values() if not party],
            {path: pieces for path, _ in files.values() if (pieces := self._ahead.of(str(path)))},
        )

    def expect(self, transfer: str, log: str) -> None:
        """A register lists it. A running observer may have made its log since the search."""
        self._pack(transfer, b"")
        parties = (place.party for place in self._places_of(transfer) if place.party)
        lacking = all(party.role is not Role.OBSERVER for party in parties)
        if lacking and (os.path.isfile(log) or self._ahead.of(log)):
            with suppress(UsageError):
                self._add_log(log, named=False)

    def _note_troubles(self, owner: str | None) -> None:
        self.troubles += [(owner, error) for error in self._ahead.take_troubles()]

    def _places_of(self, transfer: str) -> Iterator[_Place]:
        _, numbers = self._packed.get(_sort_key(transfer)) or ("", b"")
        return (self._listed[number] for number in array("I", numbers))

    def _pack(self, transfer: str, more: bytes) -> None:
        _, numbers = self._packed.get(key := _sort_key(transfer)) or ("", b"")
        self._packed.put(key, (transfer, numbers + more))

    def _add(self, transfer: str, path: str, party: Party | None = None) -> None:
        before, found, after = path.rpartition(f"/{transfer}/")
        place = _Place(f"{before}/", f"/{after}", party) if found else _Place(path, None, party)
        if place not in self._places:
            self._places[place] = len(self._listed)
            self._listed.append(place)
        self._pack(transfer, array("I", [self._places[place]]).tobytes())

    def _owner_of(self, path: str, mode: int) -> str | None:
        """The node whose folder a given path is, or is in."""
        parts = Path(os.path.abspath(path)).parts[-2 if stat.S_ISDIR(mode) else -3 :]
        return next((part for part in parts[::-1] if part in self._nodes), None)

    def _add_path(self, path: str, mode: int) -> None:
        found, folder = self._found + len(self.registers), path
        if stat.S_ISDIR(mode):
            troubles = len(self.troubles)
            self._search(path)
            if self._found + len(self.registers) == found and not self._has_register(path):
                nothing = UsageError(f"{path} holds no nbart log. Logs are named ROLE.jsonl.")
                raise self.troubles.pop(troubles)[1] if self.troubles[troubles:] else nothing
        elif not stat.S_ISREG(mode):
            raise UsageError(f"{path} is a pipe or a device. Save the log to a file first.")
        elif holds_statements(path):
            self._add_statements(path)
        elif transfer := self._add_log(path, named=True):
            self.named.add(Path(path))
            folder = os.path.dirname(path)
            if os.path.isfile(beside := os.path.join(folder, CERTIFICATE_NAME)):
                self._add(transfer, beside)
        above = os.path.dirname(os.path.abspath(folder))
        register = os.path.join(above, REGISTER_FILE)
        if os.path.basename(above) in self._nodes and os.path.isfile(register):
            file = RegisterFile(register, os.path.basename(above), beside=True)
            self.registers.setdefault(register, file)

    def _add_statements(self, path: str) -> None:
        self.statements[os.path.abspath(path)] = path
        self._found += 1

    def _has_register(self, folder: str) -> bool:
        return any(path.startswith(os.path.abspath(folder)) for path in self.registers)

    def _search(self, top: str) -> None:
        name = os.path.basename(os.path.abspath(top))
        # The first node on the way down owns all below: a member may name a folder as it likes.
        stack: list[Iterator[tuple[str, str, str | None]]] = [iter([(top, name, None)])]
        self._is_new(top)
        while stack:
            if (found := next(stack[-1], None)) is None:
                stack.pop()
                continue
            folder, name, owner = found
            is_node = name in self._nodes
            owner = owner or (name if is_node else None)
            if name == owner:
                self.folders.setdefault(name, folder)
            try:
                inner = self._add_folder(folder, owner, is_node)
            except OSError as error:
                if error.errno not in GONE:  # as it is if it has just been pruned
                    self.troubles.append((owner, unreadable(error, folder)))
                continue
            self._note_troubles(owner)
            stack.append(_inside(folder, inner, owner))

    def _add_folder(self, folder: str, owner: str | None, is_node: bool) -> Iterable[str]:
        """Takes its files, and returns the names of its folders, in order."""
        files, inner, transfers = set[str](), dict[str, None](), set[str]()
        many = DiskTable[str]() if is_node else None  # a node has a folder for each transfer
        for name, is_file in self._listing(folder, self._skip if is_node else ()):
            if is_file:
                files.add(name)
            elif many is None:
                inner[name] = None
            else:
                many.put(name, name)
        for name in sorted(files):
            path = os.path.join(folder, name)
            try:
                if name == REGISTER_FILE:
                    self.registers[os.path.abspath(path)] = RegisterFile(path, owner)
                elif name == STATEMENTS_FILE:
                    self._add_statements(path)
                elif name == PRUNED_FILE:
                    self.pruned.append(folder)
                    self._found += 1
                elif name.endswith(".jsonl") and (transfer := self._add_log(path, named=False)):
                    transfers.add(transfer)
            except UsageError as error:
                if os.path.lexists(path):  # or else it has just been pruned
                    self.troubles.append((owner, error))
        if CERTIFICATE_NAME in files:
            certificate = os.path.join(folder, CERTIFICATE_NAME)
            for transfer in transfers or _transfer_of(certificate):
                self._add(transfer, certificate)
                self._found += self._lenient and not transfers  # a member may keep only these
        return sorted(inner) if many is None else many

    def _listing(self, folder: str, skip: Container[str]) -> Iterator[tuple[str, bool]]:
        """Each name and whether it is a file's, with those that only a power cut has taken."""
        ahead = set(self._ahead.within(folder)) - {CERTIFICATE_NAME}
        yield from ((name, True) for name in ahead)
        if ahead and not os.path.isdir(folder):
            return
        with os.scandir(folder) as entries:
            for entry in entries:
                with suppress(OSError):  # a link that leads nowhere
                    if entry.name in skip and entry.name not in self._nodes:
                        self._found += 1
                    elif entry.is_file():
                        yield entry.name, True
                    elif entry.name == write_ahead_records.FOLDER:
                        yield from ((name, False) for name in self._lost_transfers(folder, skip))
                    elif entry.name in _PRIVATE_FOLDERS:
                        continue
                    elif entry.is_dir() and (not entry.is_symlink() or self._is_new(entry.path)):
                        yield entry.name, False

    def _lost_transfers(self, folder: str, skip: Container[str]) -> Iterator[str]:
        for transfer, by_name in self._ahead.transfers(folder).items():
            has_log = any(pieces[0].is_of_a_log for pieces in by_name.values())
            if has_log and transfer not in skip and not os.path.lexists(f"{folder}/{transfer}"):
                yield transfer

    def _is_new(self, link: str) -> bool:
        """Links may lead in a circle, or to one folder by countless ways."""
        status, known = os.stat(link), len(self._links)
        self._links.add((status.st_dev, status.st_ino))
        return len(self._links) > known

    def _add_log(self, path: str, named: bool) -> str | None:
        """Returns its transfer. A file that the auditor `named` must be a log, or a register."""
        pieces, sample = self._ahead.of(path), b""
        if on_disk := not pieces or os.path.isfile(path):
            with open_log(path) as file:
                sample = file.read(_SAMPLE_BYTES)
        version, label = _label_within(sample)
        if label is None and (content := restored(path, pieces)):
            version, label = _label_within(sample := content[:_SAMPLE_BYTES])
        elif not on_disk:
            return None
        if named and label is None and node_in(sample):
            self.registers[os.path.abspath(path)] = RegisterFile(path, None)
            return None
        newer = NewerFormat.of(path, version, LOG_FORMAT) if version > LOG_FORMAT else None
        if label is None and (not named or _LINE_START.startswith(sample[: len(_LINE_START)])):
            label = self._label_by_place(path)
        if newer and (named or label is None):
            raise newer
        if label is not None:
            transfer, node, role = label
            self._add(transfer, path, Party(Role(role), node))
            self._found, self._newer = self._found + 1, self._newer + bool(newer)
            self._first_newer = self._first_newer or newer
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


def _inside(
    folder: str, names: Iterable[str], owner: str | None
) -> Iterator[tuple[str, str, str | None]]:
    return ((os.path.join(folder, name), name, owner) for name in names)


def _sort_key(name: str) -> str:
    return f"{natural(name)}\0{name}"


def _label_within(sample: bytes) -> tuple[int, tuple[str, str, str] | None]:
    """The format, transfer, node and role that most lines name: the first may be one changed."""
    votes = [Counter(label.findall(sample)) for label in _LABELS]
    version, transfer, node, role = (max(v, key=v.__getitem__, default=b"").decode() for v in votes)
    label = (transfer, node, role) if version and transfer and node and role else None
    return int(version) if version and transfer and b'"event"' in sample else 0, label


def format_of(path: Path) -> int:
    with open_log(path) as file:
        return _label_within(file.read(_SAMPLE_BYTES))[0]


def _transfer_of(certificate: str) -> list[str]:
    with suppress(UsageError, OSError):  # far from any log, it may be some other program's
        if os.path.getsize(certificate):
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
