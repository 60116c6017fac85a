"""Running one replica of a task. It needs no node, so it can run in a process of its own."""

import os
import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

from nbart.grid import texts, values
from nbart.grid.commands import running
from nbart.grid.engine.events import Failure
from nbart.grid.exchange import outcomes
from nbart.grid.exchange.holdings import (
    Content,
    Spool,
    Stored,
    copy_to,
    discard,
    fingerprint_of,
    new_path,
)
from nbart.grid.values.attachments import Attachments
from nbart.grid.values.exceptions import WorkerPaths
from nbart.grid.worker import sources
from nbart.grid.worker.child import state
from nbart.grid.worker.child.forks import ForksEndHere
from nbart.grid.worker.context import Context, entered, scratch
from nbart.grid.worker.inputs import Inputs
from nbart.grid.worker.work import Part, Report, Work
from nbart.store import files

MAX_TRACES_CHARS = 256_000  # for a whole batch
QUICK_LOAD_S = 0.001


class _SharedChanged(Exception):
    """A call has changed an input or a setting that its batch shared, so the batch runs again."""


def run(work: Work, stored: Mapping[str, Stored], folder: Path, worker: str) -> Report:
    """It never raises. Large outputs are new files in `folder`, and inputs are only read."""
    try:
        if work.commands:
            return running.run(work, stored, folder)
        sources.watch(work.sources)
        inputs = Inputs(stored, folder, work.classes, work.plain)
        with inputs.entered():
            with suppress(_SharedChanged):
                return _Replica(work, inputs, folder, worker, may_share=True).run()
            return _Replica(work, inputs, folder, worker, may_share=False).run()
    except BaseException as error:  # `sys.exit` in a task must not end the grid's worker
        return Report(failure=texts.failure_of(error), lacks=_lacking(error))


def _lacking(error: BaseException) -> str:
    missing = isinstance(error, ModuleNotFoundError) and error.name
    return texts.line(str(error)) if missing else ""


class _Replica:
    def __init__(
        self, work: Work, inputs: Inputs, folder: Path, worker: str, may_share: bool
    ) -> None:
        self._work, self._inputs, self._folder, self._worker = work, inputs, folder, worker
        self._made: list[tuple[Content, bool]] = []  # each output, and whether it is raw
        self._failure: Failure | None = None
        self._traces: dict[int, str] = {}
        self._unchecked: dict[int, bytes] = {}
        self._traces_chars = self._place = 0
        self._may_share, self._lacks = may_share, ""
        self._loaded_at = 0.0  # its first part, which is a cost of the task and not of its calls

    def run(self) -> Report:
        try:
            self._run_step() if self._work.is_step else self._run_calls()
            outputs = tuple(Stored(it, fingerprint_of(it, raw)) for it, raw in self._made)
        except BaseException:
            for content, _ in self._made:
                discard(content)
            raise
        seconds = time.perf_counter() - self._loaded_at if self._loaded_at else 0.0
        unlike = sources.first_unlike(self._work.sources)
        return Report(
            outputs, self._failure, self._traces, self._lacks, seconds, unlike, self._unchecked
        )

    def _run_step(self) -> None:
        (part,), inputs = self._work.parts, self._inputs
        with entered(Context(self._worker, self._folder)) as context:
            inputs.refuse_unchecked(step := inputs.load(part))
            results = step([inputs.file(it) for it in self._work.files], scratch())
            for name, result in zip(self._work.outputs, results, strict=True):
                self._made.append((self._raw(name, result, context), True))

    def _raw(self, name: str, result: Any, context: Context) -> Content:
        if not isinstance(result, os.PathLike):
            with Spool(self._folder, name) as spool:
                spool.write(values.raw(result))
                return spool.finish()
        source, path = Path(result), new_path(self._folder, name)
        with files.failing_as("read", source), ExitStack() as undo:
            real = source.resolve()
            own = context.folder and real.is_relative_to(context.folder.resolve())
            if own and real.is_file() and real.stat().st_nlink == 1:
                return real.rename(path)
            # The caller's own file may be written again long before the value is dropped.
            undo.callback(files.remove, path)
            source.open("rb").close()  # so that the error names the right file
            copy_to(path, source)
            undo.pop_all()
        return path

    def _run_calls(self) -> None:
        (name,) = self._work.outputs
        with Spool(self._folder, name) as spool:
            writer = outcomes.Writer(spool, self._work.plain)
            for number, part in enumerate(self._work.parts, 1):
                may_skip = self._may_share and number < len(self._work.parts)
                with entered(Context(self._worker, self._folder), may_skip):
                    self._run_part(part, writer)
                if state.leaked() and self._may_share:
                    raise _SharedChanged
                self._inputs.take_back()
            if not self._made:
                writer.finish()
                self._unchecked = writer.unchecked
                self._made.append((spool.finish(), False))

    def _run_part(self, part: Part, writer: outcomes.Writer) -> None:
        """A call that may see an earlier one's changes to the inputs gets them loaded again."""
        inputs, started = self._inputs, time.perf_counter()
        function, rows, keywords = inputs.load(part)
        self._loaded_at = self._loaded_at or time.perf_counter()
        count, slow = len(rows), time.perf_counter() - started > QUICK_LOAD_S
        # Small inputs are compared before each call. Large ones that load quickly are mapped, and
        # are simply mapped again. The rest are too slow for either, and are compared twice.
        guarded, small = count > 1 and inputs.can_change, inputs.are_small
        digest = inputs.digest() if guarded and (small or (slow and self._may_share)) else None
        for place in range(count):
            if digest and place and (small or place in (1, count - 1)):
                digest = digest if inputs.digest() == digest else None
                if not digest and not small and place > 1:
                    raise _SharedChanged
            if place:
                inputs.take_back()
            if place and guarded and not digest:
                del function, rows, keywords
                function, rows, keywords = inputs.load(part)
            self._call(writer, function, rows[place], keywords, len(self._work.parts) == count == 1)

    def _call(
        self, writer: outcomes.Writer, function: Any, args: Any, keywords: Any, alone: bool
    ) -> None:
        classes = self._inputs.classes
        with entered(Context(self._worker, self._folder), self._may_share) as context:
            try:
                self._inputs.refuse_unchecked((function, args, keywords))
                with ForksEndHere():
                    result = function(*args, **keywords)
                roots, is_path = partial(self._roots, context), isinstance(result, Path)
                if is_path and Attachments(roots).name_of(own := Path(os.path.abspath(result))):
                    writer.add_returned(own, classes, roots)
                elif not is_path or not os.path.isfile(result):
                    writer.add_returned(result, classes, roots)
                elif alone:
                    self._made.append((self._raw(self._work.outputs[0], result, context), True))
                else:
                    writer.add_file(result)
            except Spool.Failed:  # a full disk is this worker's failure, and not the call's outcome
                raise
            except BaseException as error:
                error.__traceback__ = error.__traceback__ and error.__traceback__.tb_next
                self._note(texts.failure_of(error))
                self._lacks = self._lacks or _lacking(error)
                writer.add_raised(error, classes, self._folder)
        self._place += 1

    def _roots(self, context: Context) -> dict[str, Path]:
        """What goes when the call ends, so that a path in it is of use only with its file."""
        roots = {f"input{place}": it for place, it in enumerate(self._inputs.given())}
        return {"scratch": context.folder, **roots} if context.folder else roots

    def _note(self, failure: Failure) -> None:
        self._failure = self._failure or failure
        self._traces_chars += len(failure.details)
        if self._traces_chars <= MAX_TRACES_CHARS:
            # Only the lines that every replica has are shown, so none may name its own folder.
            self._traces[self._place] = WorkerPaths(self._folder).hidden(failure.details)
