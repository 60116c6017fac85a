"""An agreed value that has reached the driver, taken apart into its calls' outcomes."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from nbart.errors import Error
from nbart.grid.engine.events import Fingerprint
from nbart.grid.errors import JobFailed, RemoteTraceback
from nbart.grid.exchange import outcomes
from nbart.grid.exchange.holdings import SMALL_BYTES, Content, Holdings
from nbart.grid.exchange.outcomes import Entry, Kind
from nbart.grid.values import Classes
from nbart.grid.worker.replica import MAX_TRACES_CHARS
from nbart.store import files

MAX_TRACE_LINES = 400

_FILE = re.compile(r'^([ |]*File ")(.*/)?([^/]*", line \d+.*)$')


class LoneFailure(Exception):
    """A call would fail on one worker's word, so its batch must run again, checked in full."""


class Outcome(NamedTuple):
    result: Any = None
    error: BaseException | None = None
    value: bytes | None = None  # as a later call takes it, unless it is a task's whole large value


@dataclass(frozen=True)
class Arrival:
    holdings: Holdings
    name: str
    fingerprint: Fingerprint
    classes: Classes
    plain: bool
    traces: Sequence[Mapping[int, str]] = ()  # of each agreeing worker, by the place of the call
    unchecked: Sequence[Mapping[int, bytes]] = ()  # likewise, the parts that came beside its vote
    is_lone: bool = False  # no second domain has checked it

    def outcomes(self, count: int, as_inputs: bool = True) -> list[Outcome]:
        """This runs the caller's code. Without `as_inputs`, no later call will take them."""
        found = self._outcomes(count, as_inputs)
        if self.is_lone and any(it.error is not None for it in found):
            raise LoneFailure
        return found

    def _outcomes(self, count: int, as_inputs: bool) -> list[Outcome]:
        try:
            content = self.holdings.get(self.name, self.fingerprint.digest)
            if self.fingerprint.raw:
                return [Outcome(self.holdings.give(self.name, self.fingerprint.digest))] * count
            if count > 1 and isinstance(content, Path) and self.fingerprint.size_bytes < 2**22:
                with files.failing_as("read", content):  # in one go, and not once for each call
                    content = content.read_bytes()
            as_inputs &= count > 1 or self.fingerprint.size_bytes <= SMALL_BYTES
            entries = enumerate(outcomes.entries(content, count))
            return [self._outcome(content, place, entry, as_inputs) for place, entry in entries]
        except Error as error:
            return [Outcome(error=error)] * count

    def parts_of(self, place: int) -> list[bytes]:
        return [parts[place] for parts in self.unchecked if place in parts]

    def _outcome(self, content: Content, place: int, entry: Entry, as_input: bool) -> Outcome:
        new_path = partial(self.holdings.give_new, self.name)
        parts = self.parts_of(place) if entry.unchecked else ()
        try:
            thing = outcomes.read(
                content, entry, self.classes, new_path, plain=self.plain, unchecked=parts
            )
        except BaseException as error:  # unpickling may even call sys.exit
            thing = error
        else:
            if entry.kind is not Kind.RAISED:
                return Outcome(thing, None, outcomes.alone(content, entry) if as_input else None)
        if not isinstance(thing, BaseException) or not thing:  # a future takes that for no error
            thing = JobFailed(f"the call raised {thing!r:.200}, which cannot be raised here.")
        if trace := common_trace([traces.get(place, "") for traces in self.traces]):
            BaseException.__setattr__(thing, "__cause__", RemoteTraceback(f"\n{trace}"))
        return Outcome(error=thing)


def bounded_traces(traces: Mapping[int, str], calls: int) -> dict[int, str]:
    """No more than an honest replica of so many calls sends."""
    kept, chars = {}, 0
    for place, trace in traces.items():
        chars += len(trace)
        if 0 <= place < calls and chars <= MAX_TRACES_CHARS:
            kept[place] = trace
    return kept


def common_trace(traces: Sequence[str]) -> str:
    """The lines that every agreeing worker has, in order. One of those workers is honest.

    A traceback is no part of a vote, since it names each machine's own folders. So a liar can take
    lines out of what is shown, but can put none in.
    """
    if not any(traces):
        return ""
    first, *others = (trace.split("\n")[-MAX_TRACE_LINES:] for trace in traces)
    lines = first
    for other in others:
        lines = _common_lines(lines, other)
    if any(len(lines) < len(each) for each in (first, *others)):
        lines.append("(Lines of this traceback that differ between the workers are left out.)")
    return "\n".join(lines)


def _common_lines(ours: list[str], theirs: list[str]) -> list[str]:
    keys, common, start = [_FILE.sub(r"\1\3", line) for line in theirs], [], 0
    for line in ours:
        if (key := _FILE.sub(r"\1\3", line)) in keys[start:]:
            start = keys.index(key, start) + 1
            common.append(line if line == theirs[start - 1] else key)
    return common
