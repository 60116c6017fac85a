"""One machine on a bench: the test plays all its peers, and its jobs finish at once."""

from collections import deque
from dataclasses import replace

from nbart.model import statements
from nbart.model.layout import Layout
from nbart.model.manifest import block_hasher, receipt_signer
from nbart.model.messages import Ack, Alarm, Chunk, Pull, Report, Summary
from nbart.model.names import Party, Role
from nbart.model.shape import Shape
from nbart.protocol.consumer import Consumer
from nbart.protocol.effects import EndRole, Job, Judge, Log, Send
from nbart.protocol.events import Judged, Received, Started, Tick
from nbart.protocol.observer import Observer
from nbart.protocol.predicates import qualifying_pairs
from nbart.protocol.producer import Producer
from nbart.protocol.replay import Replay
from nbart.sim.faults.consumers import signed
from nbart.sim.members import key_of, roster_of
from nbart.sim.world.disk import Disk, encoded
from nbart.store.chain import EMPTY

CHUNK_BYTES = 8
VALUE = bytes(range(45))  # two blocks of three chunks, the last of them short
OTHER_VALUE = bytes(range(1, 46))
# c0 pulls from p0, p1 and p2; c1 from p3, p4 and p0; c2 from p1, p2 and p3.
SHAPE = Shape(producers=5, consumers=3, faulty_producers=1, faulty_consumers=1, blocks=2)
ROSTER = roster_of(SHAPE)
ANOTHER_TRANSFER = roster_of(SHAPE, "another")
PRODUCERS, CONSUMERS = tuple(ROSTER.producers), tuple(ROSTER.consumers)


def party(node):
    return Party({"p": Role.PRODUCER, "c": Role.CONSUMER, "o": Role.OBSERVER}[node[0]], node)


class Bench:
    def __init__(self, node, roster=ROSTER, value=VALUE, **options):
        self.node, self.roster, self.options = node, roster, {"gather_s": 0.0, **options}
        self.disk = Disk(roster, value, CHUNK_BYTES, offer_bytes=CHUNK_BYTES)
        self.now = 0.0
        self.log = []
        self.holding = ()  # the kinds of job that wait for `release`
        self.restart()

    def restart(self):
        key, role = key_of(self.node), party(self.node).role
        if role is Role.OBSERVER:
            self.machine = Observer(self.roster, key, **self.options)
        else:
            kind = Producer if role is Role.PRODUCER else Consumer
            self.machine = kind(
                self.roster, self.node, key, chunk_bytes=CHUNK_BYTES, **self.options
            )
        replay = Replay(self.machine)
        for record in self.log:
            replay.feed(record)
        self.log += replay.due
        self.effects, self.held = [], []
        self.handle(Started())

    def handle(self, event):
        events = deque([event])
        while events:
            for effect in self.machine.handle(events.popleft(), self.now):
                self.effects.append(effect)
                if isinstance(effect, Log):
                    self.log.append(effect.record)
                elif isinstance(effect, self.holding):
                    self.held.append(effect)
                elif isinstance(effect, Job):
                    events.append(self._run(effect))

    def _run(self, job):
        if isinstance(job, Judge):
            return Judged(qualifying_pairs(job.vouches, job.known), EMPTY)
        return self.disk.run(job)

    def release(self):
        held, self.held, self.holding = self.held, [], ()
        for job in held:
            self.handle(self._run(job))

    def hear(self, sender, *messages, terms=None):
        for message in messages:
            self.handle(Received(party(sender), (terms or self.roster).digest, message))

    def wait(self, seconds):
        end = self.now + seconds
        while self.machine.deadline <= end:
            self.now = max(self.now, self.machine.deadline)
            self.handle(Tick())
        self.now = end

    def sent(self, kind, to=None):
        sends = (send for send in self.did(Send) if to in (None, send.to.node))
        return [send.message for send in sends if isinstance(send.message, kind)]

    def did(self, kind):
        return [effect for effect in self.effects if isinstance(effect, kind)]

    def logged(self, kind):
        return [record for record in self.log if isinstance(record, kind)]

    @property
    def error(self):
        (stop,) = self.did(EndRole)
        return stop.error

    # For a consumer.

    def hear_summaries(self, *producers, value=VALUE):
        for producer in producers:
            self.hear(producer, summary(producer, value, self.roster))

    def hear_blocks(self, *producers, value=VALUE):
        for producer in producers:
            self.hear(producer, *chunks(producer, self.node, value, self.roster))

    def acknowledge(self):
        digest = self.sent(Report)[-1].digest
        signature = key_of("observer").sign(statements.acknowledgement(self.roster, digest))
        self.hear("observer", Ack(digest, signature))

    # For an observer.

    def hear_reports(self, *consumers, of=PRODUCERS):
        for consumer in consumers:
            self.hear(consumer, report(consumer, of))


def summary(producer, value=VALUE, roster=ROSTER):
    manifest, _ = encoded(roster, value)
    return Summary(manifest, key_of(producer).sign(statements.summary(roster, manifest.digest)))


def chunks(producer, consumer, value=VALUE, roster=ROSTER):
    """The producer's block, as a real producer serves it to this consumer."""
    bench = Bench(producer, roster, value)
    for number in range(Layout(len(value), roster.shape.blocks, CHUNK_BYTES).chunks):
        bench.hear(consumer, Pull(number, 1))
    return bench.sent(Chunk)


def corrupted(block):
    return [replace(block[0], payload=bytes(len(block[0].payload) * [0xFF])), *block[1:]]


def report(consumer, producers=PRODUCERS, value=VALUE, roster=ROSTER):
    """What an honest consumer reports once these producers have done their part."""
    manifest, blocks = encoded(roster, value)
    data = enumerate(blocks[: roster.shape.blocks])
    signer = receipt_signer([block_hasher(roster.digest, i).update(b).digest() for i, b in data])
    receipt = signer.sign(statements.receipt(roster, manifest.digest, consumer))
    seal, prodset = statements.seal(roster, manifest.digest, consumer), roster.prodset(consumer)
    summaries = {p: summary(p, value, roster).signature for p in producers if p not in prodset}
    seals = {p: key_of(p).sign(seal) for p in producers if p in prodset}
    unsigned = Report(consumer, manifest, receipt, summaries, seals, {}, ())
    return signed(unsigned, roster, key_of(consumer))


def altered(honest, **changes):
    return signed(replace(honest, **changes), ROSTER, key_of(honest.consumer))


def alarm(consumer, roster=ROSTER):
    return Alarm(consumer, key_of(consumer).sign(statements.alarm(roster, consumer)))


def closing_certificate(roster=ROSTER):
    observer = Bench("observer", roster)
    for consumer in roster.consumers:
        observer.hear(consumer, report(consumer, roster.producers, roster=roster))
    return observer.machine.certificate
