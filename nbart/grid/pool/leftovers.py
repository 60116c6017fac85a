"""Replicas that outlive their driver. A worker finishes them, and offers them to the next one.

Only work that has a key can be asked for again. Its replica is a *leftover* from when it starts
until the driver drops its result, since the worker cannot tell when its driver has died.
One that no driver has asked for gives way to all other work: it is paused while the slots are
taken, and removed when the disk is needed.
"""

import os
import threading
import time
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from blake3 import blake3

from nbart.errors import Error
from nbart.grid.exchange.holdings import Stored, copy_to, discard, new_path
from nbart.grid.worker.process import ChildProcess
from nbart.grid.worker.work import Report
from nbart.store import files

KEEP_S = 24 * 3600.0  # from when the next driver comes
MAX_LEFTOVERS = 1024
TAG_BYTES = 16


def tag_of(key: bytes) -> bytes:
    """What a worker calls a leftover when it joins."""
    return blake3(key).digest(TAG_BYTES)


@dataclass(eq=False)
class Leftover:
    key: bytes
    child: ChildProcess  # which is its own only while it runs
    folder: Path  # of the session in which it began, which it needs while it runs
    report: Future[Report] = field(default_factory=Future)  # with files of its own
    unwanted_since: float | None = None  # None while the present driver has asked for it
    paused: bool = False

    @property
    def running(self) -> bool:
        return not self.report.done()

    def pause(self, paused: bool) -> None:
        if self.running and paused != self.paused:
            self.paused = paused
            self.child.pause(paused)


class Leftovers:
    """It belongs to the worker's loop, but for `finish` and `adopted_bytes`."""

    def __init__(self, work: Path, slots: int) -> None:
        self._folder, self._slots = work / "leftovers", slots
        self._by_key: dict[bytes, Leftover] = {}  # in the order in which they began
        self._old_folders: set[Path] = set()

    def tags(self) -> bytes:
        return b"".join(tag_of(it.key) for it in self._unwanted() if _is_of_use(it))

    def _unwanted(self) -> list[Leftover]:
        return [it for it in self._by_key.values() if it.unwanted_since is not None]

    # For a session.

    def adopt(self, key: bytes) -> Leftover | None:
        leftover = self._by_key.get(key)
        if leftover is None or leftover.unwanted_since is None:
            return None
        if not _is_of_use(leftover):
            self.remove(leftover)
            return None
        leftover.unwanted_since = None
        leftover.pause(False)
        return leftover

    def begin(self, key: bytes, child: ChildProcess, folder: Path) -> Leftover | None:
        if not key or key in self._by_key:
            return None
        if len(self._by_key) >= MAX_LEFTOVERS:
            ended = (it for it in self._by_key.values() if not it.running)
            self.remove(min(ended, key=lambda it: it.report.result().seconds))
        leftover = self._by_key[key] = Leftover(key, child, folder)
        return leftover

    def finish(self, leftover: Leftover, report: Report) -> None:
        """For the replica's thread."""
        try:
            leftover.report.set_result(linked(report, self._folder))
        except Error:
            leftover.report.set_result(Report())

    def remove(self, leftover: Leftover) -> None:
        if self._by_key.get(leftover.key) is leftover:
            del self._by_key[leftover.key]
            leftover.report.add_done_callback(_discard_files)
            if leftover.running:
                threading.Thread(target=leftover.child.kill, daemon=True).start()

    def end_session(self, folder: Path, keep: bool) -> None:
        """It takes the session's folder over. With `keep`, the driver has gone without a word."""
        for leftover in [it for it in self._by_key.values() if it.unwanted_since is None]:
            if keep:
                leftover.unwanted_since = time.monotonic()
            else:
                if leftover.running:
                    leftover.child.kill()
                self.remove(leftover)
        self._old_folders.add(folder)
        self._remove_old_folders()

    # The owner's bounds.

    def share_slots(self, busy: int) -> None:
        """Those that have run longest go on. A paused one has its memory, so they are few."""
        running = [it for it in self._unwanted() if it.running]
        for place, leftover in enumerate(running):
            leftover.pause(place >= self._slots - busy)
        for leftover in running[self._slots :]:
            self.remove(leftover)

    @property
    def any_unwanted(self) -> bool:
        return bool(self._unwanted())

    def fit_in(self, room_bytes: float) -> None:
        """Remove the latest, until the rest take no more of the disk than this."""
        while (taking := [it for it in self._unwanted() if it.running or _files_of(it)]) and (
            _bytes_of(taking) > room_bytes
        ):
            self.remove(taking[-1])
        self._remove_old_folders()

    def adopted_bytes(self) -> int:
        """What the present driver's replicas have in the folders of earlier sessions."""
        wanted = (it for it in list(self._by_key.values()) if it.unwanted_since is None)
        folders = {it.folder for it in wanted if it.running} & self._old_folders
        return sum(map(used_bytes, folders))

    def look(self, now: float) -> None:
        for leftover in self._unwanted():
            if now > (leftover.unwanted_since or now) + KEEP_S or not _is_of_use(leftover):
                self.remove(leftover)
        self._remove_old_folders()

    def _remove_old_folders(self) -> None:
        for folder in self._old_folders - {it.folder for it in self._by_key.values() if it.running}:
            self._old_folders.remove(folder)
            files.remove_tree(folder)

    def close(self) -> None:
        for leftover in self._by_key.values():
            if leftover.running:
                leftover.child.kill()


def linked(report: Report, folder: Path) -> Report:
    """The same report, with other names for its files."""
    outputs = []
    for content, fingerprint in report.outputs:
        if isinstance(content, Path):
            path = new_path(folder, "leftover")
            try:
                folder.mkdir(exist_ok=True)
                os.link(content, path)
            except OSError:  # some file systems have no links
                copy_to(path, content)
            content = path
        outputs.append(Stored(content, fingerprint))
    return replace(report, outputs=tuple(outputs))


def _is_of_use(leftover: Leftover) -> bool:
    """An exception, or a module that is not the driver's, may be mended before the next run."""
    if leftover.running:
        return True
    report = leftover.report.result()
    return bool(report.outputs) and report.failure is None and not report.unlike


def _files_of(leftover: Leftover) -> list[Stored]:
    outputs = () if leftover.running else leftover.report.result().outputs
    return [it for it in outputs if isinstance(it.content, Path)]


def _bytes_of(leftovers: list[Leftover]) -> int:
    in_folders = sum(map(used_bytes, {it.folder for it in leftovers if it.running}))
    return in_folders + sum(
        file.fingerprint.size_bytes for it in leftovers for file in _files_of(it)
    )


def _discard_files(report: Future[Report]) -> None:
    for output in report.result().outputs:
        discard(output.content)


def used_bytes(folder: Path) -> int:
    total = 0
    for parent, folders, names in os.walk(folder):
        for name in (*folders, *names):
            with suppress(OSError):  # it has just been removed
                total += os.lstat(os.path.join(parent, name)).st_blocks * 512
    return total
