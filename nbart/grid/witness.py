"""The driver's node, whose observers tell the job what evidence they still lack."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from nbart.crypto.keys import SecretKey
from nbart.model.certificate import Certificate
from nbart.model.messages import Busy
from nbart.model.names import Role
from nbart.model.terms import Roster, Terms
from nbart.node.handle import Handle
from nbart.node.node import Node
from nbart.protocol.effects import Effect, Log
from nbart.protocol.events import Event, Received
from nbart.protocol.machine import Machine
from nbart.protocol.observer import Observer


@dataclass(frozen=True)
class Sighting:
    """One transfer, as its observer sees it."""

    transfer: str
    certificate: Certificate | None
    # Each (producer, consumer) that has yet to be vouched for, unless it is known not to be.
    owed: frozenset[tuple[str, str]]
    value_bytes: int
    news: bool  # or else only a consumer's word that it is busy


class _Witness(Observer):
    """It has no grace period: a job closes its transfers itself."""

    def __init__(self, roster: Roster, key: SecretKey, tell: Callable[[Sighting], None]) -> None:
        super().__init__(roster, key, math.inf)
        self._tell = tell

    def handle(self, event: Event, now: float) -> list[Effect]:
        effects = super().handle(event, now)
        news = any(isinstance(effect, Log) for effect in effects)
        if news or (isinstance(event, Received) and isinstance(event.message, Busy)):
            manifest = self.evidence.manifest
            size = manifest.value_bytes if manifest else 0
            self._tell(Sighting(self.roster.transfer, self.certificate, self._owed(), size, news))
        return effects

    def _owed(self) -> frozenset[tuple[str, str]]:
        evidence = self.evidence
        return frozenset(
            (producer, consumer)
            for producer in self.roster.producers.keys() - evidence.dissenters
            for consumer in self.roster.consumers.keys() - evidence.rejected.keys()
            if producer not in evidence.vouches.get(consumer, ())
            and producer not in evidence.bad_blocks.get(consumer, ())
        )


class DriverNode(Node):
    def __init__(self, name: str, **options: Any) -> None:
        self._tell: dict[str, Callable[[Sighting], None]] = {}
        super().__init__(name, **options)

    def watch(self, terms: Terms, tell: Callable[[Sighting], None]) -> Handle[Certificate]:
        """Observe. `tell` is called on the node's thread."""
        self._tell[terms.name] = tell
        return self.observe(terms)

    def _driven(self, machine: Machine) -> Machine:
        if machine.role is not Role.OBSERVER:
            return machine
        return _Witness(machine.roster, self._key, self._tell.pop(machine.roster.transfer))
