import json
import textwrap
from dataclasses import replace

import pytest

from nbart.audit import verify
from nbart.errors import CheckFailed, UsageError
from nbart.model.certificate import Pair
from nbart.model.terms import Roster, Terms
from tests.audit.runs import Site, run, signed, simulate
from tests.audit.test_edits import changed_fields


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path, run(p1="corrupt-block"))


def folded(text, prefix=""):
    pieces = (line[k : k + 60] for line in text.splitlines() for k in range(0, len(line), 60))
    return "".join(f"{prefix}{piece}\r\n" for piece in pieces)


def curly(text):
    pieces = text.split('"')
    return "".join(piece + "\u201c\u201d"[k % 2] for k, piece in enumerate(pieces))[:-1]


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace(" ", "\u00a0").encode(),
        lambda text: textwrap.indent(text, "\t").encode(),
        lambda text: folded(text).encode(),
        lambda text: folded(text, "> > ").encode(),
        lambda text: f"```json\n{text}```\n".encode(),
        lambda text: curly(text).encode(),
        lambda text: curly(text).encode("cp1252"),
        lambda text: json.dumps(json.loads(text), indent=4, sort_keys=True).encode(),
    ],
)
def test_a_certificate_survives_editors_and_mail(site, saved):
    copy = site.loose(saved(site.certificate().read_text()), "copy.json")
    assert verify(site.cluster, copy) == run(p1="corrupt-block").observer.certificate


def test_no_changed_field_verifies(site):
    for changed in changed_fields(site.certificate().read_bytes()):
        with pytest.raises((CheckFailed, UsageError)):
            verify(site.cluster, site.loose(changed, "copy.json"))


def test_a_key_that_stands_twice_is_refused(site):
    text = site.certificate().read_bytes().replace(b"{", b'{"certified_producers": ["p1"],', 1)
    with pytest.raises(UsageError, match="stands twice"):
        verify(site.cluster, site.loose(text))


def test_a_newer_format_says_to_upgrade(site):
    text = site.certificate().read_bytes().replace(b'"format": 1', b'"format": 2, "more": 0')
    with pytest.raises(UsageError, match=r"format 2.*Upgrade nbart"):
        verify(site.cluster, site.loose(text))


def test_a_signed_certificate_must_still_be_consistent(site):
    genuine = verify(site.cluster, site.certificate())
    small = (Pair(genuine.certified_producers, ("c0",)), *genuine.pairs)
    with pytest.raises(CheckFailed, match="too small to qualify"):
        verify(site.cluster, signed(genuine, pairs=small))
    with pytest.raises(CheckFailed, match="its terms were changed"):
        verify(site.cluster, replace(genuine, transfer="t2"))


def test_a_member_cannot_certify_itself(site):
    terms = run().roster.terms
    own = Terms("t1", terms.producers, terms.consumers, terms.producers[1], 1, 1)
    certificate = simulate(Roster(own)).observer.certificate
    with pytest.raises(CheckFailed, match="its observer is p1"):
        verify(site.cluster, certificate)
    assert verify(site.cluster, certificate, observers=["p1"]) == certificate


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"blocks": 4', '"blocks": "4"'),
        ('"blocks": 4', '"blocks": 4.5'),
        ('"faulty_producers": 1', '"faulty_producers": true'),
        ('"lines": ', '"lines": -'),
        ('"nodes": ["c0"', '"nodes": ["\\ud800"'),
        ('{"p1": {', '{"\\ud800": {'),
        ('"nodes": ["c0", "c1", "c2"]', '"nodes": "c0"'),
        (', "nodes": ["c0", "c1", "c2"]', ""),
        ('"grace"', '"graceful"'),
    ],
)
def test_a_field_of_the_wrong_kind_is_refused_and_never_converted(site, old, new):
    with pytest.raises(UsageError, match="is not an nbart certificate"):
        verify(site.cluster, site.loose(site.certificate().read_text().replace(old, new).encode()))
