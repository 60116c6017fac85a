"""Knowing, without reading a file, that it still holds the bytes which were hashed."""

import json
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

from nbart.model.manifest import Manifest
from nbart.store import files

STAMP_FORMAT = 1
STAMP_NAME = "source.stamp"
_SECOND_NS = 10**9
_TICK_NS = 20 * 10**6  # above the step of the kernel's clock for files, and of exFAT's
_COARSE_TICK_NS = 2 * _SECOND_NS  # FAT's


class Stamp(NamedTuple):
    """A program can set a file's mtime back, but not its ctime."""

    device: int
    inode: int
    size: int
    mtime_ns: int
    ctime_ns: int

    @classmethod
    def of(cls, fd: int) -> Self:
        s = os.fstat(fd)
        return cls(s.st_dev, s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns)

    def settle(self) -> bool:
        """Whether any later write will change the stamp, after a moment's wait if that helps.

        A write in the same tick of the file system's clock as the last one would not.
        """
        tick_ns = _TICK_NS if self.ctime_ns % _SECOND_NS else _COARSE_TICK_NS
        wait_ns = self.ctime_ns + tick_ns - time.time_ns()
        if 0 < wait_ns <= _TICK_NS:
            time.sleep(wait_ns / _SECOND_NS)
        return wait_ns <= _TICK_NS

    def save(self, folder: Path, manifest: Manifest) -> None:
        """Not synced, and allowed to fail: without it, a restart only takes longer."""
        with suppress(OSError):
            files.write_in(folder / STAMP_NAME, self._text(manifest), durable=False)

    def was_saved(self, folder: Path, manifest: Manifest) -> bool:
        try:
            return (folder / STAMP_NAME).read_bytes() == self._text(manifest)
        except OSError:
            return False

    def _text(self, manifest: Manifest) -> bytes:
        document = {"format": STAMP_FORMAT, "manifest": manifest.digest.hex(), **self._asdict()}
        return json.dumps(document).encode() + b"\n"
