"""Marking a function that must not be run by replicas, because it writes."""

import secrets
from collections.abc import Callable
from functools import update_wrapper
from typing import Any, Generic, ParamSpec, TypeVar

from nbart.errors import UsageError
from nbart.grid import texts
from nbart.grid.worker.context import current_worker

P = ParamSpec("P")
T = TypeVar("T")


class Once(Generic[P, T]):
    """What `once` returns."""

    def __init__(self, function: Callable[P, T]) -> None:
        update_wrapper(self, function, updated=())
        self.function, self._token = function, secrets.token_hex(16)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
        if current_worker():
            name = texts.title_of(self.function)
            raise UsageError(
                f"{name} is marked with `once`, and was called inside a call that several workers "
                f"run. Make it a call of its own, as in `grid.submit(once({name}), result)` or "
                f"`dask.delayed(once({name}))(result)`."
            )
        return self.function(*args, **kwargs)

    def __get__(self, instance: object, owner: type | None = None) -> "Once[..., T]":
        """In a class it becomes a method, if its function would."""
        function: Any = self.function
        bind = getattr(type(function), "__get__", None)
        bound = bind(function, instance, owner) if bind else function
        return self if bound is function else Once(bound)

    def __dask_tokenize__(self) -> str:
        """Dask would name it by its pickle. It need not have one, and two that write to
        different lists in memory may have the same."""
        return self._token

    def __repr__(self) -> str:
        return f"once({self.function!r})"


def once(function: Callable[P, T]) -> Once[P, T]:
    """On a grid, `function` runs once, on the driver, on arguments that the workers agree on.

    Use it for whatever writes. Outside a grid, the result works as `function` does.
    """
    if not callable(function):
        raise UsageError(f"the function must be callable. It is {function!r:.80}.")
    return function if isinstance(function, Once) else Once(function)
