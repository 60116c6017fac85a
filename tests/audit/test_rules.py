"""Both verifiers agree on the corners of docs/formats.md, and nbart names each broken rule."""

import json
from dataclasses import replace

import pytest

from nbart.model import statements
from nbart.model.messages import Dissent
from nbart.model.records import Certified, Opened, Peeled, ReportReceived, ReportRejected
from nbart.model.shape import Shape
from nbart.sim.members import key_of
from tests.audit.independent import Verifier
from tests.audit.runs import Site, lines_of, records_of, rewritten, run
from tests.audit.test_edits import rechained

WORLD = run(shape=Shape.of(5, 3, 1, 1, 2))  # c0's prodset is p0, p1 and p2
ROSTER = WORLD.roster
GENUINE = next(
    r.report
    for r in records_of(WORLD)
    if isinstance(r, ReportReceived) and r.report.consumer == "c0"
)
M, OTHER = GENUINE.manifest.digest, bytes(32)


def summaries(*producers, of=M):
    return {p: key_of(p).sign(statements.summary(ROSTER, of)) for p in producers}


def seals(*producers):
    return {p: key_of(p).sign(statements.seal(ROSTER, M, "c0")) for p in producers}


def dissent(producer, of):
    return {producer: Dissent(of, summaries(producer, of=of)[producer])}


def report(**changes):
    said = replace(GENUINE, **{"seals": seals("p0", "p1"), "summaries": {}} | changes)
    signature = key_of("c0").sign(statements.report(ROSTER, said.digest))
    return replace(said, signature=signature)


def received(**changes):
    return ReportReceived(report(**changes))


def judged(folder, lines):
    """nbart's reason against a log, if any, having checked that the second verifier agrees."""
    site = Site(folder, WORLD)
    (log,) = site.audit(site.loose(lines)).logs
    try:
        Verifier(site.cluster.read_text(), b"".join(lines))
    except AssertionError:
        assert log.status == "tampered"
        return log.reason
    assert log.status != "tampered", log.reason
    return None


def logged(*records):
    return rewritten(WORLD, "observer", lambda _: [Opened(ROSTER.outline), *records])


@pytest.mark.parametrize(
    "records",
    [
        [received(seals=seals("p3", "p4"))],
        [received(seals={}, summaries=summaries("p0", "p1"))],
        [received(summaries=summaries("p0"), bad_blocks=("p0", "p4"))],
        [received(), received(seals=seals("p2"), summaries=summaries("p0"))],
        [received(), received(bad_blocks=("p2",)), received(dissents=dissent("p3", OTHER))],
        [received(), ReportRejected(report(receipt=b"")), received(seals=seals("p1", "p2"))],
        [ReportRejected(report(seals=seals("p0"), dissents=dissent("p3", OTHER)))],
    ],
)
def test_reports_that_nbart_never_writes_may_be_accepted(tmp_path, records):
    assert judged(tmp_path, logged(*records)) is None


@pytest.mark.parametrize(
    ("records", "rule"),
    [
        ([received(bad_blocks=("p2", "p2"))], "not well formed"),
        ([received(bad_blocks=("c1",))], "not well formed"),
        ([ReportRejected(report(receipt=bytes(65)))], "not well formed"),
        ([ReportRejected(report(seals={"p0": bytes(63)}))], "not well formed"),
        ([received(dissents={"p3": Dissent(OTHER, bytes(64))})], "counts a report that is invalid"),
        ([received(), received(seals=seals("p0", "p1", "p4"))], "adds nothing to the evidence"),
        ([received(), received(dissents=dissent("p3", M))], "adds nothing to the evidence"),
        ([ReportRejected(report(receipt=b""))] * 2, "not its consumer's first"),
    ],
)
def test_a_report_that_may_not_be_logged_is_refused_by_its_rule(tmp_path, records, rule):
    assert rule in judged(tmp_path, logged(*records))


def test_pairs_may_repeat_and_keys_may_come_in_any_order(tmp_path):
    def doubled(record):
        if not isinstance(record, Certified):
            return record
        return Certified(replace(record.certificate, pairs=record.certificate.pairs * 2))

    assert judged(tmp_path, rewritten(WORLD, "observer", lambda rs: map(doubled, rs))) is None
    fields = json.loads(lines_of(WORLD)[0])
    del fields["hash"]
    body = json.dumps(fields, sort_keys=True).replace("p0", "\\u00700").encode()[:-1]
    assert judged(tmp_path, list(rechained([body]))) is None


def test_an_observer_cannot_peel_within_its_budget(tmp_path):
    site = Site(tmp_path, WORLD)
    (log,) = site.audit(site.loose(logged(received(), Peeled()))).logs
    assert (log.bad_line, "within the budget" in log.reason) == (3, True)
