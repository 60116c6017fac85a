"""What a machine's owner lets the pool run there."""

import os
import shutil
import sys
from collections.abc import Iterable
from dataclasses import dataclass, replace

from nbart.errors import UsageError
from nbart.grid.worker.work import Command, Work
from nbart.model.names import listed


@dataclass(frozen=True)
class Permission:
    """By default, any Python call and any command."""

    only: tuple[str, ...] = ()  # the absolute paths of the only programs that commands may run
    feed: tuple[str, str] | None = None  # where a pipeline's worker gets messages, and answers

    @property
    def restricted(self) -> bool:
        """Whether the worker runs only its owner's programs, and so unpickles nothing."""
        return bool(self.only or self.feed)

    @property
    def trust(self) -> str:
        """What the holder of the pool's key may do."""
        if self.feed:
            return (
                f"send any message to your program at {self.feed[0]}. With --feed, this worker "
                "runs nothing else, and unpickles nothing"
            )
        if self.only:
            programs = listed(self.only, most=len(self.only))
            return f"run only {programs} here, as this user, on any arguments and files"
        return "run any program here, as this user"

    def admit(self, work: Work, python: str) -> Work:
        """The work as it may run here, for a driver with that Python. Raises why it may not."""
        if self.feed and work.messages and len(work.outputs) == 1:
            return work
        if self.feed:
            raise UsageError("it was started with --feed, and takes only a pipeline's messages")
        if work.messages:
            raise UsageError("its owner has not connected a pipeline's worker with --feed")
        if work.commands:
            return replace(work, commands=tuple(map(self._admit_command, work.commands)))
        if self.restricted:
            raise UsageError("its owner allows no Python calls")
        if python != (own := sys.implementation.cache_tag):
            raise UsageError(f"it has Python {own}, and the driver has {python}")
        return work

    def _admit_command(self, command: Command) -> Command:
        if not self.restricted:
            return command
        word = os.fsdecode(command.words[0]) if command.words else ""
        for path in self.only:
            if word in (path, os.path.basename(path)):
                return replace(command, installed=path)
        names = listed(map(os.path.basename, self.only))
        raise UsageError(f"its owner allows only {names}, as installed there, and not {word}")


def installed(programs: Iterable[str]) -> tuple[str, ...]:
    """They are looked for once, so a later change of folder or PATH finds no others."""
    paths: dict[str, str] = {}
    for program in programs:
        if not (found := shutil.which(program)):
            raise UsageError(f"--only {program}: there is no such program. Give its path.")
        path = os.path.abspath(found)
        if (other := paths.setdefault(os.path.basename(path), path)) != path:
            raise UsageError(f"--only: {other} and {path} have one name. Leave one out.")
    return tuple(paths.values())
