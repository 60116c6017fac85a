"""Honest machines, wrapped to spare themselves work: the ways of either role, and of producers."""

import math
from collections.abc import Iterable

from nbart.crypto.keys import SecretKey
from nbart.model.certificate import Certificate
from nbart.model.messages import Chunk, Hello, Message, Offer, Report, Summary
from nbart.protocol.effects import Effect, Encode, EndRole, ReadChunk, Send
from nbart.protocol.events import Encoded, Event, Received
from nbart.protocol.machine import Machine
from nbart.sim.faults.deviant import Deviant
from nbart.sim.faults.producers import CorruptBlock
from nbart.sim.incentives.symmetry import Nodes, without
from nbart.sim.incentives.timing import BRIEF_S


class StayOut(Deviant):
    def handle(self, event: Event, now: float) -> list[Effect]:
        return [EndRole()]


class QuitOnNews(Deviant):
    def handle(self, event: Event, now: float) -> list[Effect]:
        match event:
            case Received(self.roster.observer, _, message) if self._is_news(message):
                return [EndRole()]
        return super().handle(event, now)

    def _is_news(self, message: Message) -> bool:
        return not isinstance(message, Hello)


class QuitWhenSafe(QuitOnNews):
    def _is_news(self, message: Message) -> bool:
        return isinstance(message, Certificate) and self.node in (
            message.certified_producers + message.certified_consumers
        )


class Withhold(Deviant):
    """Keeps messages of one kind from these peers, until that time."""

    def __init__(
        self, machine: Machine, key: SecretKey, peers: Nodes, kind: type, until_s: float = math.inf
    ) -> None:
        super().__init__(machine, key)
        self._peers, self._kind, self._wake = peers, kind, until_s
        self._held: list[Effect] = []

    def _act(self, effect: Effect) -> Iterable[Effect]:
        match effect:
            case Send(to, message) if to.node in self._peers and isinstance(message, self._kind):
                self._held.append(effect)
                return ()
            case Send(to, Offer() as offer) if to.node in self._peers and self._kind is Chunk:
                return (Send(to, Summary(offer.manifest, offer.signature)),)
        return (effect,)

    def _add(self) -> Iterable[Effect]:
        if self._now < self._wake:
            return ()
        self._peers, self._wake = (), math.inf
        return self._held


def stall(machine: Machine, key: SecretKey, consumers: Nodes, until_s: float) -> Deviant:
    """A producer keeps back what would earn these consumers' vouches: a block, or a summary."""
    summary_only = without(consumers, machine.roster.conset(machine.node))
    inner = Withhold(machine, key, consumers, Chunk, until_s)
    return Withhold(inner.as_machine(), key, summary_only, Summary, until_s)


class BadBlock(CorruptBlock):
    def __init__(self, machine: Machine, key: SecretKey, consumers: Nodes) -> None:
        super().__init__(machine, key)
        self._cheated = consumers

    def _act(self, effect: Effect) -> Iterable[Effect]:
        cheats = isinstance(effect, Send) and effect.to.node in self._cheated
        return super()._act(effect) if cheats else (effect,)


class CopyManifest(Deviant):
    """Computes nothing, so it has no block, and signs the first manifest that it is shown."""

    def _hear(self, event: Event) -> Event:
        match event:
            case Received(message=Report(manifest=manifest) | Summary(manifest=manifest)):
                return Encoded(manifest)
        return event

    def _act(self, effect: Effect) -> Iterable[Effect]:
        return () if isinstance(effect, Encode | ReadChunk) else (effect,)


class WaitForValue(Deviant):
    """Puts off its work briefly, by when a partner that consumes may have the value to give it."""

    def __init__(self, machine: Machine, key: SecretKey) -> None:
        super().__init__(machine, key)
        self._wake = BRIEF_S

    def _act(self, effect: Effect) -> Iterable[Effect]:
        return () if isinstance(effect, Encode) else (effect,)

    def _add(self) -> Iterable[Effect]:
        if self._now < self._wake:
            return ()
        self._wake = math.inf
        return (Encode(self.roster.producers[self.node]),)
