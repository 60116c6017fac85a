"""What keeps scikit-learn's replicas from agreeing: its clocks, and models without a seed."""

import itertools
import math
import sys
import threading
import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from blake3 import blake3

from nbart.grid import texts, unchecked

MAX_ERROR_CHARS = 900
_TIMES = ("fit_time", "score_time")
_SEARCH_TIMES = tuple(f"{what}_{time}" for time in _TIMES for what in ("mean", "std"))
_draws = itertools.count()
_this_thread = threading.local()


def records_times(function: Any) -> bool:
    """Whether it is the one function behind every search, curve and cross-validation."""
    name = getattr(function, "__module__", None), getattr(function, "__name__", None)
    return name == ("sklearn.model_selection._validation", "_fit_and_score")


# On the driver.


def seed_for(args: Sequence[Any], kwargs: Mapping[str, Any]) -> bytes:
    """Empty, unless a model among the arguments would draw from NumPy's global generator.

    The seed follows from the driver's generator, so `numpy.random.seed` makes a run repeatable.
    It draws nothing from it, so the program's later numbers are those that it would get alone.
    """
    candidate = kwargs.get("parameters")
    given = (*args, *kwargs.values(), *(candidate.values() if type(candidate) is dict else ()))
    if not any(map(_lacks_seed, given)):
        return b""
    state = sys.modules["numpy"].random.get_state(legacy=False)["state"]
    words = [it.tolist() if hasattr(it, "tolist") else it for it in state.values()]
    return blake3(repr((words, next(_draws))).encode()).digest(16)


def _lacks_seed(thing: Any) -> bool:
    base = sys.modules.get("sklearn.base")
    if base is not None and isinstance(thing, base.BaseEstimator):
        return any(
            name.endswith("random_state") if it is None else _setting_lacks_seed(it)
            for name, it in thing.get_params().items()
        )
    is_splitter = hasattr(type(thing), "get_n_splits")
    shuffles = is_splitter and bool(getattr(thing, "shuffle", True))
    return shuffles and getattr(thing, "random_state", 0) is None


def _setting_lacks_seed(setting: Any) -> bool:
    """A pipeline's steps and a search's candidates are in lists, tuples and dicts."""
    if isinstance(setting, dict):
        setting = list(setting.values())
    if isinstance(setting, list | tuple):
        return any(map(_setting_lacks_seed, setting))
    return _lacks_seed(setting)


def is_refitting() -> bool:
    """Whether this thread is in a search's last step, which fits the best model to all the data."""
    return any(
        frame.f_globals.get("__name__") == "sklearn.model_selection._search"
        and "refit_start_time" in frame.f_locals
        for frame, _ in traceback.walk_stack(sys._getframe())
    )


def made_safe(result: dict[str, Any]) -> dict[str, Any]:
    """The unchecked parts are one worker's word, and must not be able to fail a whole search."""
    for name in _TIMES:
        if name in result:
            result[name] = _seconds(result[name])
    if result.get("fit_error") is not None:
        (text,) = result["fit_error"]
        result["fit_error"] = texts.lines(text) if type(text) is str else "the fit failed"
    return result


def _seconds(given: Any) -> float:
    return given if type(given) is float and 0 <= given < 1e9 else math.nan


# On a worker.


class _WithOwnGenerators(ModuleType):
    """For `numpy.random.mtrand`, whose `_rand` is what a `random_state` of None stands for.

    Fits on a worker's threads would draw from it in turns, and honest replicas would be outvoted.
    A lock would leave all threads but one idle, so each fit finds a generator of its own there.
    """

    @property
    def _rand(self) -> Any:
        return getattr(_this_thread, "generator", None) or vars(self)["_rand"]

    @_rand.setter
    def _rand(self, generator: Any) -> None:
        vars(self)["_rand"] = generator


@contextmanager
def seeded(seed: bytes) -> Iterator[None]:
    if not seed:
        yield
        return
    import numpy

    before, words = numpy.random.get_state(legacy=False), numpy.frombuffer(seed, "<u4")
    numpy.random.mtrand.__class__ = _WithOwnGenerators
    _this_thread.generator = numpy.random.RandomState(words)
    numpy.random.seed(words[::-1].copy())  # for a model that calls `numpy.random.rand` or the like
    try:
        yield
    finally:
        _this_thread.generator = None
        numpy.random.set_state(before)


def with_times_unchecked(result: dict[str, Any]) -> dict[str, Any]:
    for name in _TIMES:
        if name in result:
            result[name] = unchecked(result[name])
    # Whether the fit failed is checked. Its traceback is not, since it names the worker's paths.
    if result.get("fit_error") is not None:
        result["fit_error"] = (unchecked(result["fit_error"][-MAX_ERROR_CHARS:]),)
    # A search inside a cross-validation has more times than can travel unchecked.
    search: Any = result.get("estimator")
    if table := getattr(search, "cv_results_", None):
        for name in table.keys() & _SEARCH_TIMES:
            table[name] = table[name] * math.nan
        if hasattr(search, "refit_time_"):
            search.refit_time_ = math.nan
    return result
