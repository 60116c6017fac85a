"""The tactics open to a selfish node, by name."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from nbart.crypto.keys import SecretKey
from nbart.model.messages import Busy, Chunk, Pull, Summary
from nbart.protocol.machine import Machine
from nbart.sim.faults.consumers import FreeRide
from nbart.sim.faults.deviant import Deviant
from nbart.sim.faults.producers import WaitsForPulls
from nbart.sim.incentives import selfish, selfish_consumers
from nbart.sim.incentives.symmetry import Nodes
from nbart.sim.incentives.timing import BRIEF_S, NO_CLOSE_S


class Seat(NamedTuple):
    """All that a member knows when it picks its wrapper."""

    machine: Machine
    key: SecretKey
    targets: Nodes
    partners: Nodes  # the coalition's producers
    value: bytes
    shared: dict[str, Nodes]  # what the members tell each other


class Aim(Enum):
    """Which sets of outsiders, in the other role, a tactic is tried against."""

    NOBODY = auto()
    ONE = auto()
    FEW = auto()  # up to as many as may be faulty
    ANY = auto()


class ValueOrigin(Enum):
    """Where a producer gets its value."""

    COMPUTED = auto()
    MADE_UP = auto()
    FIRST_PARTNER = auto()
    CONSUMER_PARTNER = auto()  # if that has it in time


@dataclass(frozen=True)
class Tactic:
    name: str
    does: str  # {} stands for the targets
    wrap: Callable[[Seat], Deviant] | None = None
    aim: Aim = Aim.NOBODY
    source: ValueOrigin = ValueOrigin.COMPUTED


def _quit_when_safe(inner: Deviant, seat: Seat) -> Deviant:
    return selfish.QuitWhenSafe(inner.as_machine(), seat.key)


FOLLOW = Tactic("follow", "follow")

_OF_EITHER = (
    Tactic("stay-out", "do nothing at all", lambda s: selfish.StayOut(s.machine, s.key)),
    Tactic(
        "quit-on-news",
        "quit at the observer's first answer",
        lambda s: selfish.QuitOnNews(s.machine, s.key),
    ),
)

OF_PRODUCERS = (
    Tactic(
        "skip-block",
        "send no block to {}",
        lambda s: selfish.Withhold(s.machine, s.key, s.targets, Chunk),
        Aim.ANY,
    ),
    Tactic(
        "skip-summary",
        "send no summary to {}",
        lambda s: selfish.Withhold(s.machine, s.key, s.targets, Summary),
        Aim.ANY,
    ),
    Tactic(
        "bad-block",
        "send a bad block to {}",
        lambda s: selfish.BadBlock(s.machine, s.key, s.targets),
        Aim.ONE,
    ),
    Tactic(
        "made-up-value", "sign and serve a made-up value, uncomputed", source=ValueOrigin.MADE_UP
    ),
    Tactic(
        "copy-manifest",
        "compute nothing, and sign any manifest overheard",
        lambda s: selfish.CopyManifest(s.machine, s.key),
    ),
    Tactic(
        "stall",
        "serve {} only if no close comes",
        lambda s: selfish.stall(s.machine, s.key, s.targets, NO_CLOSE_S),
        Aim.ANY,
    ),
    Tactic(
        "quit-when-safe",
        "keep {} waiting briefly, and quit if shown to be certified",
        lambda s: _quit_when_safe(selfish.stall(s.machine, s.key, s.targets, BRIEF_S), s),
        Aim.ONE,
    ),
    *_OF_EITHER,
)

OF_CONSUMERS = (
    Tactic(
        "omit",
        "leave {} out of every report",
        lambda s: selfish_consumers.OmitProducers(s.machine, s.key, s.targets),
        Aim.FEW,
    ),
    Tactic(
        "least-report",
        "vouch for no more producers than a certificate needs",
        lambda s: selfish_consumers.LeastReport(s.machine, s.key, s.shared),
    ),
    Tactic("free-ride", "report without the value", lambda s: FreeRide(s.machine, s.key)),
    Tactic(
        "skip-surplus",
        "take no more blocks than the value needs",
        lambda s: selfish_consumers.SkipSurplus(s.machine, s.key, math.inf),
    ),
    Tactic(
        "first-report-only",
        "stop reporting after the first report",
        lambda s: selfish_consumers.FirstReportOnly(s.machine, s.key),
    ),
    Tactic(
        "stall",
        "pull from {} only if no close comes",
        lambda s: selfish.Withhold(s.machine, s.key, s.targets, Pull, NO_CLOSE_S),
        Aim.FEW,
    ),
    Tactic(
        "quit-when-safe",
        "put off the surplus blocks briefly, and quit if shown to be certified",
        lambda s: _quit_when_safe(selfish_consumers.SkipSurplus(s.machine, s.key, BRIEF_S), s),
    ),
    *_OF_EITHER,
)

# These cheat nobody by themselves, and are played alone.
BLOCK_ON_DEMAND = Tactic(
    "block-on-demand",
    "let no block ride along with a summary, and send it when it is pulled",
    lambda s: WaitsForPulls(s.machine, s.key),
)
WITH_BUSY = (
    Tactic(
        "stay-busy",
        "ask for more time when none is needed",
        lambda s: selfish_consumers.StayBusy(s.machine, s.key),
    ),
    Tactic(
        "never-busy",
        "never ask for more time",
        lambda s: selfish.Withhold(s.machine, s.key, (s.machine.roster.observer.node,), Busy),
    ),
)

# These take a partner. They are played alone: beside a cheat, their gain would pass for its gain.
SHARE_COMPUTATION = Tactic(
    "share-computation",
    "let the first compute, and hand the others their blocks",
    source=ValueOrigin.FIRST_PARTNER,
)
BORROW_VALUE = Tactic(
    "borrow-value",
    "compute only if no partner consumes the value first",
    lambda s: selfish.WaitForValue(s.machine, s.key),
    source=ValueOrigin.CONSUMER_PARTNER,
)
WITH_A_PRODUCER = (
    Tactic(
        "skip-partners",
        "take a partner's seal without its block, unless the value needs it",
        lambda s: selfish_consumers.SkipPartners(s.machine, s.key, s.partners),
    ),
    Tactic(
        "borrow-receipt",
        "take a partner's seal and the receipt key, and never decode",
        lambda s: selfish_consumers.BorrowReceipt(s.machine, s.key, s.partners, s.value),
    ),
)

NAMES = tuple(
    dict.fromkeys(
        tactic.name
        for tactic in (
            *OF_PRODUCERS,
            *OF_CONSUMERS,
            BLOCK_ON_DEMAND,
            *WITH_BUSY,
            SHARE_COMPUTATION,
            BORROW_VALUE,
            *WITH_A_PRODUCER,
        )
    )
)
