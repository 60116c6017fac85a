"""A replica's inputs, as its calls get them: each call its own, to change as it likes."""

import itertools
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from nbart.grid import values
from nbart.grid.exchange import outcomes
from nbart.grid.exchange.holdings import Content, Stored, reader
from nbart.grid.values import Classes
from nbart.grid.worker.work import Part
from nbart.store import files

current: ContextVar["Inputs | None"] = ContextVar("nbart_inputs", default=None)


def argument(place: int) -> Any:
    """What a future or a kept result is unpickled as."""
    inputs = current.get()
    assert inputs
    return inputs.argument(place)


class Inputs:
    def __init__(self, stored: Mapping[str, Stored], folder: Path, classes: bytes) -> None:
        self.stored, self._parent, self._numbers = stored, folder, itertools.count()
        self.classes: Classes = values.unship(classes)[1] if classes else {}
        self._arguments: tuple[bytes | str, ...] = ()
        self._folder: Path | None = None
        self._lent: dict[str, Path] = {}
        self._loans = ExitStack()

    @contextmanager
    def entered(self) -> Iterator[None]:
        token = current.set(self)
        try:
            yield
        finally:
            current.reset(token)
            self.take_back()

    def take_back(self) -> None:
        """Remove the files that the last call was given."""
        self._loans.close()
        self._folder, self._lent = None, {}

    def load(self, part: Part) -> Any:
        """Unpickle it, with a fresh copy of each input that it refers to."""
        self._arguments = part.arguments
        with reader(self._content(part.data)) as file:
            thing, classes = values.unship(file.read())
        if classes:
            self.classes = {**self.classes, **classes}
        return thing

    def argument(self, place: int) -> Any:
        form = self._arguments[place]
        content = self._content(form)
        if isinstance(form, str) and self.stored[form].fingerprint.raw:
            return self.lend(form, content)
        (entry,) = outcomes.entries(content, 1)
        return outcomes.read(content, entry, self.classes, self._new_path)

    def lend(self, name: str, content: Content) -> Path:
        """A copy for the running call alone."""
        if name not in self._lent:
            path = self._new_path()
            with files.failing_as("write", path):
                if isinstance(content, bytes):
                    path.write_bytes(content)
                else:
                    shutil.copyfile(content, path)
            self._lent[name] = path
        return self._lent[name]

    def file(self, name: str) -> Path:
        """For nbart's own steps, which only read it, and do not show it to the caller's code."""
        content = self.stored[name].content
        return content if isinstance(content, Path) else self.lend(name, content)

    def _content(self, form: bytes | str) -> Content:
        return form if isinstance(form, bytes) else self.stored[form].content

    def _new_path(self) -> Path:
        if self._folder is None:
            with files.failing_as("make a folder in", self._parent):
                self._folder = Path(tempfile.mkdtemp(prefix="inputs-", dir=self._parent))
            self._loans.callback(files.remove_tree, self._folder)
        return self._folder / f"input{next(self._numbers)}"
