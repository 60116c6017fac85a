"""What a frame may cost, in calls and bytes rather than seconds."""

import os
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

import nbart
from nbart.model.messages import Hello, Report
from nbart.model.names import Role
from nbart.wire import bounded, packets
from tests.lab import MIB
from tests.wire import costly
from tests.wire.samples import ENVELOPES, PAYLOAD

HELLO = packets.encode(ENVELOPES[0])


@pytest.mark.long
@pytest.mark.parametrize("runtime", ["upb", pytest.param("python", marks=pytest.mark.long)])
def test_no_frame_costs_much_or_raises_anything_but_our_own_errors(runtime):
    said = subprocess.check_output(
        [sys.executable, "-m", "tests.wire.costly", "60"],
        env={**os.environ, "PROTOCOL_BUFFERS_PYTHON_IMPLEMENTATION": runtime},
        cwd=Path(__file__).parents[2],
        text=True,
    )
    steps, peak_bytes = map(int, re.findall(r"(\d+) (?:steps|bytes)", said))
    assert steps < 800_000
    assert peak_bytes < 16 * MIB


def test_a_certificate_is_not_expanded_until_it_is_opened():
    frame = costly.certificates(1)
    assert costly.peak_bytes(frame) < MIB
    (parcel,) = packets.split(frame)
    assert (parcel.transfer, parcel.kind) == ("t", nbart.Certificate)
    assert parcel.unopened().message == Hello()
    assert len(parcel.open().message.pairs[-1].consumers) == 1000


@pytest.mark.parametrize(
    ("frame", "why"),
    [
        (costly.nested([2], b"\x78\x01" * (bounded.MAX_FIELDS + 1)), "more fields than any"),
        (HELLO + costly.nested([2], costly.field(31, bytes(40_000))), "too many envelopes"),
        (costly.nested([2], b"\x7b" * 20_000), "not a packet"),
        (costly.nested([2], b"\x7b" * 200_000), "not a packet"),
    ],
    ids=["fields", "joined", "groups", "more groups"],
)
def test_what_no_nbart_sends_is_refused(frame, why):
    with pytest.raises(nbart.Error, match=why):
        packets.split(frame)


def test_a_runtime_that_crashes_on_a_stray_field_in_a_map_never_sees_one(monkeypatch):
    monkeypatch.setattr(bounded, "_UNCHECKED_BYTES", 0)
    assert [packets.decode(packets.encode(e), PAYLOAD)[0] for e in ENVELOPES] == ENVELOPES
    with pytest.raises(nbart.Error, match="not a packet"):
        packets.split(costly.nested([2, 12, 4], b"\x78\x01"))


def test_a_later_releases_kind_of_message_does_not_take_the_others_with_it():
    unknown = costly.nested([2], costly.field(99, b"new"))
    assert packets.decode(unknown + HELLO) == [ENVELOPES[0]]


def test_only_the_observers_role_fits_a_certificate():
    (envelope,) = (e for e in ENVELOPES if isinstance(e.message, nbart.Certificate))
    frames = {role: packets.encode(replace(envelope, sender_role=role)) for role in Role}
    fitting = [role for role in Role if packets.split(frames[role])[0].fits_roles]
    assert fitting == [Role.OBSERVER]


def test_a_parcels_size_is_its_own_and_not_its_packets():
    (report,) = (packets.encode(e) for e in ENVELOPES if isinstance(e.message, Report))
    sizes = [parcel.size for parcel in packets.split(HELLO + report, PAYLOAD)]
    assert sizes == [len(HELLO) - 4, len(report) - 5]
