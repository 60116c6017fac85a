"""The file of messages that have got no answer. docs/pipelines.md has its format."""

import base64
import json
import os
import secrets
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from nbart.errors import UsageError
from nbart.net.pipeline.messages import Frames
from nbart.store import files

FORMAT, VERSION = "nbart-messages", 1
HEADING = json.dumps({"format": FORMAT, "version": VERSION}) + "\n"


def line_for(frames: Frames, why: str) -> str:
    encoded = [base64.b64encode(frame).decode() for frame in frames]
    return json.dumps({"why": why, "frames": encoded}) + "\n"


class Unanswered:
    """One relay's file, which is made when the first message is kept."""

    def __init__(self, pool: Path) -> None:
        name = f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}.jsonl"
        self.path, self._end = pool / "unanswered" / name, 0

    def add(self, lines: Iterable[str]) -> None:
        """They are on the disk when it returns. If it raises, none is in the file."""
        data = "".join([HEADING * (not self._end), *lines]).encode()
        self.path.parent.mkdir(exist_ok=True)
        with files.opened(self.path, os.O_WRONLY | os.O_CREAT, 0o600) as fd:
            try:
                files.write_all(fd, data, self._end)
                files.sync(fd)
                for folder in () if self._end else (self.path.parent, self.path.parent.parent):
                    files.sync_folder(folder)
            except OSError:
                os.ftruncate(fd, self._end)
                raise
        self._end += len(data)


def read(path: Path) -> Iterator[Frames]:
    try:
        with path.open("rb") as file:
            _check_heading(path, file.readline(1000))
            for number, line in enumerate(file, 2):
                if line.strip():
                    yield _frames(path, number, line)
    except OSError as error:
        raise UsageError(f"cannot read {path}: {files.cause(error)}.") from None


def _check_heading(path: Path, line: bytes) -> None:
    try:
        heading = json.loads(line)
        version = heading["version"] if heading["format"] == FORMAT else None
    except (ValueError, TypeError, KeyError):
        version = None
    if version is None:
        raise UsageError(f"{path} is not a file in which `nbart relay` has kept messages.")
    if version != VERSION:
        raise UsageError(f"{path} has version {version!r} of its format. Upgrade nbart to read it.")


def _frames(path: Path, number: int, line: bytes) -> Frames:
    try:
        if (encoded := json.loads(line)["frames"]) and isinstance(encoded, list):
            return tuple(base64.b64decode(frame, validate=True) for frame in encoded)
    except (ValueError, TypeError, KeyError, RecursionError):
        pass
    raise UsageError(f"line {number} of {path} is damaged. Remove it, to send the others again.")
