"""An observer that lies, with its own key, and members that lie about it."""

import shutil
from dataclasses import replace

import pytest

from nbart.audit import ledger
from nbart.model.certificate import Outcome, Pair
from nbart.model.reasons import Cause, Reason
from nbart.model.records import Certified, Closing, ReportReceived
from nbart.model.terms import Roster, Terms
from nbart.sim.members import roster_of
from nbart.store.certificates import save_certificate
from tests.audit.independent import Verifier
from tests.audit.runs import SHAPE, Site, lines_of, records_of, rewritten, run, save, simulate

PRODUCERS, CONSUMERS = ("p0", "p1", "p2", "p3", "p4"), ("c0", "c1", "c2")


def closing_changed(world, **changes):
    def edit(records):
        *before, closing, signature = records
        return [*before, Certified(replace(closing.certificate, **changes)), signature]

    return rewritten(world, "observer", edit)


def without_c2():
    """A flawless log, but for what c2 was told: it is the log of a run in which c2 is silent."""
    return lines_of(run(c2="silent"))


@pytest.mark.parametrize(
    ("faults", "changes", "reason"),
    [
        (
            {"p1": "corrupt-block"},
            {
                "certified_producers": PRODUCERS,
                "withheld_producers": {},
                "pairs": (Pair(PRODUCERS, CONSUMERS),),
            },
            "without the evidence for it (it misjudges p1)",
        ),
        (
            {},
            {
                "certified_producers": PRODUCERS[:4],
                "withheld_producers": {"p4": Reason(Cause.SILENT)},
                "pairs": (Pair(PRODUCERS[:4], CONSUMERS),),
            },
            "withholds a reward that the evidence earns (it misjudges p4)",
        ),
        (
            {"p1": "silent"},
            {"withheld_producers": {"p1": Reason(Cause.OTHER_MANIFEST)}},
            "reasons do not follow from the evidence",
        ),
    ],
)
def test_a_false_verdict_is_caught_though_the_observer_signed_all(
    tmp_path, faults, changes, reason
):
    world = run(**faults)
    site = Site(tmp_path, world)
    assert site.audit(site.loose(closing_changed(world))).confirmed
    lines = closing_changed(world, **changes)

    result = site.audit(site.loose(lines))

    assert (result.log, result.logs[0].bad_line) == ("tampered", len(lines) - 1)
    assert result.logs[0].reason.endswith(reason)
    assert not result.confirmed
    assert not result.verdict()["closed"]
    with pytest.raises(AssertionError):
        Verifier(site.cluster.read_text(), b"".join(lines))


def test_an_observer_cannot_fail_a_transfer_without_alarms(tmp_path):
    site, world = Site(tmp_path, run()), run(p1="silent")
    failed = Closing(Outcome.FAILED)
    lines = rewritten(world, "observer", lambda rs: [*rs[:-3], failed, *rs[-2:]])
    assert site.audit(site.loose(lines)).logs[0].bad_line == len(lines) - 2


def test_an_acknowledged_report_that_is_not_logged_is_proven(tmp_path):
    site = Site(tmp_path, run())
    doctored = site.loose(without_c2())
    told = site.loose(lines_of(run(), "c2")[:-2], "c2.jsonl")  # it never got a certificate
    assert site.audit(doctored).confirmed

    result = site.audit(doctored, told)

    assert [(f.kind, f.node) for f in result.findings] == [("unlogged_report", "observer")]
    assert "c2.jsonl" in result.findings[0].text
    assert (result.log, result.confirmed) == ("tampered", False)


def test_an_earlier_copy_of_the_log_is_not_blamed_for_a_later_report(tmp_path):
    site = Site(tmp_path, run())
    told = site.loose(lines_of(run(), "c2")[:-2], "c2.jsonl")
    result = site.audit(site.loose(lines_of(run())[:1]), told)
    assert (result.log, result.findings) == ("open", ())


@pytest.mark.parametrize("proof", ["given", "beside", "a member's log"])
def test_a_certificate_proves_that_a_log_was_cut(tmp_path, proof):
    site, lines = Site(tmp_path, run()), lines_of(run())
    whole = b"".join(lines)
    for kept in [*(b"".join(lines[:k]) for k in range(len(lines))), whole[:-9], whole[:40]]:
        site.log().write_bytes(kept)
        if proof != "beside":
            site.certificate("observer").unlink(missing_ok=True)
            assert site.audit(site.log()).log == "open"
        given = [site.certificate()] if proof == "given" else []
        others = [site.loose(lines_of(run(), "p0"))] if proof == "a member's log" else []

        result = site.audit(site.log(), *others, certificates=given)

        assert (result.log, result.confirmed) == ("truncated", False)
        assert f"proves that it had {len(lines)}" in result.logs[-1].reason


def test_an_interim_certificate_proves_only_the_lines_up_to_its_own(tmp_path):
    world = run(p1="silent")
    site, records = Site(tmp_path, world), records_of(world)
    k = next(k for k, record in enumerate(records) if isinstance(record, Certified))
    save_certificate(interim := tmp_path / "interim.json", records[k].certificate)
    statuses = [
        site.audit(site.loose(lines_of(world)[:kept]), certificates=interim).log
        for kept in (k, k + 1, len(records))
    ]
    assert statuses == ["truncated", "open", "complete"]


def test_a_crash_just_before_the_closing_signature_is_not_a_cut(tmp_path):
    site, lines = Site(tmp_path, run()), lines_of(run())[:-1]
    result = site.audit(site.loose(lines), site.loose(lines, "again.jsonl"))
    assert (result.log, result.confirmed) == ("open", False)


def test_a_log_deleted_from_beside_its_certificate_is_missed(tmp_path):
    site = Site(tmp_path, run("t1"), run("t2"))
    site.log(transfer="t2").unlink()
    totals = ledger(site.cluster, site.state / "observer")
    assert (totals.counted, list(totals.skipped)) == (1, ["t2"])


def test_a_rewritten_log_is_caught_by_a_certificate_of_the_first(tmp_path):
    site = Site(tmp_path, run())
    result = site.audit(site.loose(without_c2()), certificates=site.certificate("c2"))
    assert [(f.kind, f.node) for f in result.findings] == [("two_histories", "observer")]
    assert (result.log, result.confirmed, result.certificate) == ("tampered", False, None)


def test_two_histories_under_one_name_count_as_neither(tmp_path):
    site = Site(tmp_path, run())
    paths = [site.log(), site.loose(without_c2())]
    for order in (paths, paths[::-1]):
        assert [log.status for log in site.audit(*order).logs] == ["tampered", "tampered"]
        totals = ledger(site.cluster, order)
        assert (totals.counted, totals.rows, totals.log) == (0, (), "tampered")
        assert "two histories" in totals.skipped["t1"]


def test_members_alone_can_show_two_histories(tmp_path):
    site = Site(tmp_path, run())
    result = site.audit(site.log("c0"), site.loose(lines_of(run(c2="silent"), "c1")))
    assert (result.log, result.certificate) == ("tampered", None)


def test_no_file_that_a_member_makes_up_unseats_a_verdict(tmp_path):
    site = Site(tmp_path, run())
    reports = [record for record in records_of(run()) if isinstance(record, ReportReceived)]
    made_up = rewritten(run(), "observer", lambda records: [records[0], *reports[::-1][:1]])
    (site.state / "p1" / "t1" / "observer.jsonl").write_bytes(b"".join(made_up))
    site.log("p1").write_text("nonsense\n")
    site.certificate("p1").write_text("nonsense")
    save_certificate(site.certificate("p2"), replace(run().observer.certificate, signature=b""))

    result = site.audit()

    assert (result.log, result.confirmed, result.passed) == ("tampered", True, False)
    assert [finding.kind for finding in result.findings] == ["bad_certificate"] * 2
    assert result.certificate == run().observer.certificate
    assert ledger(site.cluster, site.state).counted == 1


def test_a_member_cannot_be_its_own_observer_unless_the_auditor_says_so(tmp_path):
    site, terms = Site(tmp_path, run()), roster_of(SHAPE).terms
    shutil.rmtree(site.state)
    own = Terms("t1", terms.producers, terms.consumers, terms.producers[1], 1, 1)
    save(simulate(Roster(own)), site.state)

    result = site.audit()

    assert (result.log, result.certificate, result.passed) == ("unverified", None, False)
    assert "its observer is p1, and the auditor trusts only observer" in result.logs[0].reason
    assert site.audit(observers=["p1"]).passed


def test_an_interim_certificate_of_another_history_is_proof_too(tmp_path):
    site, other = Site(tmp_path, run(p1="silent")), records_of(run(c2="silent"))
    interim = next(record.certificate for record in other if isinstance(record, Certified))
    save_certificate(path := tmp_path / "interim.json", interim)
    assert [finding.kind for finding in site.audit(certificates=path).findings] == ["two_histories"]
    unfinished = site.loose(lines_of(run(p1="silent"))[: interim.log.lines])
    log = site.audit(unfinished, certificates=path).logs[0]
    assert (log.status, "signed over other lines" in log.reason) == ("tampered", True)
