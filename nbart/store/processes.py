"""Which processes are alive, and which they started. Beyond Linux, only the first is known."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

_STATE, _PARENT, _START = 0, 1, 19  # places in /proc/PID/stat, after the program's name


def birth(pid: int) -> str | None:
    """What tells a process from a later one with its number. None if there is no such process."""
    if fields := _stat(pid):
        return None if fields[_STATE] == b"Z" else fields[_START].decode()
    try:
        with suppress(PermissionError):
            os.kill(pid, 0)
    except ProcessLookupError:
        return None
    return ""


def family(pids: Iterable[int]) -> dict[int, str | None]:
    """These processes and their descendants, with the birth of each."""
    children: dict[int, list[int]] = {}
    for path in Path("/proc").glob("[0-9]*"):
        if fields := _stat(int(path.name)):
            children.setdefault(int(fields[_PARENT]), []).append(int(path.name))
    members = list(pids)
    for member in members:
        members += children.pop(member, [])
    return {member: birth(member) for member in members}


def _stat(pid: int) -> list[bytes]:
    try:
        return Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
    except OSError:
        return []
