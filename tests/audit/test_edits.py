"""No single edit of a finished log passes, and no harmless copy of one fails."""

import codecs
import io
import json
import re
from dataclasses import replace
from itertools import accumulate, combinations

import pytest

from nbart.audit import Status, audit
from nbart.cluster import Cluster
from nbart.errors import UsageError
from nbart.model.records import ReportAcknowledged, State, StateChanged, SummaryReceived
from nbart.model.shape import Shape
from nbart.store.log import LineSplitter
from tests.audit.independent import H
from tests.audit.runs import Site, lines_of, party, rewritten, run

SMALL = Shape.of(3, 2, 1, 1)
every_role = pytest.mark.parametrize("node", ["p0", "c0", "observer"])


def world(transfer="t1"):
    return run(transfer, SMALL, p1="corrupt-block")


@pytest.fixture
def judge(tmp_path):
    """Audits some bytes as a node's log, in its usual place and with nothing beside it."""
    cluster = Cluster.load(Site(tmp_path, world()).cluster)

    def judged(node, content):
        path = tmp_path / "alone" / node / "t1" / f"{party(node).role}.jsonl"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else b"".join(content))
        [result] = audit(cluster, path)
        assert result.passed == (result.logs[0].status is Status.COMPLETE)
        return result.logs[0]

    return judged


def changed_fields(line):
    """The line with one character changed, for each key and each value in turn."""
    for token in re.finditer(rb'"[^"]+"|\d+', line):
        at = token.end() - 1 - token[0].endswith(b'"')
        yield line[:at] + (b"2" if line[at : at + 1] == b"1" else b"1") + line[at + 1 :]


def rechained(lines):
    """What anyone can do, with no key."""
    previous = bytes(32)
    for line in lines:
        body = line[: line.rindex(b',"hash":"')] if b',"hash":"' in line[-80:] else line
        previous = H("line", previous, body)
        yield body + b',"hash":"%s"}\n' % previous.hex().encode()


@pytest.mark.mostly_long
@every_role
def test_a_changed_field_is_found_on_its_line(judge, node):
    lines = lines_of(world(), node)
    for k, line in enumerate(lines):
        for changed in changed_fields(line):
            log = judge(node, [*lines[:k], changed, *lines[k + 1 :]])
            assert (log.status, log.bad_line) == ("tampered", k + 1), changed


@pytest.mark.mostly_long
@every_role
def test_a_changed_field_is_found_even_if_the_chain_is_rebuilt(judge, node):
    lines = lines_of(world(), node)
    assert list(rechained(lines)) == lines
    for k, line in enumerate(lines):
        for changed in list(changed_fields(line))[:-2]:  # rebuilding would mend the line's own hash
            log = judge(node, rechained([*lines[:k], changed, *lines[k + 1 :]]))
            assert log.status == "tampered", changed


@pytest.mark.mostly_long
@pytest.mark.parametrize("value", [None, True, -1, 2**64, 1.5, "", "\ud800", [], [[]], {}])
def test_a_field_of_the_wrong_kind_is_a_bad_line(judge, value):
    def spoilt(document):
        for key in document if isinstance(document, dict) else range(len(document)):
            inner = document[key]
            nested = spoilt(inner) if isinstance(inner, dict | list) else ()
            for other in [*nested, *([value] if json.dumps(inner) != json.dumps(value) else [])]:
                copy = document.copy()
                copy[key] = other
                yield copy

    lines = lines_of(world())
    for k in (0, 1, len(lines) - 2):
        *edits, _own_hash = spoilt(json.loads(lines[k]))
        for edit in edits:
            line = json.dumps(edit, separators=(",", ":")).encode()
            log = judge("observer", rechained([*lines[:k], line, *lines[k + 1 :]]))
            assert log.status == "tampered", line


@every_role
def test_a_dropped_repeated_swapped_or_foreign_line_is_found(judge, node):
    lines, foreign = lines_of(world(), node), lines_of(world("t2"), node)
    for k, line in enumerate(lines):
        assert judge(node, lines[:k] + lines[k + 1 :]).bad_line == (
            k + 1 if line != lines[-1] else None
        )
        assert judge(node, [*lines[:k], line, *lines[k:]]).bad_line == k + 2
        assert judge(node, [*lines[:k], b"\n", *lines[k:]]).bad_line == k + 1
        assert judge(node, [*lines[:k], foreign[k], *lines[k + 1 :]]).bad_line == k + 1
        assert judge(node, [*lines[:k], foreign[k], *lines[k:]]).bad_line == k + 1
    for i, j in combinations(range(len(lines)), 2):
        swapped = list(lines)
        swapped[i], swapped[j] = lines[j], lines[i]
        assert judge(node, swapped).bad_line == i + 1


@pytest.mark.mostly_long
@every_role
def test_a_cut_at_any_point_leaves_a_log_open(judge, node):
    lines = lines_of(world(), node)
    whole, ends = b"".join(lines), [0, *accumulate(map(len, lines))]
    # Every byte of the observer's log. Of the others, those near a line's end, and a sample.
    near = {end + k for end in ends for k in range(-4, 4)}
    for cut in range(len(whole) - 1):
        if node == "observer" or cut in near or cut % 97 == 0:
            log = judge(node, whole[:cut])
            assert (log.status, log.lines) == ("open", sum(end <= cut + 1 for end in ends[1:])), cut


@pytest.mark.parametrize("tail", [b"x", b"{}\n", b"\n\nx"])
def test_nothing_may_follow_the_closing_signature(judge, tail):
    lines = lines_of(world())
    assert judge("observer", [*lines, tail]).bad_line == len(lines) + 1


def test_zeros_that_a_crash_left_are_a_torn_line(judge):
    log = judge("observer", [*lines_of(world())[:3], bytes(4096)])
    assert (log.status, log.lines) == ("open", 3)
    assert "mid-line" in log.reason


@pytest.mark.parametrize(
    "copied",
    [
        lambda log: log.replace(b"\n", b"\r\n"),
        lambda log: log.replace(b"\n", b"\r"),
        lambda log: log.rstrip(),
        lambda log: log + b"\n \r\n",
        lambda log: codecs.BOM_UTF8 + log,
        lambda log: log.decode().replace("\n", "\r\n").encode("utf-16"),
        lambda log: codecs.BOM_UTF16_BE + log.decode().encode("utf-16-be"),
    ],
)
def test_a_copy_with_other_line_ends_is_the_same_log(judge, copied):
    lines = lines_of(world(), "c0")
    log = judge("c0", copied(b"".join(lines)))
    assert (log.status, log.lines) == ("complete", len(lines))


def test_a_line_end_may_straddle_two_reads():
    first = b"x" * (64 * 1024 - 1)
    assert list(LineSplitter(io.BytesIO(first + b"\r\ny\r\n"))) == [first, b"y"]


def test_an_impossible_date_is_a_bad_line(judge):
    first = lines_of(world())[0].replace(b"2023-11", b"2023-13")
    assert judge("observer", rechained([first])).bad_line == 1


def test_a_newer_format_says_to_upgrade(judge):
    with pytest.raises(UsageError, match=r"observer.jsonl uses format 2.*Upgrade"):
        judge("observer", b"".join(lines_of(world())).replace(b'"format":1', b'"format":2'))


@pytest.mark.parametrize(
    "edit",
    [
        lambda r: StateChanged(State.CONSUMED) if r == StateChanged(State.GOT_HASHES) else r,
        lambda r: replace(r, producer="p1") if isinstance(r, SummaryReceived) else r,
        lambda r: replace(r, signature=bytes(64)) if isinstance(r, ReportAcknowledged) else r,
        lambda r: (
            replace(r, report=replace(r.report, signature=bytes(64)))
            if isinstance(r, ReportAcknowledged)
            else r
        ),
    ],
)
def test_a_consumer_cannot_sign_a_log_that_does_not_follow(judge, edit):
    assert judge("c0", rewritten(world(), "c0")).status == "complete"
    lines = rewritten(world(), "c0", lambda records: map(edit, records))
    assert judge("c0", lines).status == "tampered"


def test_a_certificate_pins_the_lines_before_it_though_the_log_is_still_open(judge):
    first, *rest = lines_of(world())[:-1]
    log = judge("observer", rechained([first.replace(b"2023-11", b"2022-11"), *rest]))
    assert (log.status, "signed over other lines" in log.reason) == ("tampered", True)
