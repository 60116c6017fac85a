from contextlib import suppress
from dataclasses import replace
from typing import get_args

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nbart
from nbart.model import limits
from nbart.model.certificate import Pair
from nbart.model.messages import Message
from nbart.model.reasons import Cause, Reason
from nbart.wire import packets
from tests.wire.samples import CERTIFICATE, ENVELOPES, MESSAGES, OUTLINE, PAYLOAD

FRAMES = [packets.encode(envelope) for envelope in ENVELOPES]


def test_every_kind_of_message_survives_the_wire():
    assert {type(message) for message in MESSAGES} == set(get_args(Message))
    assert [packets.decode(frame, PAYLOAD) for frame in FRAMES] == [[e] for e in ENVELOPES]


def test_packets_joined_end_to_end_are_one_packet():
    assert packets.decode(b"".join(FRAMES[:6]), PAYLOAD) == ENVELOPES[:6]


def decodes_or_raises_our_own_error(frame):
    with suppress(nbart.Error):
        for envelope in packets.decode(frame, PAYLOAD):
            assert packets.decode(packets.encode(envelope), PAYLOAD) == [envelope]


@settings(max_examples=300)
@given(st.binary(max_size=200))
def test_arbitrary_bytes_raise_only_our_own_errors(frame):
    decodes_or_raises_our_own_error(frame)


@pytest.mark.long
@settings(max_examples=600)
@given(
    st.sampled_from(FRAMES),
    st.lists(st.tuples(st.integers(0, 999), st.integers(0, 3), st.binary(max_size=3)), max_size=4),
)
def test_mutated_packets_raise_only_our_own_errors(frame, edits):
    for at, cut, inserted in edits:
        at %= len(frame)
        frame = frame[:at] + inserted + frame[at + cut :]
    decodes_or_raises_our_own_error(frame)


@pytest.mark.long
def test_every_flipped_bit_raises_only_our_own_errors():
    for frame in FRAMES:
        for bit in range(8 * len(frame)):
            decodes_or_raises_our_own_error((int.from_bytes(frame) ^ 1 << bit).to_bytes(len(frame)))


@pytest.mark.parametrize(
    "frame",
    [
        packets.encode(replace(ENVELOPES[0], transfer="../../etc")),
        packets.encode(replace(ENVELOPES[0], terms_digest=b"")),
        FRAMES[0] * (limits.MAX_ENVELOPES_PER_PACKET + 1),
        FRAMES[5] + FRAMES[0],  # a chunk that is not last has no payload
        FRAMES[0][2:],  # no version
    ],
)
def test_a_packet_that_parses_is_still_checked(frame):
    with pytest.raises(nbart.Error):
        packets.decode(frame, PAYLOAD)


def test_a_newer_peer_is_told_apart_from_junk():
    with pytest.raises(nbart.Error, match="Upgrade nbart"):
        packets.decode(FRAMES[0] + b"\x08\x02")


def test_the_largest_certificate_fits_in_a_frame_and_is_read_back():
    def names(letter, count):
        return tuple(f"{letter}{k}".ljust(limits.MAX_NODE_NAME_CHARS, "x") for k in range(count))

    producers, consumers = names("p", limits.MAX_PRODUCERS), names("c", limits.MAX_CONSUMERS)
    largest = replace(
        CERTIFICATE,
        certified_producers=producers,
        certified_consumers=consumers,
        terms=replace(OUTLINE, producers=producers, consumers=consumers),
        withheld_producers=dict.fromkeys(producers, Reason(Cause.OTHER_MANIFEST, consumers)),
        withheld_consumers=dict.fromkeys(consumers, Reason(Cause.INVENTED_MANIFEST, producers)),
        pairs=(Pair(producers, consumers),) * (len(producers) + len(consumers)),
    )
    frame = packets.encode(replace(ENVELOPES[0], message=largest))
    assert len(frame) < limits.MAX_FRAME_BYTES
    assert packets.decode(frame)[0].message == largest
