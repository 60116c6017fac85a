"""What goes into the game, and what comes out."""

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

from nbart.errors import UsageError

Compliance: TypeAlias = Literal["compliant", "unseen", "non-compliant"]
Verdict: TypeAlias = Literal["loses", "ties", "riskless", "pays"]


@dataclass(frozen=True, kw_only=True)
class Prices:
    """Benefits and costs, in any one currency."""

    producer_benefit: float = 100.0  # if certified
    consumer_benefit: float = 100.0
    compute_cost: float = 20.0  # of the value, once
    gigabyte_cost: float = 10.0  # sent or received
    signature_cost: float = 0.01  # made, or checked and passed on
    value_bytes: float = 100e6

    def __post_init__(self) -> None:
        for name, price in vars(self).items():
            if not isinstance(price, int | float) or not 0 <= price < math.inf:
                raise UsageError(f"{name} must be a finite number, 0 or more. It is {price!r}.")


@dataclass(frozen=True)
class Stake:
    """One member's worst-case utility: equation 1 of the paper."""

    node: str
    following: float
    deviating: float
    worst_case: str  # what the Byzantine nodes do to bring `deviating` about

    @property
    def gain(self) -> float:
        return self.deviating - self.following


@dataclass(frozen=True)
class Finding:
    """How one deviation by one coalition fares.

    It is `non-compliant` if in some run an honest outsider gets less from the coalition than it is
    due, or the coalition signs a value that it never had. It is `unseen` if a member leaves its
    computing or consuming to a partner: the paper's observer would notice that, and a real one
    cannot. Otherwise it is `compliant`.

    It `pays` if any member's worst case beats following, even at a partner's expense, since the
    one could pay the other. Failing that, it `loses` if any member's worst case is lower. Otherwise
    it `ties`, or is `riskless` if a member also gains in some run.
    """

    tactics: tuple[str, ...]
    description: str
    compliance: Compliance
    verdict: Verdict
    stakes: tuple[Stake, ...]  # one for each member
    harm: str | None  # what an outsider went without, and in which run
    violation: str | None  # which of NBART 1 to 7 broke, and in which run
    runs: int
    stopped_early: bool  # once it was seen to lose, so the true worst case may be lower still


@dataclass(frozen=True)
class Analysis:
    """What a search tried, and what it found."""

    findings: tuple[Finding, ...]
    seed: int | None  # None if the search was in full
    behaviours: tuple[str, ...]  # the kinds of Byzantine behaviour that were played
    runs: int

    @property
    def counterexamples(self) -> tuple[Finding, ...]:
        """Non-compliant deviations that pay, and others that break one of NBART 1 to 7."""
        return tuple(
            finding
            for finding in self.findings
            if (
                finding.verdict == "pays"
                if finding.compliance == "non-compliant"
                else finding.violation
            )
        )
