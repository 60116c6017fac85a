"""The errors that only a grid raises."""

from nbart.errors import TransferFailed, UsageError


class JobFailed(TransferFailed):
    """A task has no result that enough replicas agree on: they raised, died or disagreed."""

    _disputed = False  # its replicas have returned different results


class TimedOut(JobFailed, TimeoutError):
    """A call has run past its `time_limit`."""


class Closed(UsageError, RuntimeError):
    """The standard executors raise RuntimeError here, and nbart's own calls UsageError."""

    def __init__(self, text: str = "the grid is closed.") -> None:
        super().__init__(text)


class RemoteTraceback(Exception):
    """The cause of an exception that a call raised: its traceback on a worker, as text."""
