"""What a faulty producer does."""

import math
from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import replace

from nbart.crypto.hashes import tagged_hash
from nbart.crypto.keys import SecretKey
from nbart.model import statements
from nbart.model.layout import Layout
from nbart.model.manifest import Manifest
from nbart.model.messages import Ack, Chunk, Offer, Pull, Sent, Summary
from nbart.model.names import Party, Role
from nbart.model.records import Produced, Record
from nbart.protocol.effects import Effect, Send
from nbart.protocol.events import Encoded, Event, Received, Tick
from nbart.protocol.machine import Machine
from nbart.sim.faults.deviant import Deviant


def other_manifest(manifest: Manifest) -> Manifest:
    """A function of the true manifest alone, so that liars agree without talking."""
    hashes = tuple(tagged_hash("wrong-value", block_hash) for block_hash in manifest.block_hashes)
    return replace(manifest, block_hashes=hashes)


class WaitsForPulls(Deviant):
    """Lets no block ride along with its summary."""

    def _hear(self, event: Event) -> Event:
        return Encoded(event.manifest) if isinstance(event, Encoded) else event


class CrashInBlock(WaitsForPulls):
    """Dies halfway through its block, and at the latest in place of the last chunk."""

    def __init__(self, machine: Machine, key: SecretKey) -> None:
        super().__init__(machine, key)
        self._block_bytes = 0
        self._sent_bytes: Counter[Party] = Counter()

    def _learn(self, record: Record) -> None:
        if isinstance(record, Produced):
            value_bytes = record.summary.manifest.value_bytes
            self._block_bytes = Layout(value_bytes, self.roster.shape.blocks).block_bytes

    def _act(self, effect: Effect) -> Iterable[Effect]:
        if isinstance(effect, Send) and isinstance(effect.message, Chunk):
            before = self._sent_bytes[effect.to]
            after = self._sent_bytes[effect.to] = before + len(effect.message.payload)
            if max(2 * before, after) >= self._block_bytes:
                return (self._crash(),)
        return (effect,)


class WrongValue(Deviant):
    def _hear(self, event: Event) -> Event:
        return Encoded(other_manifest(event.manifest)) if isinstance(event, Encoded) else event


class CorruptBlock(Deviant):
    def _act(self, effect: Effect) -> Iterable[Effect]:
        match effect:
            case Send(to, Chunk(number=0) as chunk):
                return (Send(to, _corrupted(chunk)),)
            case Send(to, Offer() as offer):
                return (Send(to, replace(offer, chunk=_corrupted(offer.chunk))),)
        return (effect,)


def _corrupted(chunk: Chunk) -> Chunk:
    payload = bytearray(chunk.payload)
    payload[0] ^= 0xFF
    return replace(chunk, payload=bytes(payload))


class Equivocate(Deviant):
    """Every second consumer, from the first, gets a summary of another manifest."""

    def __init__(self, machine: Machine, key: SecretKey) -> None:
        super().__init__(machine, key)
        self._true_digest = b""
        self._lie: Summary | None = None

    def _learn(self, record: Record) -> None:
        if isinstance(record, Produced):
            self._true_digest = record.summary.digest
            other = other_manifest(record.summary.manifest)
            signature = self._key.sign(statements.summary(self.roster, other.digest))
            self._lie = Summary(other, signature)

    def _hear(self, event: Event) -> Event:
        match event:
            case Received(message=Ack(digest)) if self._lie and digest == self._lie.digest:
                return replace(event, message=Ack(self._true_digest))
        return event

    def _act(self, effect: Effect) -> Iterable[Effect]:
        match effect:
            case Send(to, Summary()) if self._lie and self.roster.consumers[to.node] % 2 == 0:
                return (Send(to, self._lie),)
        return (effect,)


class SkipBlock(WaitsForPulls):
    def _hear(self, event: Event) -> Event:
        pulled = isinstance(event, Received) and isinstance(event.message, Pull)
        return Tick() if pulled else super()._hear(event)


class Drip(WaitsForPulls):
    """From chunk `start` on, each consumer gets one chunk every `gap_s`."""

    def __init__(self, machine: Machine, key: SecretKey, start: int, gap_s: float) -> None:
        super().__init__(machine, key)
        self._start, self._gap_s = start, gap_s
        self._held: dict[Party, deque[Send]] = {}

    def _act(self, effect: Effect) -> Iterable[Effect]:
        match effect:
            case Send(to, Chunk(number)) if number >= self._start:
                self._held.setdefault(to, deque()).append(effect)
                self._wake = min(self._wake, self._now + self._gap_s)
                return ()
            case Send(to, Sent()) if self._held.get(to):  # it would pass for a loss
                return ()
        return (effect,)

    def _add(self) -> Iterable[Effect]:
        if self._now < self._wake:
            return ()
        drops = [held.popleft() for held in self._held.values() if held]
        self._wake = self._now + self._gap_s if any(self._held.values()) else math.inf
        return drops


class Snub(Deviant):
    def __init__(self, machine: Machine, key: SecretKey, consumer: str) -> None:
        super().__init__(machine, key)
        self._snubbed = Party(Role.CONSUMER, consumer)

    def _act(self, effect: Effect) -> Iterable[Effect]:
        return () if isinstance(effect, Send) and effect.to == self._snubbed else (effect,)
