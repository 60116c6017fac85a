import math
import os
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nbart
from nbart import errors
from nbart.crypto.keys import SecretKey
from nbart.model import control
from nbart.model.control import Answer, NamedTerms, Request, RoleName, RoleState, Until
from nbart.model.names import Role
from nbart.store.certificates import load_certificate
from nbart.wire.control import decode_answer, decode_request, encode_answer, encode_request

MEMBERS = {
    name: nbart.Member(name, endpoint, str(SecretKey.generate().public))
    for name, endpoint in [("p", "tcp://127.0.0.1:1"), ("c", None), ("o", "tcp://127.0.0.1:2")]
}
TERMS = nbart.Terms("t", [MEMBERS["p"]], [MEMBERS["c"]], MEMBERS["o"], 0, 0)
NAME = RoleName("demo", Role.CONSUMER)
ODD_PATH = Path(os.fsdecode(b"/tmp/\xff"))
CERTIFICATE = Path(__file__).parents[1] / "contract/format1/finished/state/c0/demo/certificate.json"
ACTIONS = [
    control.Produce(NamedTerms.of(TERMS), b""),
    control.Produce(NamedTerms("t"), ODD_PATH, timeout_s=0.0, patience_s=math.inf),
    control.Consume(NamedTerms.of(TERMS, with_members=False)),
    control.Consume(NamedTerms("t", faulty_producers=0), ODD_PATH, True, 1.0, 2.0),
    control.Observe(NamedTerms("t"), 0.0, 5.0, ("p",), 9.0, True),
    control.Excuse("t", ("p",), ("c",)),
    control.StandBy("t", ()),
    *(kind(NAME) for kind in (control.Cancel, control.Expire, control.Watch, control.Release)),
    control.GetOverview(),
    control.GetOverview(brief=True),
]


@pytest.mark.parametrize("action", ACTIONS)
def test_a_request_comes_back_as_it_was_sent(action):
    for request in Request(action), Request(action, "é", Until.ENDED, 0.0):
        assert decode_request(encode_request(request)) == request


def test_an_answer_comes_back_as_it_was_sent():
    progress = nbart.Progress("fetching", 1, 2, ("p",), "waiting for p", ("careful",))
    for body in (
        RoleState(NAME, progress=progress),
        RoleState(NAME, Until.DONE, b""),
        RoleState(NAME, Until.ENDED, ODD_PATH, certificate=load_certificate(CERTIFICATE)),
        control.Overview(MEMBERS["c"], 7, (RoleState(NAME),), ("careful",)),
    ):
        assert decode_answer(encode_answer(Answer(body, "1"))) == Answer(body, "1")


@pytest.mark.parametrize(
    "kind",
    ["UsageError", "TransferFailed", "AlreadyDelivered", "NotFinished", "Cancelled", "CheckFailed"],
)
def test_an_error_keeps_its_class_even_when_it_quotes_an_odd_name(kind):
    error = decode_answer(encode_answer(Answer(getattr(nbart, kind)(f"no {ODD_PATH}")))).body
    assert (type(error).__name__, str(error)) == (kind, "no /tmp/\\udcff")


def test_terms_override_the_defaults_key_by_key():
    defaults = {"producers": ["c"], "consumers": ["c"], "observer": "o", "faulty_producers": 1}
    named = NamedTerms("t", producers=("p",), faulty_producers=0, faulty_consumers=0)
    assert named.fill(MEMBERS, defaults) == TERMS == NamedTerms.of(TERMS).fill({}, {})
    with pytest.raises(nbart.UsageError, match="lack faulty_consumers"):
        NamedTerms("t").fill(MEMBERS, defaults)
    with pytest.raises(nbart.UsageError, match="unknown node 'p'"):
        named.fill({}, defaults)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(ACTIONS), st.integers(0, 400), st.binary(max_size=4))
def test_a_damaged_request_is_read_or_refused_with_our_own_error(action, at, junk):
    data = encode_request(Request(action))
    at %= len(data)
    try:
        request = decode_request(data[:at] + junk + data[at + 1 :])
    except (errors.Malformed, errors.UsageError):
        return
    assert isinstance(request.action, control.Action)
