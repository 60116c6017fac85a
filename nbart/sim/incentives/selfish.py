"""Honest machines, wrapped so that they spare themselves some of the work."""

import math
from collections.abc import Iterable
from dataclasses import replace

from nbart.crypto.keys import SecretKey
from nbart.model import statements
from nbart.model.certificate import Certificate
from nbart.model.manifest import block_hasher, receipt_signer
from nbart.model.messages import Chunk, Hello, Message, Pull, Report, Summary
from nbart.protocol.effects import Effect, Encode, ReadChunk, Rebuild, Send, Stop
from nbart.protocol.events import Encoded, Event, Received
from nbart.protocol.machine import Machine
from nbart.sim.deviant import Deviant
from nbart.sim.disk import encoded
from nbart.sim.faulty_consumers import Misreport
from nbart.sim.faulty_producers import CorruptBlock
from nbart.sim.incentives.symmetry import Nodes, without
from nbart.sim.incentives.timing import BRIEF_S
from nbart.sim.members import key_of


class StayOut(Deviant):
    def handle(self, event: Event, now: float) -> list[Effect]:
        return [Stop()]


class QuitOnNews(Deviant):
    def handle(self, event: Event, now: float) -> list[Effect]:
        match event:
            case Received(self.roster.observer, _, message) if self._is_news(message):
                return [Stop()]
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


class OmitProducers(Misreport):
    def __init__(self, machine: Machine, key: SecretKey, producers: Nodes) -> None:
        super().__init__(machine, key)
        self._omitted = producers

    def _tell(self, truth: Report) -> Report | None:
        summaries = {p: s for p, s in truth.summaries.items() if p not in self._omitted}
        seals = {p: s for p, s in truth.seals.items() if p not in self._omitted}
        return super()._tell(replace(truth, summaries=summaries, seals=seals))


class FirstReportOnly(Deviant):
    def __init__(self, machine: Machine, key: SecretKey) -> None:
        super().__init__(machine, key)
        self._first: Report | None = None

    def _act(self, effect: Effect) -> Iterable[Effect]:
        if isinstance(effect, Send) and isinstance(effect.message, Report):
            self._first = self._first or effect.message
            return (effect,) if effect.message is self._first else ()
        return (effect,)


class _Frugal(Misreport):
    """Keeps some pulls back until that time, or only briefly if the value needs them."""

    def __init__(self, machine: Machine, key: SecretKey, until_s: float = math.inf) -> None:
        super().__init__(machine, key)
        self._until_s = until_s
        self._held: list[Effect] = []
        self._frugal = True
        self._cheap_seals: dict[str, bytes] = {}  # got without the whole block

    def _pull(self, send: Send) -> Iterable[Effect]:
        self._held.append(send)
        return ()

    def _act(self, effect: Effect) -> Iterable[Effect]:
        if self._frugal and isinstance(effect, Send) and isinstance(effect.message, Pull):
            return self._pull(effect)
        return super()._act(effect)

    def _tell(self, truth: Report) -> Report | None:
        return super()._tell(replace(truth, seals=self._cheap_seals | truth.seals))

    @property
    def _relents_at(self) -> float:
        return self._until_s if self._receipt else BRIEF_S

    def _add(self) -> Iterable[Effect]:
        reports = super()._add()
        if self._frugal and self._now >= self._relents_at:
            self._frugal = False
            return (*reports, *self._held)
        if self._frugal:
            self._wake = min(self._wake, self._relents_at)
        return reports


class SkipSurplus(_Frugal):
    """Takes B blocks, and of each other only the first chunk, in case the seal is in it."""

    def __init__(self, machine: Machine, key: SecretKey, until_s: float = math.inf) -> None:
        super().__init__(machine, key, until_s)
        self._asked: list[str] = []

    def _pull(self, send: Send) -> Iterable[Effect]:
        first = send.to.node not in self._asked
        if first:
            self._asked.append(send.to.node)
        if send.to.node in self._asked[: self.roster.shape.blocks]:
            return (send,)
        self._held.append(send)
        return (Send(send.to, Pull(0, 1)),) if first else ()

    def _hear(self, event: Event) -> Event:
        match event:
            case Received(sender, _, Chunk(number=0, share=share)) if self._manifest:
                statement = statements.seal(self.roster, self._manifest.digest, self.node)
                if self.roster.keys[sender.node].verify(statement, share):
                    self._cheap_seals[sender.node], self._has_news = share, True
        return super()._hear(event)


class SkipPartners(_Frugal):
    """Its partners hand it their seals, and send their blocks only if the value needs them."""

    def __init__(self, machine: Machine, key: SecretKey, partners: Nodes) -> None:
        super().__init__(machine, key)
        self._partners = partners

    def _pull(self, send: Send) -> Iterable[Effect]:
        if send.to.node not in self._partners or self._manifest is None:
            return (send,)
        statement = statements.seal(self.roster, self._manifest.digest, self.node)
        self._cheap_seals[send.to.node] = key_of(send.to.node).sign(statement)
        return super()._pull(send)


class BorrowReceipt(SkipPartners):
    """A partner that holds the value hands it the receipt key too, so it never decodes."""

    def __init__(self, machine: Machine, key: SecretKey, partners: Nodes, value: bytes) -> None:
        super().__init__(machine, key, partners)
        roster = self.roster
        data = encoded(roster, value)[1][: roster.shape.blocks]
        self._signer = receipt_signer(
            [block_hasher(roster.digest, i).update(block).digest() for i, block in enumerate(data)]
        )

    @property
    def _relents_at(self) -> float:
        return math.inf

    def _act(self, effect: Effect) -> Iterable[Effect]:
        return () if isinstance(effect, Rebuild) else super()._act(effect)

    def _tell(self, truth: Report) -> Report | None:
        statement = statements.receipt(self.roster, truth.manifest.digest, self.node)
        return super()._tell(replace(truth, receipt=self._signer.sign(statement)))
