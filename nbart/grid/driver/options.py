"""What the caller has chosen for a grid, checked."""

import math
import numbers
import os
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import TypeAlias

from nbart.errors import UsageError
from nbart.grid import addresses
from nbart.grid.checking import Checking

PathLike: TypeAlias = str | os.PathLike[str]

MAX_CREDIT = 10**9  # for one call


@dataclass(frozen=True)
class WorkerInfo:
    """What is known of a worker when it joins, for the functions `domain` and `kind`."""

    name: str  # nbart's, such as `w2`
    host: str  # from the backend where it knows, and otherwise `hostname`
    backend_name: str  # a Dask address, an engine's id, a Parsl label
    slots: int
    hostname: str  # by its own word, as are its traits
    traits: Mapping[str, str]  # its processor, its Python, its numeric libraries and their threads


Labeller: TypeAlias = Callable[[WorkerInfo], Hashable]


@dataclass(frozen=True)
class CallOptions:
    """What may differ from one call to the next. A Grid's are the defaults of `grid.options`."""

    faulty: int = 1
    time_limit: float | None = None  # seconds for each call
    rtol: float = 0.0  # these two are as in `numpy.isclose`
    atol: float = 0.0
    credit: float = 1.0  # that each call earns
    check: float = 1.0  # the share of trusted domains' tasks that another domain checks

    def __post_init__(self) -> None:
        if type(self.faulty) is not int or not 0 <= self.faulty <= 127:
            raise UsageError(f"faulty must be a whole number from 0 to 127. It is {self.faulty!r}.")
        limit = self.time_limit
        if limit is not None and (type(limit) is bool or not seconds("time_limit", limit)):
            raise UsageError(f"time_limit must be a number of seconds above 0. It is {limit!r}.")
        for name, wanted, fits in _NUMBERS:
            if not fits(number := _as_float(given := getattr(self, name))):
                raise UsageError(f"{name} must be {wanted}. It is {given!r:.80}.")
            object.__setattr__(self, name, number)

    @property
    def checking(self) -> Checking:
        return Checking(self.faulty, self.rtol, self.atol, self.check)

    @property
    def tolerant(self) -> bool:
        return bool(self.rtol or self.atol)

    @property
    def team_size(self) -> int:
        return 2 * self.faulty + 1


_NUMBERS: tuple[tuple[str, str, Callable[[float], bool]], ...] = (
    # With an rtol of 1, every number would be close to 0.
    ("rtol", "a number from 0 to below 1, such as 1e-9", lambda it: 0 <= it < 1),
    ("atol", "a finite number, 0 or more", lambda it: 0 <= it < math.inf),
    ("credit", f"a number from 0 to {MAX_CREDIT:,}", lambda it: 0 <= it <= MAX_CREDIT),
    (
        "check",
        "a share above 0 and at most 1, such as 0.1 (to check nothing, pass faulty=0)",
        lambda it: 0 < it <= 1,
    ),
)


def _as_float(thing: object) -> float:
    """NaN, which fits no range, stands for whatever is no number."""
    if isinstance(thing, bool) or not isinstance(thing, numbers.Real | Decimal):
        return math.nan
    try:
        return float(thing) + 0.0  # which turns -0.0 into 0.0
    except (OverflowError, ValueError):
        return math.nan


@dataclass(frozen=True)
class Options:
    grid: str  # tells apart the Grids that share a worker
    faulty: int
    standby: bool | None
    domain: Labeller | None
    kind: Labeller | None
    advertise: addresses.Advertise
    scratch: str | None
    worker_logs: str | None
    grace_s: float
    start_s: float
    orphan_s: float
    plain: bool = False  # results are plain data, because workers are not trusted with pickles
    prefix: str = ""  # of the name of every task, job and value
    cache: PathLike | None = None

    def __post_init__(self) -> None:
        addresses.check(self.advertise)
        if self.standby is not None and not isinstance(self.standby, bool):
            raise UsageError(f"standby must be True or False. It is {self.standby!r:.80}.")
        for name, function in (("domain", self.domain), ("kind", self.kind)):
            if function is not None and not callable(function):
                raise UsageError(
                    f"{name} must be a function of a worker, such as `lambda worker: worker.host`. "
                    f"It is {function!r:.80}."
                )
        if self.cache is not None and not (
            isinstance(self.cache, str | os.PathLike) and self.cache
        ):
            raise UsageError(f"cache must be the path of a folder. It is {self.cache!r:.80}.")
        seconds("grace", self.grace_s)
        seconds("start_timeout", self.start_s)
        seconds("orphan_timeout", self.orphan_s, least=3)  # a few of a link's beats

    @property
    def team_size(self) -> int:
        return 2 * self.faulty + 1


def seconds(name: str, number: float, least: int = 0) -> float:
    if not isinstance(number, int | float) or not number >= least:
        raise UsageError(f"{name} must be a number of seconds, {least} or more. It is {number!r}.")
    return number


def check_callable(function: object) -> None:
    if not callable(function):
        raise UsageError(f"the function must be callable. It is {function!r:.80}.")
