"""Messages that faulty nodes can make, pooling their keys and all that they have heard."""

from collections.abc import Collection
from dataclasses import replace
from random import Random

from nbart.model import messages as m
from nbart.model import statements
from nbart.model.certificate import Certificate, Outcome, Pair
from nbart.model.manifest import Manifest, receipt_signer
from nbart.model.names import Party, Role
from nbart.model.terms import Roster
from nbart.protocol.evidence import Evidence
from nbart.sim.faults.consumers import signed
from nbart.sim.members import key_of, roster_of
from nbart.sim.world import World
from nbart.sim.world.disk import encoded
from nbart.store.chain import EMPTY


class FalseMessages:
    def __init__(self, world: World, faulty: Collection[Party], rng: Random) -> None:
        self.heard: list[m.Message] = []  # all that a faulty node has sent or received
        roster = self._roster = world.roster
        self._value, self._chunk_bytes, self._rng = world.value, world.chunk_bytes, rng
        self._accomplices = [party.node for party in faulty if party.role is Role.PRODUCER]
        # An earlier transfer among the same nodes: they hold whatever anyone signed in it.
        shared_nodes = len(roster.producers.keys() & roster.consumers.keys())
        self.earlier = roster_of(roster.shape, "earlier", shared_nodes)

    def replayed(self, liar: Party) -> m.Message:
        return self._rng.choice(self.heard) if self.heard else m.Hello()

    def from_earlier_transfer(self, liar: Party) -> m.Message:
        if liar.role is Role.PRODUCER:
            summary = self._earlier_summary(liar.node)
            return self._rng.choice((summary, _verdict(self.earlier, self.earlier.observer.node)))
        if self._rng.random() < 0.2:
            return _alarm(self.earlier, liar.node)
        summaries = {p: self._earlier_summary(p).signature for p in self.earlier.producers}
        manifest, _ = encoded(self.earlier, self._value)
        report = m.Report(liar.node, manifest, b"", summaries, {}, {}, ())
        return signed(report, self._rng.choice((self.earlier, self._roster)), key_of(liar.node))

    def nonsense(self, liar: Party) -> m.Message:
        """Anything that the decoder would let through."""
        rng, roster = self._rng, self._roster
        number, other = (rng.choice((0, 0, 1, 1, 2, 3, 19, 2**32 - 1)) for _ in range(2))
        match rng.randrange(9):
            case 0:
                return m.Pull(number, other, rewind=rng.random() < 0.5)
            case 1 | 2:
                full = self._chunk_bytes
                length = rng.choice((full, full, rng.randrange(2 * full)))
                return m.Chunk(number, rng.randbytes(64), rng.randbytes(length))
            case 3:
                digest = getattr(self.replayed(liar), "digest", bytes(32))
                return m.Ack(digest, rng.randbytes(rng.choice((0, 7, 64))))
            case 4:
                manifest = self._invented_manifest(rng.randrange(3))
                misshapen = replace(manifest, block_hashes=manifest.block_hashes[1:])
                huge = replace(manifest, value_bytes=2**49)
                return _summary(roster, liar.node, rng.choice((manifest, misshapen, huge)))
            case 5:
                return _verdict(roster, liar.node)
            case 6:
                return m.Mismatch(self.earlier.outline, wants_answer=rng.random() < 0.5)
            case 7:
                summary = _summary(roster, liar.node, encoded(roster, self._value)[0])
                chunk = m.Chunk(number, rng.randbytes(64), rng.randbytes(self._chunk_bytes))
                return m.Offer(summary.manifest, summary.signature, chunk)
        return rng.choice((m.Sent(number), m.Hello(), self._false_size(liar), m.Waiting()))

    def _false_size(self, liar: Party) -> m.Fetching:
        """A size that would hold other transfers open for years, under the liar's signatures."""
        roster = self._roster
        huge = replace(encoded(roster, self._value)[0], value_bytes=2**40)
        signature = _summary(roster, liar.node, huge).signature
        signers = list(roster.producers)[: roster.shape.faulty_producers + 1]
        return m.Fetching(huge, dict.fromkeys(signers, signature))

    def false_report(self, liar: Party) -> m.Message:
        """What a consumer can tell the observer, to gain or to harm."""
        rng, roster = self._rng, self._roster
        report, victim = self._best_report(liar.node), rng.choice(list(roster.producers))
        match rng.randrange(8):
            case 0:
                return _alarm(roster, liar.node)
            case 1:
                report = self._invented_report(liar.node)
            case 2:
                report = replace(report, bad_blocks=tuple(roster.producers))
            case 3:
                said = self._earlier_summary(victim)
                report = replace(report, dissents={victim: m.Dissent(said.digest, said.signature)})
            case 4:
                digest, signatures = report.manifest.digest, self._summaries_heard(report.manifest)
                dissents = {p: m.Dissent(digest, signatures[p]) for p in signatures}
                report = replace(report, dissents=dissents)
            case 5:
                report = replace(report, summaries=self._summaries_heard(report.manifest), seals={})
            case 6:
                report = replace(report, consumer=rng.choice(list(roster.consumers)))
            case 7:
                theirs = [said for said in self.heard if isinstance(said, m.Report)] or [report]
                lender = rng.choice(theirs)
                if rng.random() < 0.5:
                    report = replace(report, receipt=lender.receipt)
                else:
                    report = replace(report, seals=lender.seals)
        return signed(report, roster, key_of(liar.node))

    def _best_report(self, consumer: str) -> m.Report:
        for said in reversed(self.heard):
            if isinstance(said, m.Report) and said.consumer == consumer:
                return said
        manifest, _ = encoded(self._roster, self._value)
        return m.Report(consumer, manifest, b"", self._summaries_heard(manifest), {}, {}, ())

    def _summaries_heard(self, manifest: Manifest) -> dict[str, bytes]:
        heard = {said.signature for said in self.heard if isinstance(said, m.Summary)}
        signatures = {
            p: _summary(self._roster, p, manifest).signature for p in self._roster.producers
        }
        return {p: signature for p, signature in signatures.items() if signature in heard}

    def _invented_manifest(self, variant: int) -> Manifest:
        shape = self._roster.shape
        return Manifest.of(len(self._value), [bytes([variant])] * shape.producers, shape.blocks)

    def _invented_report(self, consumer: str) -> m.Report:
        """Flawless, but that only the faulty producers have signed its manifest."""
        roster, manifest = self._roster, self._invented_manifest(0)
        signer = receipt_signer([bytes([0])] * roster.shape.blocks)
        receipt = signer.sign(statements.receipt(roster, manifest.digest, consumer))
        summaries = {p: _summary(roster, p, manifest).signature for p in self._accomplices}
        return m.Report(consumer, manifest, receipt, summaries, {}, {}, ())

    def _earlier_summary(self, producer: str) -> m.Summary:
        return _summary(self.earlier, producer, encoded(self.earlier, self._value)[0])


def _summary(roster: Roster, producer: str, manifest: Manifest) -> m.Summary:
    return m.Summary(manifest, key_of(producer).sign(statements.summary(roster, manifest.digest)))


def _alarm(roster: Roster, consumer: str) -> m.Alarm:
    return m.Alarm(consumer, key_of(consumer).sign(statements.alarm(roster, consumer)))


def _verdict(roster: Roster, signer: str) -> Certificate:
    everyone = Pair(tuple(roster.producers), tuple(roster.consumers))
    verdict = Evidence(roster).certificate((everyone,), Outcome.COMPLETE, EMPTY)
    return replace(verdict, signature=key_of(signer).sign(verdict.digest))
