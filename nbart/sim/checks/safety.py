"""Safety: what must hold after every step, judged by what really happened."""

from collections import defaultdict
from collections.abc import Collection, Iterable

from nbart.errors import CheckFailed
from nbart.model import records as r
from nbart.model.certificate import Certificate, check_certificate
from nbart.model.layout import Layout
from nbart.model.messages import Ack, Report, Summary
from nbart.model.names import Party, Role
from nbart.protocol.effects import Announce, Effect, EndRole, Fail, Log, Send
from nbart.protocol.events import Delivered, Event, Received, Started
from nbart.protocol.observer import Observer
from nbart.sim.world import Watcher, World, chunk_in
from nbart.sim.world.host import Host


class Violation(Exception):
    """A promise is broken. The text starts with its name."""


def require(holds: object, promise: str, how: str) -> None:
    if not holds:
        raise Violation(f"{promise}: {how}")


class Safety(Watcher):
    def __init__(self, world: World, faulty: Collection[Party]) -> None:
        self._world, self._faulty = world, faulty
        self._chunks = Layout(len(world.value), world.roster.shape.blocks, world.chunk_bytes).chunks
        self._arrived: defaultdict[tuple[str, str], set[int]] = defaultdict(set)
        self._certified: set[Party] = set()
        self._closing: Certificate | None = None
        self._acknowledged: dict[str, Report] = {}
        self._acks_to_trust: set[bytes] = set()  # the observer's, from the log that it has now
        self._observers_log = world.observer.journal

    def event(self, host: Host, event: Event) -> None:
        if isinstance(event, Received):
            if chunk := chunk_in(event.message):
                self._arrived[event.sender.node, host.party.node].add(chunk.number)
        elif isinstance(event, Delivered) and host.party not in self._faulty:
            self._check_delivery(host)
        elif isinstance(event, Started) and isinstance(host.machine, Observer):
            if host.journal is not self._observers_log:  # it has lost its state
                self._observers_log, self._certified = host.journal, set()
                self._acknowledged.clear()
                self._acks_to_trust.clear()
            for consumer, report in self._acknowledged.items():
                held = host.machine.evidence.holds(report)
                require(held, "Durability", f"a crash lost {consumer}'s acknowledged report")

    def effect(self, host: Host, effect: Effect) -> None:
        if host.party in self._faulty:
            return
        if isinstance(effect, Send):
            self._check_message(host, effect)
        elif isinstance(effect, Log):
            self._check_record(host, effect.record)
        elif isinstance(effect, Announce):
            self._check_certificate(effect.certificate)
        elif isinstance(effect, Fail | EndRole):
            require(not effect.error, "Honest nodes go on", f"{host.party.node}: {effect.error}")

    def _check_delivery(self, host: Host) -> None:
        node, values = host.party.node, host.disk.delivered
        require(len(values) < 2, "NBART 2 (Integrity)", f"{node} consumed twice")
        require(values, "NBART 4 (Eventual Consumption)", f"{node} lost the value on its way out")
        for other in self._world.hosts.values():
            if other.party not in self._faulty and other.disk.delivered not in ([], values):
                raise Violation(f"NBART 3 (Agreement): {node} and {other.party.node} differ")
        require(values == [self._world.value], "NBART 1 (Validity)", f"{node} has a wrong value")

    def _check_message(self, host: Host, send: Send) -> None:
        message, node = send.message, host.party.node
        if isinstance(message, Certificate):
            require(message.closed, "Secret verdict", f"{send.to.node} is told it before the close")
            self._check_certificate(message)
        elif isinstance(message, Summary | Report):
            require(send.to.role is not Role.PRODUCER, "Secret manifest", f"{node} gives it away")
        elif isinstance(message, Ack) and host is self._world.observer:
            self._acks_to_trust.add(message.digest)
        elif isinstance(message, Ack) and send.to.role is Role.PRODUCER:
            durable = host.journal.records[: host.journal.synced]
            votes = (v for v in durable if isinstance(v, r.SummaryReceived))
            kept = any(
                (v.producer, v.summary.digest) == (send.to.node, message.digest) for v in votes
            )
            require(kept, "Durability", f"{node} acknowledges a summary that is not on its disk")

    def _check_record(self, host: Host, record: r.Record) -> None:
        node = host.party.node
        if isinstance(record, r.BlockRejected):
            honest = Party(Role.PRODUCER, record.producer) not in self._faulty
            require(not honest, "No false blame", f"{node} blames honest {record.producer}")
        elif isinstance(record, r.ReportAcknowledged):
            if record.report.digest in self._acks_to_trust:
                self._acknowledged[node] = record.report
        elif isinstance(record, r.ReportReceived | r.ReportRejected):
            assert isinstance(host.machine, Observer)
            self._check_evidence(host.machine, record.report.consumer)

    def _check_evidence(self, observer: Observer, consumer: str) -> None:
        evidence, party = observer.evidence, Party(Role.CONSUMER, consumer)
        self._check_proven(Role.PRODUCER, sorted(evidence.dissenters))
        self._check_proven(Role.CONSUMER, evidence.rejected)
        if consumer not in evidence.vouches:
            return
        how = f"{consumer}'s report counts, without the value"
        require(consumed(self._world.hosts[party]), "No unearned reward", how)
        for producer in self._world.roster.prodset(consumer):
            # A node with both roles holds the key, and can seal its own block unsent.
            if producer in evidence.vouches[consumer] and producer != consumer:
                whole = self._arrived[producer, consumer].issuperset(range(self._chunks))
                how = f"{consumer} vouches for {producer}, whose whole block it never got"
                require(whole, "No unearned reward", how)

    def _check_certificate(self, certificate: Certificate) -> None:
        if certificate is self._closing:
            return
        require(self._closing in (None, certificate), "Closing", "a second verdict follows it")
        try:
            check_certificate(certificate, self._world.roster)
        except CheckFailed as error:
            raise Violation(f"Genuine certificates: {error}") from None
        now = certified(certificate)
        require(now >= self._certified, "Evidence only grows", "a member lost its certification")
        self._certified, self._closing = now, certificate if certificate.closed else None
        for role, withheld in (
            (Role.PRODUCER, certificate.withheld_producers),
            (Role.CONSUMER, certificate.withheld_consumers),
        ):
            self._check_proven(role, (n for n, why in withheld.items() if why.blame == "proven"))

    def _check_proven(self, role: Role, nodes: Iterable[str]) -> None:
        for node in nodes:
            faulty = Party(role, node) in self._faulty
            require(faulty, "No false blame", f"honest {role} {node} is shown as proven faulty")


def consumed(host: Host) -> bool:
    return any(isinstance(record, r.ValueCommitted) for record in host.journal.records)


def certified(certificate: Certificate | None) -> set[Party]:
    if certificate is None:
        return set()
    return {
        *(Party(Role.PRODUCER, p) for p in certificate.certified_producers),
        *(Party(Role.CONSUMER, c) for c in certificate.certified_consumers),
    }
