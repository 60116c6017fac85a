"""A function on its way to a worker, and what comes back if it raises."""

import io
import marshal
import pickle
import traceback
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from types import CodeType
from typing import Any

import cloudpickle

from nbart.errors import Error, UsageError

MAX_SUMMARY_CHARS = 500

# Not a plain global: the workers of some grids are threads of one process.
_worker: ContextVar[str | None] = ContextVar("nbart_worker", default=None)


def current_worker() -> str | None:
    """The name of the worker whose task this is, such as `w2`. None outside nbart's tasks."""
    return _worker.get()


@dataclass(frozen=True)
class Failure:
    """An exception as text. The exception itself might not survive pickling."""

    summary: str
    details: str = ""
    gone: bool = False  # the worker has no node any more

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        headline = str(error).strip().partition("\n")[0][:MAX_SUMMARY_CHARS]
        summary = ": ".join(filter(None, [type(error).__name__, headline]))
        return cls(summary, "".join(traceback.format_exception(error)).rstrip())


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, CodeType):  # cloudpickle drops the file name that a traceback needs
            return marshal.loads, (marshal.dumps(thing),)
        return super().reducer_override(thing)


class Call:
    """Any pickler can carry it, whatever the function is, and calling it never raises."""

    def __init__(self, worker: str, function: Callable[..., Any], *args: Any) -> None:
        try:
            _Pickler(pickled := io.BytesIO()).dump((function, args))
        except Exception as error:
            raise UsageError(
                f"a function or an input cannot be sent to the workers: {error}. "
                "Open files, locks and connections inside the function."
            ) from None
        self._worker, self._pickled = worker, pickled.getvalue()

    def __call__(self) -> Any:
        token = _worker.set(self._worker)
        try:
            function, args = pickle.loads(self._pickled)
            return function(*args)
        except BaseException as error:  # `sys.exit` in a task must not end the grid's worker
            return Failure.of(error)
        finally:
            _worker.reset(token)


def brief(error: BaseException) -> str:
    """Why a grid could not run a call, in a line."""
    return str(error) if isinstance(error, Error) else Failure.of(error).summary
