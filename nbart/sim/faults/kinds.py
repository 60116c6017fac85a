"""The kinds of fault that `nbart demo --fault` and the simulator know."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from nbart.crypto.keys import SecretKey
from nbart.errors import UsageError
from nbart.model.messages import Pull, Report, Summary
from nbart.model.names import Role, listed
from nbart.model.terms import Roster
from nbart.protocol.machine import Machine
from nbart.sim.faults.consumers import CrashInDownload, Forge, FreeRide, Omit
from nbart.sim.faults.deviant import Deviant, Silent, Slow
from nbart.sim.faults.producers import (
    CorruptBlock,
    CrashInBlock,
    Equivocate,
    SkipBlock,
    Snub,
    WrongValue,
)

SLOW_S = 1.5

KINDS: dict[Role, dict[str, Callable[..., Deviant]]] = {
    Role.PRODUCER: {
        "silent": Silent,
        "crash": CrashInBlock,
        "slow": partial(Slow, kinds=(Summary,), delay_s=SLOW_S),
        "wrong-value": WrongValue,
        "corrupt-block": CorruptBlock,
        "equivocate": Equivocate,
        "skip-block": SkipBlock,
        "snub": Snub,
    },
    Role.CONSUMER: {
        "silent": Silent,
        "crash": CrashInDownload,
        "slow": partial(Slow, kinds=(Pull, Report), delay_s=SLOW_S),
        "free-ride": FreeRide,
        "omit": Omit,
        "forge": Forge,
    },
}
TARGETS = {"snub": Role.CONSUMER, "omit": Role.PRODUCER, "forge": Role.PRODUCER}


@dataclass(frozen=True)
class Fault:
    kind: str
    target: str | None = None  # the node that it is aimed at, for the kinds that take one

    @classmethod
    def parse(cls, text: str, role: Role, roster: Roster) -> "Fault":
        """Read KIND or KIND:NODE, as a fault of a node in this role."""
        if role not in KINDS:
            raise UsageError("the observer is trusted. Give the fault to a producer or a consumer.")
        kind, colon, target = text.partition(":")
        if kind not in KINDS[role] or bool(colon) != (kind in TARGETS):
            forms = [f"{k}:{TARGETS[k].upper()}" if k in TARGETS else k for k in KINDS[role]]
            raise UsageError(
                f"{text!r:.80} is not a fault that a {role} can have. "
                f"The kinds are {listed(forms, most=len(forms))}."
            )
        if not colon:
            return cls(kind)
        if target not in (names := targets(kind, roster)):
            raise UsageError(
                f"{kind} is aimed at a {TARGETS[kind]}, and {target!r:.80} is not one. "
                f"The {TARGETS[kind]}s are {listed(names)}."
            )
        return cls(kind, target)

    def __str__(self) -> str:
        return f"{self.kind}:{self.target}" if self.target else self.kind


def targets(kind: str, roster: Roster) -> list[str]:
    """The nodes that a fault of this kind can be aimed at."""
    return [party.node for party in roster.parties if party.role is TARGETS.get(kind)]


def misbehave(machine: Machine, key: SecretKey, fault: Fault) -> Machine:
    """The machine with this fault. `key` is its node's, with which it signs its lies."""
    aim = (fault.target,) if fault.target else ()
    return KINDS[machine.role][fault.kind](machine, key, *aim).as_machine()
