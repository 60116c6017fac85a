"""Why a reward was withheld, and how much of that is known."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Literal, TypeAlias

from nbart.model.names import listed

Blame: TypeAlias = Literal["proven", "reported", "none"]


class Cause(StrEnum):
    # Of a producer.
    OTHER_MANIFEST = "other_manifest"
    BAD_BLOCK = "bad_block"
    UNVOUCHED = "unvouched"
    # Of a consumer.
    INVENTED_MANIFEST = "invented_manifest"
    NO_RECEIPT = "no_receipt"
    FORGERY = "forgery"
    OMISSION = "omission"
    # Of either.
    SILENT = "silent"
    NO_PAIR = "no_pair"
    FAILED = "failed"


_MEANINGS: dict[Cause, tuple[Blame, str]] = {
    Cause.OTHER_MANIFEST: ("proven", "it signed another manifest than the agreed one (proven)"),
    Cause.BAD_BLOCK: ("reported", "its block failed its hash, as reported by {}"),
    Cause.UNVOUCHED: ("none", "{} did not vouch for it before the close (no blame)"),
    Cause.INVENTED_MANIFEST: ("proven", "it reported a manifest that too few signed (proven)"),
    Cause.NO_RECEIPT: ("proven", "it reported without a valid receipt for the value (proven)"),
    Cause.FORGERY: ("proven", "it reported a forged signature of {} (proven)"),
    Cause.OMISSION: ("none", "it did not vouch for {} before the close (no blame)"),
    Cause.SILENT: ("none", "nothing from it reached the observer before the close (no blame)"),
    Cause.NO_PAIR: ("none", "too few others have done their part (no blame)"),
    Cause.FAILED: ("none", "the transfer failed, because the producers disagree (no blame)"),
}


@dataclass(frozen=True)
class Reason:
    """Why one member is not certified. `str()` gives it as a sentence."""

    cause: Cause
    nodes: tuple[str, ...] = ()  # those of the other role whom it concerns

    @property
    def blame(self) -> Blame:
        """`proven` by its own signature, `reported` on others' word, or `none`."""
        return _MEANINGS[self.cause][0]

    def __str__(self) -> str:
        return _MEANINGS[self.cause][1].format(listed(self.nodes))
