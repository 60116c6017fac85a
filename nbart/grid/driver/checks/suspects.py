"""Naming the results that rest on the word of a domain that has been caught."""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from nbart.grid.checking import Trust, Trusts
from nbart.grid.driver.checks.subject import Label
from nbart.grid.engine.effects import Caught
from nbart.model.names import counted, listed

MAX_RECORDS = 100_000  # of older results, only the number is kept


@dataclass(frozen=True)
class Suspect:
    """Calls whose results the caller has, and that may be wrong."""

    function: str  # empty for the oldest ones, of which only the number is known
    arguments: str  # of the first of them, in a short form
    calls: int
    places: range | None  # among the results of their `map`, if they came from one
    domain: str  # that was caught
    transfer: str  # as in their certificate. One from the cache has none.

    def __str__(self) -> str:
        if not self.function:
            return f"{counted(self.calls, 'earlier call')}, which the ledger shows as unchecked"
        if self.places is None:
            return f"{self.function}({self.arguments})"
        first, last = self.places[0], self.places[-1]
        which = f"result {first}" if first == last else f"results {first} to {last}"
        return f"{which} of the map of {self.function}"


class Given(NamedTuple):
    """Results that go to the caller: one call's, or those of a stretch of a `map`."""

    label: Label
    places: range | None = None
    # Runs those again that the caller has not taken, which are the last, and returns how many.
    take_back: Callable[[], int] | None = None


@dataclass(eq=False, slots=True)
class _Record:
    given: Given
    transfer: str
    own: Trust | None  # as opposed to those of its inputs
    named: bool = False


class Suspects:
    """It belongs to the results' thread, so nothing is delivered while it deals with a catch."""

    def __init__(
        self, trusts: Trusts, warn: Callable[[str], None], domain_of: Callable[[str], str] = str
    ) -> None:
        self._trusts, self._warn, self._domain_of = trusts, warn, cache(domain_of)
        self.named: deque[Suspect] = deque(maxlen=MAX_RECORDS + 1)
        self.catches = 0
        self._records: defaultdict[Trust, deque[_Record]] = defaultdict(deque)
        self._count = 0  # of those records
        self._forgotten: Counter[Trust] = Counter()  # calls
        self._late = 0  # that were named after their catch

    def note(
        self, given: Given, transfer: str, own: Trust | None, rests_on: Collection[Trust]
    ) -> None:
        record = _Record(given, transfer, own)
        if broken := [it for it in rests_on if self._trusts.is_broken(it)]:
            self._name_late(record, next((it for it in broken if it != own), broken[0]))
            return
        for trust in rests_on:
            self._records[trust].append(record)
            self._count += 1
        while self._count > MAX_RECORDS:
            trust, records = max(self._records.items(), key=lambda it: len(it[1]))
            self._forgotten[trust] += len(records.popleft().given.places or [0])
            self._count -= 1

    def _name_late(self, record: _Record, trust: Trust) -> None:
        if suspect := self._take_back_or_name(record, trust):
            self._late += 1
            if (
                self._late.bit_count() == 1
            ):  # ever fewer warnings, since there may be no end of them
                self._warn(
                    f"{suspect} may be wrong: it rests on the word of {suspect.domain}, which has "
                    "been caught. `grid.suspects()` lists all such results."
                )

    def caught(self, effect: Caught, cached: int) -> None:
        """So many of its results have left the cache."""
        self.catches += 1
        found: list[Suspect] = []
        for trust in [it for it in self._records if self._trusts.is_broken(it)]:
            self._count -= len(records := self._records.pop(trust))
            named = (self._take_back_or_name(record, trust) for record in records)
            found += filter(None, named)
            if calls := self._forgotten.pop(trust, 0):
                self.named.append(
                    oldest := Suspect("", "", calls, None, self._domain_of(trust.voter), "")
                )
                found.append(oldest)
        if found or cached:
            self._warn(_warning(effect, found, cached))

    def _take_back_or_name(self, record: _Record, trust: Trust) -> Suspect | None:
        if record.named:
            return None
        (label, places, take_back), record.named = record.given, True
        # To run a call again is of no use if it is one of its inputs that may be wrong.
        if places and take_back and trust == record.own:
            places = places[: len(places) - take_back()]
        if places is not None and not places:
            return None
        calls, domain = len(places or [0]), self._domain_of(trust.voter)
        self.named.append(suspect := Suspect(*label, calls, places, domain, record.transfer))
        return suspect


def _warning(effect: Caught, found: list[Suspect], cached: int) -> str:
    deed = "was outvoted in" if effect.outvoted else "did not hand over for checking its result of"
    text = f"{effect.worker} {deed} {effect.title}, so its domain is no longer trusted."
    if found:
        text += (
            f" You have {counted(sum(it.calls for it in found), 'result')} that rested on its word "
            f"alone, and that may be wrong: {listed(map(str, found), most=10)}. "
            "`grid.suspects()` lists them all. Run those calls again."
        )
    if cached:
        text += f" The cache has dropped {counted(cached, 'result')} of that kind."
    return text
