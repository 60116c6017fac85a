"""Sizing a cluster, and predicting the traffic of a transfer in which nobody is faulty."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from nbart.crypto.hashes import DIGEST_BYTES
from nbart.crypto.signatures import SIGNATURE_BYTES, VERIFY_KEY_BYTES
from nbart.errors import UsageError
from nbart.model import messages as m
from nbart.model.certificate import Certificate, LogHead, Outcome, Pair
from nbart.model.layout import Layout
from nbart.model.limits import MAX_CREDIT_CHUNKS, MAX_OFFER_BYTES, MAX_VALUE_BYTES
from nbart.model.manifest import CODEC, Manifest
from nbart.model.names import Role
from nbart.model.shape import Shape
from nbart.model.terms import Outline
from nbart.wire.packets import encode

__all__ = ["Plan", "Traffic", "plan"]

_TRANSFER = "transfer"
_DIGEST, _SIGNATURE = bytes(DIGEST_BYTES), bytes(SIGNATURE_BYTES)


@dataclass(frozen=True)
class Traffic:
    """Encoded messages and payload, without what TCP and CURVE add."""

    upload_bytes: dict[str, int]  # by node
    download_bytes: dict[str, int]
    messages: int
    seconds: float  # that the busiest link needs; latency, coding and disks come on top

    @property
    def total_bytes(self) -> int:
        return sum(self.upload_bytes.values())


@dataclass(frozen=True)
class Plan:
    terms: dict[str, Any]  # the cluster file's [terms]
    traffic: Traffic
    full_copies: Traffic  # if each consumer got the whole value from F_P + 1 producers instead


def plan(
    value_bytes: int,
    *,
    upload_bytes_per_s: float,
    download_bytes_per_s: float,
    faulty_producers: int = 1,
    faulty_consumers: int = 1,
    coalition_producers: int = 0,
    coalition_consumers: int = 0,
    producers: int | None = None,
    consumers: int | None = None,
) -> Plan:
    """The smallest cluster that withstands these faults and this coalition, with its quickest B.

    Every node has the same two link speeds. `producers` and `consumers` ask for a larger cluster.
    """
    if type(value_bytes) is not int or not 0 <= value_bytes <= MAX_VALUE_BYTES:
        raise UsageError(f"the size must be from 0 to {MAX_VALUE_BYTES} bytes, and whole.")
    rates = upload_bytes_per_s, download_bytes_per_s
    for way, rate in zip(("upload", "download"), rates, strict=True):
        if not isinstance(rate, int | float) or not 0 < rate < math.inf:
            raise UsageError(f"the {way} speed must be finite and above 0. It is {rate!r}.")
    bounds = {
        "faulty_producers": faulty_producers,
        "faulty_consumers": faulty_consumers,
        "coalition_producers": coalition_producers,
        "coalition_consumers": coalition_consumers,
    }
    for name, bound in bounds.items():
        if type(bound) is not int or bound < 0:
            raise UsageError(f"{name} must be a whole number, 0 or more. It is {bound!r}.")
    if producers is None:
        producers = max(faulty_producers, coalition_producers) + faulty_producers + 1
    if consumers is None:
        consumers = faulty_consumers + coalition_consumers + 1
    widest = Shape.of(producers, consumers, faulty_producers, faulty_consumers)
    widest.check_coalition(coalition_producers, coalition_consumers)
    traffic = {
        blocks: _predict(
            Shape(producers, consumers, faulty_producers, faulty_consumers, blocks),
            value_bytes,
            *rates,
        )
        for blocks in range(widest.blocks, 0, -1)
    }
    best = min(traffic, key=lambda blocks: (traffic[blocks].seconds, traffic[blocks].total_bytes))
    outline = _outline(widest)
    terms = {
        "producers": list(outline.producers),
        "consumers": list(outline.consumers),
        "observer": outline.observer,
        **bounds,
        "blocks": best,
    }
    # With B = 1 each block is the whole value, and each consumer gets F_P + 1 of them.
    return Plan(terms, traffic[best], traffic[1])


class _Talk(NamedTuple):
    """What a node and one peer say to each other."""

    sent_bytes: int
    heard_bytes: int
    messages: int


def _predict(shape: Shape, value_bytes: int, upload_rate: float, download_rate: float) -> Traffic:
    outline = _outline(shape)
    hashes = (_DIGEST,) * shape.producers
    manifest = Manifest(value_bytes, CODEC, hashes, bytes(VERIFY_KEY_BYTES))
    # Greetings and the summaries' acknowledgements are left out: a quick close spares them, and
    # beside the bytes of a slow one they are nothing.
    vote = _talk([m.Summary(manifest, _SIGNATURE)], [])
    block = _block(Layout(value_bytes, shape.blocks))
    close = _talk([m.Ack(_DIGEST)], [_certificate(outline)])
    seals = dict.fromkeys(outline.producers, _SIGNATURE)
    report = m.Report("c0", manifest, _SIGNATURE, {}, seals, {}, (), _SIGNATURE)
    reporting = _talk([m.Busy(), report], [m.Ack(_DIGEST, _SIGNATURE)])

    prodset = shape.blocks + shape.faulty_producers
    each, extra = divmod(shape.consumers * prodset, shape.producers)  # prodsets go round in turn
    talks = {
        producer: [(shape.consumers, vote), (each + (i < extra), block), (1, close)]
        for i, producer in enumerate(outline.producers)
    }
    consuming = [(shape.producers, _turned(vote)), (prodset, _turned(block))]
    talks |= {consumer: [*consuming, (1, reporting), (1, close)] for consumer in outline.consumers}
    members = shape.producers + shape.consumers
    talks[outline.observer] = [(shape.consumers, _turned(reporting)), (members, _turned(close))]

    upload = {node: sum(n * t.sent_bytes for n, t in own) for node, own in talks.items()}
    download = {node: sum(n * t.heard_bytes for n, t in own) for node, own in talks.items()}
    messages = sum(n * t.messages for own in talks.values() for n, t in own) // 2
    seconds = max(max(upload.values()) / upload_rate, max(download.values()) / download_rate)
    return Traffic(upload, download, messages, seconds)


def _block(layout: Layout) -> _Talk:
    if layout.block_bytes <= MAX_OFFER_BYTES:  # it rides along with the summary
        return _Talk(layout.block_bytes + SIGNATURE_BYTES, 0, 0)
    pulls = -(-layout.chunks // (MAX_CREDIT_CHUNKS // 2))  # credit goes half a window at a time
    middle = layout.chunks // 2
    return _Talk(
        layout.block_bytes + layout.chunks * _size([m.Chunk(middle, _SIGNATURE, b"")]),
        pulls * _size([m.Pull(middle, MAX_CREDIT_CHUNKS)]),
        layout.chunks + pulls,
    )


def _talk(sent: list[m.Message], heard: list[m.Message]) -> _Talk:
    return _Talk(_size(sent), _size(heard), len(sent) + len(heard))


def _turned(talk: _Talk) -> _Talk:
    """The same talk, as the peer has it."""
    return _Talk(talk.heard_bytes, talk.sent_bytes, talk.messages)


def _size(messages: Iterable[m.Message]) -> int:
    address = _TRANSFER, _DIGEST, Role.PRODUCER, Role.CONSUMER  # any two roles take as many bytes
    return sum(len(encode(m.Envelope(*address, message))) for message in messages)


def _outline(shape: Shape) -> Outline:
    return Outline(
        tuple(f"p{i}" for i in range(shape.producers)),
        tuple(f"c{j}" for j in range(shape.consumers)),
        "observer",
        shape.faulty_producers,
        shape.faulty_consumers,
        shape.blocks,
        _DIGEST,
    )


def _certificate(outline: Outline) -> Certificate:
    everyone = outline.producers, outline.consumers
    pairs, log = (Pair(*everyone),), LogHead(len(outline.consumers), _DIGEST)
    return Certificate(
        _TRANSFER, Outcome.COMPLETE, *everyone, {}, {}, pairs, outline, _DIGEST, log, _SIGNATURE
    )
