"""Every error that nbart raises."""


class Error(Exception):
    """The root of nbart's errors."""


class UsageError(Error, ValueError):
    """The caller gave something that cannot work: terms, a key, a file, an endpoint."""


class TransferFailed(Error):
    """A transfer cannot go on: the bounds are broken, a disk failed, or the terms differ."""


class AlreadyDelivered(TransferFailed):
    """An earlier run delivered the value, and it is not where this run was told to put it."""


class NotFinished(Error, TimeoutError):
    """The time ran out. The transfer is still open, and can be resumed."""


class Cancelled(NotFinished):
    """The caller stopped the transfer or its node. It can be resumed."""


class CheckFailed(Error):
    """A certificate or a log does not hold up."""


class NewerFormat(UsageError):
    """A file or a peer speaks a format that this release does not know."""

    @classmethod
    def of(cls, what: str, found: int, known: int) -> "NewerFormat":
        return cls(f"{what} uses format {found}, and this nbart knows {known}. Upgrade nbart.")


class Malformed(Error):
    """Bytes from a peer or a file do not spell what they should. Never the caller's mistake."""
