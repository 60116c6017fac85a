"""Honest consumers, wrapped to pull less or to report less."""

import math
from collections.abc import Collection, Iterable
from dataclasses import replace

from nbart.crypto.keys import SecretKey
from nbart.model import statements
from nbart.model.manifest import block_hasher, receipt_signer
from nbart.model.messages import Busy, Chunk, Pull, Report
from nbart.protocol.effects import Effect, Rebuild, Send
from nbart.protocol.events import Event, Received
from nbart.protocol.machine import Machine
from nbart.sim.faults.consumers import Misreport
from nbart.sim.faults.deviant import Deviant
from nbart.sim.incentives.symmetry import Nodes, without
from nbart.sim.incentives.timing import BRIEF_S
from nbart.sim.members import key_of
from nbart.sim.world.disk import encoded


def _only(report: Report, producers: Collection[str]) -> Report:
    summaries = {p: s for p, s in report.summaries.items() if p in producers}
    seals = {p: s for p, s in report.seals.items() if p in producers}
    return replace(report, summaries=summaries, seals=seals)


class OmitProducers(Misreport):
    def __init__(self, machine: Machine, key: SecretKey, producers: Nodes) -> None:
        super().__init__(machine, key)
        self._omitted = producers

    def _tell(self, truth: Report) -> Report | None:
        return super()._tell(_only(truth, without(self.roster.producers, self._omitted)))


class LeastReport(Misreport):
    """Waits briefly, then vouches for just N_P − F_P producers: the same ones as its partners."""

    def __init__(self, machine: Machine, key: SecretKey, shared: dict[str, Nodes]) -> None:
        super().__init__(machine, key)
        self._shared = shared  # by partner, whom it could vouch for, the earliest first
        self._waiting = True

    def _tell(self, truth: Report) -> Report | None:
        if self._waiting:
            prodset = self.roster.prodset(self.node)
            self._shared[self.node] = (*without(truth.summaries, prodset), *truth.seals)
            return None
        first, *others = self._shared.values() or [()]
        common = [p for p in first if all(p in vouchable for vouchable in others)]
        enough = common[: self.roster.shape.producers - self.roster.shape.faulty_producers]
        return super()._tell(_only(truth, enough))

    def _add(self) -> Iterable[Effect]:
        if self._waiting and self._now >= BRIEF_S:
            self._waiting, self._has_news = False, True
        reports = super()._add()
        if self._waiting:
            self._wake = BRIEF_S
        return reports


class FirstReportOnly(Deviant):
    def __init__(self, machine: Machine, key: SecretKey) -> None:
        super().__init__(machine, key)
        self._first: Report | None = None

    def _act(self, effect: Effect) -> Iterable[Effect]:
        if isinstance(effect, Send) and isinstance(effect.message, Report):
            self._first = self._first or effect.message
            return (effect,) if effect.message is self._first else ()
        return (effect,)


class StayBusy(Deviant):
    """Asks for more time after each report, so that the observer never sees it done."""

    def _act(self, effect: Effect) -> Iterable[Effect]:
        if isinstance(effect, Send) and isinstance(effect.message, Report):
            return (effect, Send(effect.to, Busy()))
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
