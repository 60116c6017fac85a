"""How well a result was checked, for those who keep it: the cache, and `nbart map`'s output."""

import time
from collections.abc import Mapping
from typing import NamedTuple


class Trust(NamedTuple):
    """The word of one voter, on which a result rests because no other has checked it."""

    voter: str
    home: str  # the key of the home that trusted it. A grid without a home has none.
    caught_at: int  # when it was last caught before that, or 0. The next catch breaks the trust.


class Trusts:
    """When each of a home's voters was last caught, in nanoseconds. Any thread may read it."""

    def __init__(self, home: str = "", caught_at: Mapping[str, int] | None = None) -> None:
        self._home, self._caught_at = home, dict(caught_at or {})

    def of(self, voter: str) -> Trust:
        return Trust(voter, self._home, self._caught_at.get(voter, 0))

    def catch(self, voter: str) -> None:
        self._caught_at[voter] = max(self.of(voter).caught_at + 1, time.time_ns())

    def is_broken(self, trust: Trust) -> bool:
        return trust.home == self._home and trust.caught_at < self.of(trust.voter).caught_at

    def holds(self, trust: Trust | None) -> bool:
        """Another home's does not, since this one cannot know whom that has caught."""
        return trust is None or trust == self.of(trust.voter)


class Checking(NamedTuple):
    """The options that a call asks for, or those that a kept result had."""

    faulty: int = 1
    rtol: float = 0.0
    atol: float = 0.0
    check: float = 1.0

    def covers(self, wanted: "Checking") -> bool:
        """Whether a result that had this checking may serve a call that wants that."""
        as_close = self.rtol <= wanted.rtol and self.atol <= wanted.atol
        return as_close and self.faulty >= wanted.faulty and self.check >= wanted.check
