"""What a running task can ask about itself."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar, cast

from nbart.errors import UsageError
from nbart.grid.worker.child import state
from nbart.grid.worker.child.forks import ForksEndHere
from nbart.store import files

T = TypeVar("T")


@dataclass
class Context:
    worker: str
    parent: Path | None = None  # of its scratch folder
    folder: Path | None = None
    came_from: str = "/"  # the working directory, before it could be the scratch folder


# Not a plain global: the workers of some grids are threads of one process.
_context: ContextVar[Context | None] = ContextVar("nbart_task", default=None)


@contextmanager
def entered(context: Context, may_skip: bool = False) -> Iterator[Context]:
    """The time of one call. In a ChildProcess, what it did to the process is undone at its end.

    `may_skip` is as in `state.restore`.
    """
    token = _context.set(context)
    try:
        with ForksEndHere():
            yield context
    finally:
        _context.reset(token)
        state.restore(may_skip=may_skip and not context.folder)
        if context.folder:
            _leave(context.folder, context.came_from)
            shutil.rmtree(context.folder, ignore_errors=True)


def with_own_scratch() -> AbstractContextManager[object]:
    """For one of several functions in a call, each of which expects an empty scratch folder."""
    outer = _context.get()
    return entered(Context(outer.worker, outer.parent)) if outer else nullcontext()


def _leave(folder: Path, came_from: str) -> None:
    """A worker that stayed in a removed folder would fail later calls."""
    with suppress(OSError):
        if Path.cwd().is_relative_to(folder.resolve()):
            os.chdir(came_from if os.path.isdir(came_from) else "/")


def current_worker() -> str | None:
    """The name of the worker whose task this is, such as `w2`. None outside nbart's tasks."""
    context = _context.get()
    return context.worker if context else None


def unchecked(x: T) -> T:
    """In a result, this part is not compared, and arrives as one agreeing worker's `x`.

    It is for small, plain data that differs between honest workers, such as a time. On a worker,
    what this gives can only be returned. Anywhere else it is `x` itself.
    """
    from nbart.grid.values.beside import Unchecked  # or a child would load the picklers to start

    return x if _context.get() is None or type(x) is Unchecked else cast(T, Unchecked(x))


def scratch() -> Path:
    """In a task, an empty folder for this call alone. It is removed when the call has ended.

    To keep it, or a file or folder in it, return the path.
    """
    context = _context.get()
    if context is None or context.parent is None:
        raise UsageError("scratch() is for a function that a grid runs. Call it in that function.")
    if context.folder is None:
        with suppress(OSError):
            context.came_from = os.getcwd()
        with files.failing_as("make a folder in", context.parent):
            context.folder = Path(tempfile.mkdtemp(prefix="scratch-", dir=context.parent))
    return context.folder
