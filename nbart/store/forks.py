"""What a forked child must neither hold nor delete, because it is its parent's."""

import os
import tempfile
import weakref
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from nbart.errors import UsageError
from nbart.store import files

_private: set[int] = set()


class Descriptor:
    """An open file that forked children let go of: a lock, or a spool that takes room."""

    def __init__(self, fd: int) -> None:
        self.fd = fd
        _private.add(fd)
        self._close = weakref.finalize(self, _close, fd)
        self._close.atexit = False  # a node's threads may still be using it

    def close(self) -> None:
        self._close()


def _close(fd: int) -> None:
    _private.discard(fd)
    with suppress(OSError):
        os.close(fd)


def _let_go() -> None:
    """The numbers stay taken, so that closing one later cannot close a file of the child's."""
    if _private:
        with suppress(OSError), files.opened(Path(os.devnull), os.O_RDONLY) as null:
            for fd in list(_private):
                os.dup2(null, fd, inheritable=False)
        _private.clear()


os.register_at_fork(after_in_child=_let_go)


class Scratch:
    """A temporary folder that only the process which made it removes, at the latest at its exit.

    `last` is given the folder just before that.
    """

    def __init__(
        self,
        prefix: str = "nbart-",
        parent: str | os.PathLike[str] | None = None,
        last: Callable[[Path], None] | None = None,
    ) -> None:
        try:
            self.path = Path(tempfile.mkdtemp(prefix=prefix, dir=parent)).absolute()
        except OSError as error:
            where = f" in {parent}" if parent else ""
            advice = "" if parent else " Set TMPDIR to a folder that can be written."
            raise UsageError(
                f"cannot make a temporary folder{where}: {files.cause(error)}.{advice}"
            ) from None
        self._remove = weakref.finalize(self, _remove, self.path, os.getpid(), last)

    def cleanup(self) -> None:
        self._remove()


def _remove(path: Path, owner: int, last: Callable[[Path], None] | None) -> None:
    if os.getpid() == owner:
        if last:
            last(path)
        files.remove_tree(path)
