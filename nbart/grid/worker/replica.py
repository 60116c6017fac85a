"""Running one replica of a task, from its pickles to its vote."""

import os
import shutil
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from nbart.errors import Error, UsageError
from nbart.grid import texts, values
from nbart.grid.engine.events import Failure, Fingerprint, Vote
from nbart.grid.exchange import outcomes
from nbart.grid.exchange.holdings import SMALL_BYTES, Content, Holdings, fingerprint_of, reader
from nbart.grid.exchange.messages import Voted
from nbart.grid.exchange.outcomes import Frame, Kind
from nbart.grid.values import Classes
from nbart.grid.worker.context import Context, entered, scratch
from nbart.store import files

MAX_TRACES_CHARS = 256_000  # for a whole batch


@dataclass(frozen=True)
class Pickled:
    """A step's `compute`, or a function with the arguments of some calls."""

    data: bytes
    # For each result that it refers to: the name of that input, or the result itself.
    arguments: tuple[str | Frame, ...] = ()


@dataclass(frozen=True)
class Work:
    """All that the replicas of a task have in common."""

    task: str
    outputs: tuple[str, ...]
    parts: tuple[Pickled, ...]
    classes: bytes = b""  # those that the inputs may name
    files: tuple[str, ...] | None = None  # for a job's step, the inputs that it takes as files


class Replica:
    def __init__(
        self, worker: str, folder: Path, holdings: Holdings, inputs: Mapping[str, Fingerprint]
    ) -> None:
        self._worker, self._folder, self._holdings, self._inputs = worker, folder, holdings, inputs
        self._classes: Classes = {}
        self._failure: Failure | None = None
        self._traces: dict[int, str] = {}
        self._traces_chars = 0

    def run(self, work: Work) -> Voted:
        try:
            if work.classes:
                self._classes = values.unship(work.classes)[1]
            made = self._calls(work) if work.files is None else self._step(work, work.files)
            prints = tuple(fingerprint_of(content, raw) for content, raw in made)
            for name, (content, _), fingerprint in zip(work.outputs, made, prints, strict=True):
                self._holdings.put(name, fingerprint.digest, content, made=True)
        except BaseException as error:  # `sys.exit` in a task must not end the grid's worker
            return Voted(work.task, Vote((), texts.failure_of(error)), {})
        return Voted(work.task, Vote(prints, self._failure), self._traces)

    def _call(self, part: Pickled | None = None) -> AbstractContextManager[Context]:
        load = partial(self._argument, part) if part else None
        return entered(Context(self._worker, self._folder, load=load))

    # Inputs.

    def _unship(self, part: Pickled) -> Any:
        thing, classes = values.unship(part.data)
        self._classes = {**self._classes, **classes}
        return thing

    def _argument(self, part: Pickled, place: int) -> Any:
        source = part.arguments[place]
        if isinstance(source, Frame) and source.kind is Kind.FILE:
            (path := scratch() / f".input{place}").write_bytes(source.data)
            return path
        if isinstance(source, Frame):
            return values.loads(source.data, self._classes)
        if self._inputs[source].raw:
            return self._lend(source, place)
        with reader(self._holdings.get(source, self._inputs[source].digest)) as file:
            next(outcomes.headers(file))
            return values.load(file, self._classes)

    def _lend(self, name: str, place: int) -> Path | None:
        """A call that wrote to a file in transfer would cost its makers their certificate."""
        path = self._file(name)
        if path is None or not self._holdings.undelivered(name):
            return path
        with files.failing_as("write", copy := scratch() / f".input{place}"):
            return shutil.copyfile(path, copy)

    def _file(self, name: str) -> Path | None:
        digest = self._inputs[name].digest
        self._holdings.get(name, digest)
        return self._holdings.path(name, digest)

    # A job's step.

    def _step(self, work: Work, inputs: Sequence[str]) -> list[tuple[Content, bool]]:
        (part,) = work.parts
        with self._call(part) as context:
            results = self._unship(part)([self._file(name) for name in inputs], scratch())
            named = zip(work.outputs, results, strict=True)
            return [(self._raw(name, result, context), True) for name, result in named]

    def _raw(self, name: str, result: Any, context: Context) -> Content:
        path = self._holdings.new_path(name)
        if not isinstance(result, os.PathLike):
            view = values.raw(result)
            if view.nbytes <= SMALL_BYTES:
                return view.tobytes()
            with files.failing_as("write", path):
                path.write_bytes(view)
            return path
        source = Path(result)
        with files.failing_as("read", source):
            real = source.resolve()
            own = context.folder and real.is_relative_to(context.folder.resolve())
            if own and real.is_file() and real.stat().st_nlink == 1:
                return real.rename(path)
            # The caller's own file may be written again long before the value is dropped.
            with source.open("rb") as origin, path.open("wb") as copy:
                shutil.copyfileobj(origin, copy, 2**20)
        return path

    # Calls.

    def _calls(self, work: Work) -> list[tuple[Content, bool]]:
        (name,) = work.outputs
        spool, place = _Spool(self._holdings.new_path(name)), 0
        try:
            for part in work.parts:
                with self._call(part):
                    function, calls, keywords = self._unship(part)
                    alone = len(work.parts) == len(calls) == 1
                    for args in calls:
                        with self._call() as context:
                            kind, result = self._outcome(
                                place, partial(function, *args, **keywords)
                            )
                            if alone and isinstance(result, Path):
                                return [(self._raw(name, result, context), True)]
                            spool.add(kind, result)
                        place += 1
            return [(spool.finish(), False)]
        except BaseException:
            spool.finish()
            files.remove(spool.path)
            raise

    def _outcome(self, place: int, call: "partial[Any]") -> tuple[Kind, bytes | Path]:
        try:
            result = call()
            if isinstance(result, Path) and os.path.isfile(result):
                return Kind.FILE, result
            if isinstance(result, Path) and result.absolute().is_relative_to(self._folder):
                raise UsageError(
                    "the function returned a path in its scratch folder that is not a file. "
                    "The folder goes with the call: return one file, such as an archive."
                )
            return Kind.RETURNED, values.dumps(result, self._classes)
        except BaseException as error:
            error.__traceback__ = error.__traceback__ and error.__traceback__.tb_next
            failure = texts.failure_of(error)
            self._failure = self._failure or failure
            self._traces_chars += len(failure.details)
            if self._traces_chars <= MAX_TRACES_CHARS:
                self._traces[place] = failure.details
            try:
                return Kind.RAISED, values.dumps(error, self._classes)
            except Error:
                stand_in = Error(f"{failure.summary} (the exception cannot be pickled)")
                return Kind.RAISED, values.dumps(stand_in)


class _Spool:
    """Outcomes, in memory for as long as they are small."""

    def __init__(self, path: Path) -> None:
        self.path, self._small = path, bytearray()
        self._file: BinaryIO | None = None

    def add(self, kind: Kind, result: bytes | Path) -> None:
        with files.failing_as("write", self.path):
            if isinstance(result, bytes):
                self._write(outcomes.header(kind, len(result)))
                self._write(result)
                return
            with result.open("rb") as file:
                left = os.fstat(file.fileno()).st_size
                self._write(outcomes.header(kind, left))
                while left:
                    size = min(left, 2**20)
                    self._write(file.read(size).ljust(size, b"\0"))
                    left -= size

    def _write(self, data: bytes) -> None:
        if self._file is None and len(self._small) + len(data) > SMALL_BYTES:
            self._file = self.path.open("wb")
            self._file.write(self._small)
        if self._file:
            self._file.write(data)
        else:
            self._small += data

    def finish(self) -> Content:
        if self._file is None:
            return bytes(self._small)
        with files.failing_as("write", self.path):
            self._file.close()
        return self.path
