"""A value that has reached the driver, taken apart into its calls' outcomes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nbart.errors import Error
from nbart.grid.engine.events import Fingerprint
from nbart.grid.errors import JobFailed, RemoteTraceback
from nbart.grid.exchange import outcomes
from nbart.grid.exchange.holdings import Content, Holdings
from nbart.grid.exchange.outcomes import Entry, Kind
from nbart.grid.values import Classes


@dataclass(slots=True)
class Outcome:
    """One call's, still pickled. Only agreed bytes get here."""

    frame: bytes | None = None
    path: Path | None = None  # of a file that it returned
    classes: Classes | None = None
    trace: str = ""
    error: BaseException | None = None  # nbart's own, or an input's

    def open(self) -> tuple[Any, BaseException | None]:
        """Its result, or its exception. This runs the caller's code."""
        if self.path or self.frame is None:
            return self.path, self.error
        try:
            (entry,) = outcomes.entries(self.frame, 1)
            thing = outcomes.read(self.frame, entry, self.classes or {}, Path)
        except BaseException as error:  # unpickling may even call sys.exit
            thing = error
        else:
            if entry.kind is Kind.RETURNED:
                return thing, None
        if not isinstance(thing, BaseException) or not thing:  # a future takes that for no error
            thing = JobFailed(f"the call raised {thing!r:.200}, which cannot be raised here.")
        if self.trace:
            BaseException.__setattr__(thing, "__cause__", RemoteTraceback(f"\n{self.trace}"))
        return None, thing


class Repeated(Sequence[Outcome]):
    """One outcome for many calls, in no more memory than for one."""

    def __init__(self, outcome: Outcome, count: int) -> None:
        self._outcome, self._count = outcome, count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, place: Any) -> Any:
        if place >= self._count:
            raise IndexError(place)
        return self._outcome


@dataclass(frozen=True)
class Arrival:
    holdings: Holdings
    value: str
    fingerprint: Fingerprint
    classes: Classes
    traces: Mapping[int, str]

    def outcomes(self, count: int) -> list[Outcome]:
        try:
            found = self._read(count)
            if len(found) == count:
                return found
            error: Error = JobFailed(f"{self.value} does not hold the outcomes of its calls.")
        except Error as caught:
            error = caught
        return [Outcome(error=error)] * count

    def _read(self, count: int) -> list[Outcome]:
        content = self.holdings.get(self.value, self.fingerprint.digest)
        if self.fingerprint.raw:
            return [Outcome(path=self.holdings.path(self.value, self.fingerprint.digest))]
        found = enumerate(outcomes.entries(content, count))
        return [self._outcome(content, place, entry) for place, entry in found]

    def _outcome(self, content: Content, place: int, entry: Entry) -> Outcome:
        path = None
        if entry.kind is Kind.FILE:
            path = outcomes.read(content, entry, {}, lambda: self.holdings.new_path(self.value))
        frame = outcomes.alone(content, entry)
        return Outcome(frame, path, self.classes, self.traces.get(place, ""))
