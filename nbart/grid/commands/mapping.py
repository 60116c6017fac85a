"""One run of `nbart map`: the inputs that are not done go to the grid, a few at a time."""

import os
import shlex
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, closing, suppress
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

from nbart.errors import Error, UsageError
from nbart.grid import texts
from nbart.grid.checking import Trusts
from nbart.grid.commands.calls import CommandCall, Failed, Sent
from nbart.grid.commands.output import OWN, Output
from nbart.grid.commands.template import Given, Template, name_of
from nbart.grid.driver.options import CallOptions
from nbart.grid.driver.progress import REPEAT_EVERY_S, ProgressLine, Tally, display_for
from nbart.grid.exchange.holdings import discard
from nbart.grid.grid import Grid
from nbart.grid.pool.operating import open_pool
from nbart.model.names import counted, listed

# The commands of a batch end together, and quick inputs say little of those that follow them.
MAX_BATCH = 32
LARGE_BYTES = 2**20  # a larger input has a task of its own
SMALL_AHEAD = 512  # how many small inputs are read before their results are in
MAX_NAMED = 20


@dataclass(frozen=True)
class Request:
    words: Sequence[str]
    ship: Sequence[str]
    output: Path
    options: CallOptions
    # A number of local processes, a pool's folder, or the address of a Dask scheduler.
    where: int | Path | str
    dashboard: str | None = None


class _Ended(NamedTuple):
    given: Given
    weight: float
    future: Future[Any]


class Mapping:
    """It belongs to the caller's thread. `stack` ends it."""

    def __init__(self, request: Request, stack: ExitStack) -> None:
        self._request, self._stack = request, stack
        self._display = display_for(True)
        stack.callback(self._display.show, ())
        self._show_every_s = 0.2 if sys.stderr and sys.stderr.isatty() else REPEAT_EVERY_S
        self._output = Output(request.output, self._say, stack)
        self._template = Template(request.words, request.ship, self._output.given)
        if isinstance(request.where, int):
            self._template.check_runs_here()
        for path in self._template.unshipped():
            # Some programs go on with their defaults when a file of settings is missing.
            rename = f", and call it {name_of(path)}" * (os.path.normpath(path) != name_of(path))
            self._say(
                f"warning: the command runs in a folder of its own, which will not have {path}. "
                f"If it reads that file, pass --ship {shlex.quote(path)}{rename}."
            )
        self._grid: Grid | None = None  # a run that has nothing to do needs no workers
        self._ended: SimpleQueue[_Ended] = SimpleQueue()
        self._under_way: set[str] = set()  # by name
        self._weight = self._shown_at = 0.0
        self._trusts, self._catches = Trusts(), 0  # the grid's, as far as they have been acted on
        self.total = self.made = self.unchanged = self.failed = 0
        self._tally = Tally(texts.line(request.words[0]), unit="inputs")

    def run(self, paths: Iterable[str]) -> None:
        records = self._output.records
        self.total = records.add_inputs((self._name(path), path) for path in paths)
        if isinstance(where := self._request.where, Path) and records.trusts():
            with closing(open_pool(where)) as home:
                self._trusts = home.trusts()
        self._remove_suspects()
        for batch in records.take_started():
            self._submit(batch, together=True)
        for path in records.other_paths():
            self._submit([path], together=False)
            self._wait_or_mend(lambda: self._weight >= 1)
        while True:
            self._wait_or_mend(lambda: bool(self._under_way))
            self._remove_suspects()  # also those that were under way at the catch
            if not self._under_way:
                break
        self._output.finish()
        if self._grid:
            self._grid.shutdown()
        self._display.show(())

    def failures(self) -> Iterator[tuple[str, str]]:
        return self._output.records.failures()

    def _name(self, path: str) -> str:
        name = "" if not path or "\0" in path else name_of(path)
        if name in ("", OWN):
            raise UsageError(f"{path!r:.200} cannot be an input: its result could have no folder.")
        if name in self._template.shipped:
            raise UsageError(
                f"the input {path} has the name of a shipped file, and both go into the command's "
                "working folder. Rename one, or leave it out."
            )
        return name

    # Submitting.

    def _submit(self, paths: Sequence[str], together: bool) -> None:
        if not (wanted := list(filter(None, map(self._read, paths)))):
            return
        grid = self._grid or self._start_grid()
        made = [self._call(grid, given) for given in wanted]
        if together or wanted[0].fingerprint.size_bytes > LARGE_BYTES:
            self._calls.add_batch(made)
        else:
            self._calls.add(*made)

    def _read(self, path: str) -> Given | None:
        """None if there is nothing to run for it."""
        given = None
        try:
            given = Given.read(path, self._output.given, copy=False)
            key, wanted = self._template.key_for(given), self._request.options.checking
            if not self._output.has(given.name, key, wanted, self._trusts):
                return given
            self.unchanged += 1
            self._note_counted(given.name, "unchanged")
        except Error as error:
            self._fail(name_of(path), Failed(str(error)))
        if given:
            discard(given.content)
        return None

    def _call(self, grid: Grid, given: Given) -> CommandCall:
        template, future = self._template, self._calls.new_future()
        slots = grid._driver.members.slots
        large = given.fingerprint.size_bytes > LARGE_BYTES
        weight = 1 / (2 * slots + 4 if large else max(SMALL_AHEAD, 4 * slots))
        self._under_way.add(given.name)
        self._weight += weight
        future.add_done_callback(partial(self._note_end, given, weight))
        sent = [Sent(grid._driver, given, inline=True), *self._shipped]
        words = template.words_for(given.name)
        return CommandCall(future, words, sent, template.key_for(given), self._output)

    def _start_grid(self) -> Grid:
        where, options = self._request.where, self._request.options
        backend = self._stack.enter_context(_client(where)) if isinstance(where, str) else where
        grid = self._grid = Grid(
            backend, **asdict(options), progress=self._pass_on, dashboard=self._request.dashboard
        )
        self._stack.callback(grid._ending.abandon)
        self._tally.total = self.total
        self._stack.enter_context(grid._driver.unfinished.counting_in(self._tally))
        self._trusts = grid._driver.trusts
        self._calls = grid._typed_calls(MAX_BATCH)
        shipped = self._template.shipped.values()
        self._shipped = [Sent(grid._driver, given, inline=False) for given in shipped]
        return grid

    # Results.

    def _note_end(self, given: Given, weight: float, future: Future[Any]) -> None:
        self._ended.put(_Ended(given, weight, future))

    def _wait(self, must: Callable[[], bool]) -> None:
        """Take the results that are in, and wait for more while it must."""
        while must() or not self._ended.empty():
            self._show()
            with suppress(Empty):
                self._take(self._ended.get(timeout=0.2))
        self._show()

    def _take(self, ended: _Ended) -> None:
        self._under_way.remove(ended.given.name)
        self._weight -= ended.weight
        error = ended.future.exception()
        if error and ended.given.has_changed():
            self._fail(ended.given.name, Failed("it changed during the run. Run again."))
        elif failed := Failed(str(error)) if error else ended.future.result():
            self._fail(ended.given.name, failed)
        else:
            self.made += 1
            self._note_counted(ended.given.name, "made")

    def _fail(self, name: str, failed: Failed) -> None:
        self.failed += 1
        self._output.records.note_failed(name, failed.why)
        lines = [f"{texts.line(name)} failed: {texts.lines(failed.why)}"]
        lines += [f"  | {line}" for line in texts.lines(failed.stderr).splitlines()]
        self._display.say("\n".join(lines))

    # Results that went unchecked.

    def _note_counted(self, name: str, how: str) -> None:
        if self._request.options.check < 1:
            self._output.records.note_counted(name, how)

    def _wait_or_mend(self, must: Callable[[], bool]) -> None:
        """As `_wait`, but a catch is acted on at once."""

        def catches() -> int:
            return self._grid._driver.suspects.catches if self._grid else 0

        while True:
            self._wait(lambda: must() and catches() == self._catches)
            if catches() == self._catches:
                return
            self._catches = catches()
            self._remove_suspects()

    def _remove_suspects(self) -> None:
        """All that rests on the word of a domain that has been caught goes, from any run."""
        records, names, count, others = self._output.records, list[str](), 0, 0
        for trust in filter(self._trusts.is_broken, records.trusts()):
            records.make_void(trust)
        for void in records.voids():
            if void.name in self._under_way:  # another thread may be putting its folder in place
                continue
            self._output.remove(void.name)
            count, others = count + 1, others + (void.path is None)
            names += [texts.line(void.name)][: MAX_NAMED - len(names)]
            self.made -= void.counted == "made"
            self.unchanged -= void.counted == "unchanged"
            if void.path and void.counted:  # or else this run has yet to come to it
                self._submit([void.path], together=False)
                self._wait(lambda: self._weight >= 1)
        if count:
            names += [f"{count - len(names)} others"] * (count > len(names))
            self._say(
                f"removed {counted(count, 'result')} that went unchecked, from a domain that has "
                f"been caught: {listed(names, most=len(names))}. "
                + (
                    f"Of those, {others} are not among this run's inputs."
                    if others
                    else "They are made again."
                )
            )

    # Progress.

    def _say(self, line: str) -> None:
        self._display.say(texts.lines(line))

    def _pass_on(self, line: str) -> None:
        if not line.startswith("calls: "):  # the grid counts only those that it has been given
            self._say(line)

    def _show(self) -> None:
        done = self._tally.done = self.made + self.unchanged + self.failed
        if (now := time.monotonic()) >= self._shown_at + self._show_every_s:
            self._shown_at = now
            text = f"{done} of {self.total} done" + f", {self.failed} failed" * bool(self.failed)
            self._display.show([ProgressLine("inputs", done, self.total, text)])


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise UsageError("--dask needs Dask. Install it with: pip install 'nbart[dask]'") from None
    try:
        return Client(address, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        why = texts.brief(error)
        raise UsageError(f"cannot reach a Dask scheduler at {address}: {why}") from None
