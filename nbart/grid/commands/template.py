"""From the command line's words, the shipped files and one input, to what a worker runs."""

import json
import os
import re
import shutil
import stat
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from blake3 import blake3

from nbart.errors import UsageError
from nbart.grid.engine.events import Fingerprint
from nbart.grid.exchange.holdings import (
    SMALL_BYTES,
    Content,
    Spool,
    copy_to,
    fingerprint_of,
    new_path,
)
from nbart.store import files
from nbart.store.values import packing

PLACEHOLDER = "{}"

# Any other file that a command names may be one that it writes, such as a log.
_SCRIPT_OR_SETTINGS = re.compile(
    r"\.(py|sh|bash|zsh|r|m|pl|rb|js|mjs|jl|awk|sed|jq|lua|tcl|php|sql|jar"
    r"|json|yaml|yml|toml|ini|cfg|conf)$",
    re.IGNORECASE,
)
_BETWEEN_NAMES = re.compile(r"""[\s|&;()<>`'"=]+""")


def name_of(path: str) -> str:
    return os.path.basename(os.path.abspath(path))


@dataclass(frozen=True)
class Given:
    """A file or a folder for a command's working folder, as it was when it was read."""

    name: str
    content: Content  # a file is in the folder that `read` was given, and goes with that
    fingerprint: Fingerprint
    executable: bool
    is_folder: bool
    source: Path
    source_ctime_ns: int

    @classmethod
    def read(cls, path: str, folder: Path, copy: bool) -> "Given":
        """Without `copy`, a large file is only linked to. Workers check it by its fingerprint."""
        name, source = name_of(path), Path(os.path.realpath(path))
        if Path(os.path.realpath(folder)).is_relative_to(source):
            raise UsageError(f"{path} holds the output folder. Leave it out, or move the output.")
        content: Content
        try:
            status = os.stat(path)
            if is_folder := stat.S_ISDIR(status.st_mode):
                with Spool(folder, "given") as spool:
                    for piece in packing.pack_some({os.fsencode(name): source}):
                        spool.write(piece)
                    content = spool.finish()
            elif not stat.S_ISREG(status.st_mode):
                raise UsageError(f"{path} is neither a file nor a folder.")
            elif status.st_size <= SMALL_BYTES:
                content = source.read_bytes()
            else:
                source.open("rb").close()  # so that the error names the right file
                content = new_path(folder, "given")
                copy_to(content, source) if copy else content.symlink_to(source)
        except OSError as error:
            raise UsageError(f"cannot read {path}: {files.cause(error)}.") from None
        executable = not is_folder and bool(status.st_mode & 0o100)
        fingerprint = fingerprint_of(content, True)
        return cls(name, content, fingerprint, executable, is_folder, source, status.st_ctime_ns)

    def has_changed(self) -> bool:
        try:
            return self.source.stat().st_ctime_ns != self.source_ctime_ns
        except OSError:
            return True

    def identity(self) -> list[object]:
        return [self.name, self.fingerprint.digest.hex(), self.executable, self.is_folder]


class Template:
    """All that the commands of one run have in common."""

    def __init__(self, words: Sequence[str], ship: Sequence[str], folder: Path) -> None:
        """The shipped files are copied to `folder`, so a build during the run changes nothing."""
        _check_not_quoted(words[0], ship)
        program, ship = _place_program(words[0], ship)
        self.words = [program, *words[1:]]
        if not any(PLACEHOLDER in word for word in words):
            self.words.append(PLACEHOLDER)
        self.shipped: dict[str, Given] = {}
        for path in dict.fromkeys(map(os.path.abspath, ship)):
            if (name := name_of(path)) in self.shipped:
                raise UsageError(f"two shipped files are named {name}. Ship their folders instead.")
            self.shipped[name] = Given.read(path, folder, copy=True)
        own = self.shipped.get(program.removeprefix("./"))
        if own and not own.executable:
            raise UsageError(f"{words[0]} is not executable. Run chmod +x on it.")
        shipped = sorted(it.identity() for it in self.shipped.values())
        self._common = _digest([self.words, shipped, _installed(self.words)])

    def words_for(self, name: str) -> tuple[bytes, ...]:
        """With `./` in front, no program takes a name for an option."""
        return tuple(os.fsencode(word.replace(PLACEHOLDER, f"./{name}")) for word in self.words)

    def key_for(self, given: Given) -> str:
        """Commands with the same key have the same result."""
        return _digest([self._common, given.identity()])

    def unshipped(self) -> list[str]:
        """Files that the arguments name by a relative path, and that the command will not find."""
        return [
            part
            for part in _parts(self.words[1:])
            if not os.path.isabs(part)
            and os.path.isfile(part)
            and os.path.normpath(part).split("/")[0] not in self.shipped
        ]

    def check_runs_here(self) -> None:
        program = self.words[0]
        if PLACEHOLDER not in program and not _is_relative(program) and not shutil.which(program):
            raise UsageError(f"there is no program {program}. Give its path, or check your PATH.")


def _check_not_quoted(program: str, ship: Sequence[str]) -> None:
    """GNU parallel takes a whole command line as one word, and gives it to a shell."""
    first = program.partition(" ")[0]
    if first == program or PLACEHOLDER in first or program in map(name_of, ship):
        return
    is_program = os.path.exists(program) or shutil.which(program)
    if not is_program and (PLACEHOLDER in program or shutil.which(first)):
        raise UsageError(
            f"the program would be {program!r}, since no shell is involved. Leave out the quotes. "
            """For a pipe or a redirection, name a shell: -- sh -c 'sort "$1" | uniq' sh {}"""
        )


def _parts(words: Sequence[str]) -> list[str]:
    """Each word, and each name inside it, as in the text for `sh -c` or in `--config=FILE`."""
    parts = (part for word in words for part in (word, *_BETWEEN_NAMES.split(word)))
    return list(dict.fromkeys(filter(None, parts)))


def _is_relative(program: str) -> bool:
    return "/" in program and not os.path.isabs(program)


def _place_program(program: str, ship: Sequence[str]) -> tuple[str, Sequence[str]]:
    """The program as the worker finds it. One that has a relative path is shipped."""
    names = {name_of(path) for path in ship}
    if program in names and any(name_of(it) == program and os.path.isfile(it) for it in ship):
        return f"./{program}", ship
    if not _is_relative(program) or PLACEHOLDER in program:
        return program, ship
    if os.path.normpath(program).split("/")[0] in names:
        return program, ship
    return f"./{name_of(program)}", [*ship, program]


def _installed(words: Sequence[str]) -> list[str]:
    """Digests of this machine's copies of the programs, scripts and settings that the words name.

    The program that matters may come after `env` or `nice`, or inside the text for `sh -c`.
    """
    found = [
        part if os.path.isabs(part) and _SCRIPT_OR_SETTINGS.search(part) else shutil.which(part)
        for part in _parts(words)
        if not _is_relative(part)
    ]
    readable = (
        path for path in found if path and os.path.isfile(path) and os.access(path, os.R_OK)
    )
    return [fingerprint_of(Path(path), True).digest.hex() for path in readable]


def _digest(parts: list[object]) -> str:
    return blake3(json.dumps(parts).encode()).hexdigest()
