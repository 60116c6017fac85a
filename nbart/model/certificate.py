"""The observer's signed verdict."""

from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import Any

from nbart.crypto.hashes import Field, tagged_hash
from nbart.errors import CheckFailed
from nbart.model.reasons import Cause, Reason
from nbart.model.terms import Outline, Roster


class Outcome(StrEnum):
    """Whether the transfer is closed, and what closed it."""

    OPEN = "open"
    COMPLETE = "complete"  # every consumer vouches for every producer
    GRACE = "grace"  # no new evidence came for the grace period
    TIMEOUT = "timeout"  # the observer's own time ran out
    FAILED = "failed"  # the bounds are broken, or the transfer was abandoned


@dataclass(frozen=True)
class Pair:
    """A qualifying pair: each of these consumers vouches for each of these producers."""

    producers: tuple[str, ...]
    consumers: tuple[str, ...]


@dataclass(frozen=True)
class LogHead:
    """How many lines a log has, and the hash of the last."""

    lines: int
    hash: bytes


@dataclass(frozen=True)
class Certificate:
    """Who did their part in one transfer, signed by its observer."""

    transfer: str
    outcome: Outcome
    certified_producers: tuple[str, ...]
    certified_consumers: tuple[str, ...]
    withheld_producers: dict[str, Reason]
    withheld_consumers: dict[str, Reason]
    pairs: tuple[Pair, ...]
    terms: Outline
    manifest_digest: bytes  # empty if no report counted
    log: LogHead  # the observer's log, just before this certificate
    signature: bytes = b""

    @property
    def closed(self) -> bool:
        return self.outcome is not Outcome.OPEN

    @property
    def abandoned(self) -> bool:
        """Whether it failed because the observer's operator gave up.

        Its reasons tell, because older members would refuse an outcome that they do not know.
        """
        causes = (reason.cause for reason in self.withheld_producers.values())
        return self.outcome is Outcome.FAILED and Cause.FAILED not in causes

    def verdict(self) -> dict[str, Any]:
        """The certificate as `--json` prints it."""
        return {
            "transfer": self.transfer,
            "closed": self.closed,
            "certified_producers": list(self.certified_producers),
            "certified_consumers": list(self.certified_consumers),
            "withheld_producers": {p: str(why) for p, why in self.withheld_producers.items()},
            "withheld_consumers": {c: str(why) for c, why in self.withheld_consumers.items()},
            "outcome": str(self.outcome),
            **({"abandoned": True} if self.abandoned else {}),
        }

    @cached_property
    def digest(self) -> bytes:
        """What the observer signs."""
        return tagged_hash(
            "certificate",
            self.terms.digest,
            self.outcome,
            self.certified_producers,
            self.certified_consumers,
            _reasons(self.withheld_producers),
            _reasons(self.withheld_consumers),
            [(pair.producers, pair.consumers) for pair in self.pairs],
            self.manifest_digest,
            self.log.lines,
            self.log.hash,
        )


def no_verdict(transfer: str) -> dict[str, Any]:
    """The verdict's keys, for a transfer without a certificate."""
    return {
        "transfer": transfer,
        "closed": False,
        "certified_producers": [],
        "certified_consumers": [],
        "withheld_producers": {},
        "withheld_consumers": {},
        "outcome": "open",
    }


def _reasons(withheld: dict[str, Reason]) -> Field:
    return sorted((name, reason.cause, reason.nodes) for name, reason in withheld.items())


def check_certificate(certificate: Certificate, roster: Roster) -> None:
    """Check all that can be checked without the evidence, or raise CheckFailed."""
    if (certificate.transfer, certificate.terms) != (roster.transfer, roster.outline):
        raise CheckFailed("the certificate is for other terms")
    if not roster.keys[roster.observer.node].verify(certificate.digest, certificate.signature):
        raise CheckFailed(f"the certificate is not what {roster.observer.node} signed")
    _check_role(
        roster.producers,
        roster.shape.faulty_producers,
        [pair.producers for pair in certificate.pairs],
        certificate.certified_producers,
        certificate.withheld_producers,
    )
    _check_role(
        roster.consumers,
        roster.shape.faulty_consumers,
        [pair.consumers for pair in certificate.pairs],
        certificate.certified_consumers,
        certificate.withheld_consumers,
    )


def _check_role(
    members: dict[str, int],
    faulty: int,
    sides: list[tuple[str, ...]],
    certified: tuple[str, ...],
    withheld: dict[str, Reason],
) -> None:
    if sorted([*certified, *withheld]) != sorted(members):
        raise CheckFailed("the certificate does not judge each member exactly once")
    if any(len(set(side)) < len(members) - faulty for side in sides):
        raise CheckFailed("the certificate names a pair too small to qualify")
    if set().union(*sides) != set(certified):
        raise CheckFailed("the certificate's pairs do not cover just those whom it certifies")
