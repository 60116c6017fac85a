"""Files and folders that travel with a value, because it holds their paths.

In the value, such a path is a name that is the same on every worker, such as `scratch/out/a.txt`.
The files follow it as one archive with those names, so they arrive side by side as they were.
"""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Self, TypeAlias

from nbart.errors import Malformed, UsageError

# The files and folders whose contents may travel, by the name that each has in the archive.
Roots: TypeAlias = Callable[[], Mapping[str, Path]]


class Attachments:
    """Those of one value, which is written inside the `with` block."""

    def __init__(self, roots: Roots) -> None:
        self._find_roots = roots
        self._found: dict[str, Path] = {}

    def __enter__(self) -> Self:
        self._token = _writing.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _writing.reset(self._token)

    @cached_property
    def _roots(self) -> list[tuple[str, Path]]:
        roots = self._find_roots().items()
        spellings = os.path.abspath, os.path.realpath
        return [(name, Path(spell(root))) for spell in spellings for name, root in roots]

    def name_of(self, path: Path) -> str | None:
        """None for a path that is only a value, and whose file stays where it is."""
        path = Path(os.path.normpath(path))
        for label, root in self._roots if path.is_absolute() else ():
            if path.is_relative_to(root):
                name = str(PurePosixPath(label, path.relative_to(root)))
                self._found[name] = path
                return name
        return None

    def outermost(self) -> dict[bytes, Path]:
        """What the archive must hold: each that is not inside another, in a fixed order."""
        if not self._found:
            return {}
        for name, path in sorted(self._found.items()):
            if not os.path.exists(path):
                raise UsageError(f"the result holds the path of {name}, and there is no such file.")
        return {
            os.fsencode(name): self._found[name]
            for name in sorted(self._found, key=os.fsencode)
            if not any(str(parent) in self._found for parent in PurePosixPath(name).parents)
        }


_writing: ContextVar[Attachments | None] = ContextVar("nbart_attachments", default=None)
_folder: ContextVar[Path | None] = ContextVar("nbart_attached_folder", default=None)


def name_of(path: Path) -> str | None:
    """For whoever writes a value."""
    attachments = _writing.get()
    return attachments.name_of(path) if attachments else None


@contextmanager
def reading(folder: Path) -> Iterator[None]:
    """The value's archive has been unpacked into this folder."""
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)


def path_of(name: str) -> Path:
    """For whoever reads a value. The name is a worker's word."""
    folder = _folder.get()
    if not folder or {"", ".", ".."} & {*name.split("/")} or not os.path.exists(folder / name):
        raise Malformed("a result names a file that did not come with it.")
    return folder / name
