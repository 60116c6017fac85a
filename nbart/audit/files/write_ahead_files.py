"""Reading what a node has written ahead, so that none has to be started before an audit.

These files are not signed. They only offer bytes for a log, which is then checked like any other.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from nbart.audit.files.log_files import unreadable
from nbart.errors import UsageError
from nbart.model.names import Role
from nbart.store import files, write_ahead
from nbart.store import write_ahead_records as records
from nbart.store.folder import CERTIFICATE_NAME
from nbart.store.write_ahead_records import Piece

# A node has at most two files at a time: one that it retires, and one that it fills.
MAX_FOLDER_BYTES = 3 * write_ahead.MAX_BYTES

_LOGS = {f"{role}.jsonl" for role in Role}


class WriteAheadFiles:
    """Each folder's are read once, when they are first asked for."""

    def __init__(self) -> None:
        self._by_folder: dict[str, dict[str, dict[str, list[Piece]]]] = {}
        self._troubles: list[UsageError] = []

    def transfers(self, node_folder: str) -> dict[str, dict[str, list[Piece]]]:
        """The pieces of each transfer's logs and certificate, by `TRANSFER/FILE`."""
        key = os.path.abspath(node_folder)
        if key not in self._by_folder:
            self._by_folder[key] = records.by_transfer(self._read(node_folder))
        return self._by_folder[key]

    def within(self, transfer_folder: str) -> dict[str, list[Piece]]:
        """The pieces of each file there, by the file's own name."""
        node_folder, transfer = os.path.split(os.path.abspath(transfer_folder))
        by_name = self.transfers(node_folder).get(transfer, {})
        return {os.path.basename(name): pieces for name, pieces in by_name.items()}

    def of(self, path: str) -> list[Piece]:
        folder, name = os.path.split(path)
        return self.within(folder).get(name, [])

    def take_troubles(self) -> list[UsageError]:
        """What could not be read since the last call."""
        troubles, self._troubles = self._troubles, []
        return troubles

    def _read(self, node_folder: str) -> Iterator[Piece]:
        folder, room = os.path.join(node_folder, records.FOLDER), MAX_FOLDER_BYTES
        try:
            with files.tolerating(files.GONE):
                for name in records.in_order(os.listdir(folder)):
                    data = _content(path := os.path.join(folder, name), room + 1)
                    if (room := room - len(data)) < 0:
                        raise UsageError(f"{folder} holds more than any node writes ahead.")
                    yield from self._pieces(path, data)
        except OSError as error:
            self._troubles.append(unreadable(error, folder))
        except UsageError as error:
            self._troubles.append(error)

    def _pieces(self, path: str, data: bytes) -> list[Piece]:
        pieces = list(records.pieces_in(data, path))
        # A power cut may leave a part of the heading, or zeros in its place.
        has_heading = records.HEADING.startswith(data[: len(records.HEADING)].rstrip(b"\0"))
        if not has_heading or not all(map(_is_possible, pieces)):
            self._troubles.append(UsageError(f"{path} is not a write-ahead file of an nbart node."))
        wanted = {*_LOGS, CERTIFICATE_NAME}
        return [p for p in pieces if _is_possible(p) and os.path.basename(p.name) in wanted]


def restored(path: str | Path, pieces: Sequence[Piece]) -> bytes | None:
    """The file as its node's next start would leave it, or None if that changes nothing."""
    with suppress(OSError, records.Replaced):
        found = _content(path, files.MAX_TEXT_BYTES) if pieces else b""
        if pieces and (content := records.patched(found, pieces)) != found:
            return content
    return None


def _is_possible(piece: Piece) -> bool:
    """A node adds to its logs, and replaces or removes only its other files."""
    return piece.stays_inside and piece.is_of_a_log == (os.path.basename(piece.name) in _LOGS)


def _content(path: str | Path, most_bytes: int) -> bytes:
    """Nothing for a pipe, a device, or a file that a running node has just removed."""
    with files.tolerating(files.GONE):
        if os.path.isfile(path) and (size := os.path.getsize(path)):
            with open(path, "rb") as file:
                data = file.read(min(size, most_bytes))
                with suppress(OSError):  # so that no power cut takes back what a ledger has counted
                    files.sync(file.fileno())
                return data
    return b""
