"""A replica's inputs, as its calls get them: each call its own, to change as it likes."""

import itertools
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from pickle import PickleBuffer
from types import SimpleNamespace
from typing import Any

import cloudpickle
from blake3 import blake3

from nbart.errors import UsageError
from nbart.grid import values
from nbart.grid.exchange import outcomes
from nbart.grid.exchange.holdings import SMALL_BYTES, Content, Stored, copy_to, reader
from nbart.grid.values import Classes, beside
from nbart.grid.worker.work import Part
from nbart.store import files

_CONSTANTS = frozenset({type(None), bool, int, float, complex, str, bytes, range})

current: ContextVar["Inputs | None"] = ContextVar("nbart_inputs", default=None)


def argument(place: int, own: bool = False) -> Any:
    """What a future or a kept result is unpickled as. `own` says that the driver made the value.

    That is the driver's word, in the call's pickle. Nothing in a value can make it count as such.
    """
    inputs = current.get()
    assert inputs
    return inputs.argument(place, own)


class Inputs:
    def __init__(
        self, stored: Mapping[str, Stored], folder: Path, classes: bytes, plain: bool
    ) -> None:
        self._plain = plain
        self.stored, self._parent, self._numbers = stored, folder, itertools.count()
        self.classes: Classes = values.unship(classes)[1] if classes else {}
        self._arguments: tuple[bytes | str, ...] = ()
        self._loaded: list[Any] = []  # what the last part's arguments became
        self._has_unchecked = False
        self._folder: Path | None = None
        self._lent: dict[str, Path] = {}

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
        if self._folder:
            files.remove_tree(self._folder)
            self._folder, self._lent, self._numbers = None, {}, itertools.count()

    def load(self, part: Part) -> Any:
        """Unpickle it, with a fresh copy of each input that it refers to."""
        self._arguments, self._loaded, self._has_unchecked = part.arguments, [], False
        with reader(self._content(part.data)) as file:
            thing, classes = values.unship(file)
        if classes:
            self.classes = {**self.classes, **classes}
        return thing

    def refuse_unchecked(self, call: object) -> None:
        """Of the last part's calls, only one that takes an unchecked part fails."""
        if self._has_unchecked and beside.is_in(call):
            raise UsageError(outcomes.NO_INPUT)

    @property
    def can_change(self) -> bool:
        """Whether a call could change any input of the last part."""
        return not all(type(it) in _CONSTANTS for it in self._loaded)

    @property
    def are_small(self) -> bool:
        sizes = (
            len(it) if isinstance(it, bytes) else self.stored[it].fingerprint.size_bytes
            for it in self._arguments
        )
        return sum(sizes) <= SMALL_BYTES

    def digest(self) -> bytes | None:
        """Of those inputs as they are now. None if a digest would not show every change."""
        if self._folder:
            return None
        hasher = blake3()
        sink = SimpleNamespace(write=lambda data: hasher.update(PickleBuffer(data).raw()))
        try:
            cloudpickle.dump(self._loaded, sink)
        except Exception:
            return None
        return hasher.digest()

    def argument(self, place: int, own: bool) -> Any:
        self._loaded.append(loaded := self._load_argument(self._arguments[place], own))
        return loaded

    def _load_argument(self, form: bytes | str, own: bool) -> Any:
        content = self._content(form)
        if isinstance(form, str) and self.stored[form].fingerprint.raw:
            return self.lend(form, content)
        (entry,) = outcomes.entries(content, 1)
        plain = self._plain and not own
        value = entry._replace(unchecked=False)
        read = partial(outcomes.read, content, value, self.classes, self._new_path, plain=plain)
        if not entry.unchecked:
            return read(mapped=True)
        # A graph's call takes only some of the results in its input, which may have no such part.
        self._has_unchecked = True
        stand_in = beside.Unchecked(None)
        with suppress(Exception), beside.reading([stand_in] * beside.MAX_CALL_BYTES):
            return read(mapped=True)
        return stand_in

    def given(self) -> list[Path]:
        """The running call's files, and the top entries of the archives that came with values."""
        made = sorted(self._folder.iterdir()) if self._folder else []
        return [it for path in made for it in (sorted(path.iterdir()) if path.is_dir() else [path])]

    def lend(self, name: str, content: Content) -> Path:
        """A copy for the running call alone."""
        if name not in self._lent:
            self._lent[name] = copy_to(self._new_path(), content)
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
        return self._folder / f"input{next(self._numbers)}"
