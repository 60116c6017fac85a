"""Frames that are made to cost a decoder much, and what decoding one does cost.

Run as a module, it tries them on the protobuf runtime at hand: `python -m tests.wire.costly 500`.
"""

import itertools
import random
import string
import sys
import time
import tracemalloc
from contextlib import suppress

import nbart
from nbart.model.limits import MAX_FRAME_BYTES
from nbart.wire import bounded, packets
from nbart.wire import messages_pb2 as pb
from tests.wire.samples import ENVELOPES

SIZES = (2 * bounded.MAX_FIELDS, bounded.MAX_JOINED_BYTES, MAX_FRAME_BYTES)
NAMES = ["".join(letters) for letters in itertools.product(string.ascii_letters, repeat=2)]
ADDRESS = {"transfer": "t", "terms_digest": bytes(32), "sender_role": 3, "recipient_role": 2}


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def field(number, body):
    return varint(number << 3 | 2) + varint(len(body)) + body


def places(kind=pb.Packet.DESCRIPTOR, path=()):
    """Each message in the schema, and the field numbers that lead to it."""
    yield path, kind
    for inner in kind.fields:
        if inner.message_type:
            yield from places(inner.message_type, (*path, inner.number))


def nested(path, body):
    for depth, number in reversed(list(enumerate(path))):
        address = pb.Envelope(**ADDRESS).SerializeToString() if depth == 0 else b""
        body = field(number, address + body)
    return b"\x08\x01" + body


def repeated(rng):
    """Some small thing, as often as fits, somewhere in the schema."""
    path, kind = rng.choice(list(places()))
    number = rng.choice([15, *(inner.number for inner in kind.fields)])
    unit = rng.choice(
        [
            field(number, b""),
            field(number, b"ab"),
            field(number, field(1, b"ab")),
            varint(number << 3) + b"\x01",
            varint(number << 3 | 3),  # groups, each within the last
            varint(number << 3 | 3) + varint(number << 3 | 4),
            b"\xff",  # a number without an end
            rng.randbytes(rng.randint(1, 4)),
        ]
    )
    room = rng.choice(SIZES) - 100
    if rng.random() < 0.2:
        return nested(path, field(number, unit * (room // len(unit))))
    return nested(path, unit * rng.choice([room // len(unit), min(room // len(unit), 11_900)]))


def certificates(count):
    """Each is small on the wire, and names a million and a half members once it is expanded."""
    everyone = {"producers": b"\xff" * 32, "consumers": b"\xff" * 125}
    certificate = {
        "outcome": "grace",
        "pairs": [everyone if count == 1 else {}] * 1255,
        "terms": {"producers": NAMES[:255], "consumers": NAMES[:1000], "observer": "o"},
    }
    envelopes = [{**ADDRESS, "certificate": certificate}] * count
    return pb.Packet(version=1, envelopes=envelopes).SerializeToString()


def mutated(rng):
    frame = b"".join(map(packets.encode, rng.sample(ENVELOPES, 2)))
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(frame))
        frame = frame[:at] + rng.randbytes(1) + frame[at + (rng.random() < 0.9) :]
    return frame


def frames(count):
    yield from (certificates(count) for count in (1, 4, 64))
    yield from (repeated(random.Random(seed)) for seed in range(count))
    yield from (mutated(random.Random(seed)) for seed in range(20 * count))


def decode(frame):
    """As a node does for a member that is not the observer."""
    with suppress(nbart.Error):
        for item in packets.split(frame, b""):
            if isinstance(item, packets.Parcel) and item.kind is not nbart.Certificate:
                item.open()


def steps(frame):
    """How many calls Python makes for it, of its own functions and of C's."""
    calls = itertools.count()
    sys.setprofile(lambda *_: next(calls))
    try:
        decode(frame)
    finally:
        sys.setprofile(None)
    return next(calls) // 2


def peak_bytes(frame):
    tracemalloc.start()
    try:
        decode(frame)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def seconds(frame):
    started = time.process_time()
    decode(frame)
    return time.process_time() - started


if __name__ == "__main__":
    costliest = sorted((seconds(frame), frame) for frame in frames(int(sys.argv[1])))[-4:]
    worst = [max(cost(frame) for _, frame in costliest) for cost in (steps, peak_bytes)]
    print(f"{costliest[-1][0]:.3f} s, {worst[0]} steps, {worst[1]} bytes")
