"""One of joblib's calls, on a worker."""

from collections.abc import Callable
from typing import Any

from joblib import parallel_config

from nbart.grid.joblib import scikit


class Wrapped:
    """It has the function's name, which is what nbart's messages then show."""

    def __init__(self, name: str, function: Callable[..., Any], seed: bytes) -> None:
        self.__name__, self._function, self._seed = name, function, seed

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        # Threads would add up a forest's votes in any order, and so differ in the last bits.
        with parallel_config(backend="sequential"), scikit.seeded(self._seed):
            result = self._function(*args, **kwargs)
        if scikit.records_times(self._function):
            return scikit.with_times_unchecked(result)
        return result
