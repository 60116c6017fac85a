"""No member's file changes a count, and nothing is said of a node that is not true of it."""

import json
import os
import shutil
from dataclasses import replace

import pytest

from nbart.audit import audit, html_page
from nbart.crypto.keys import SecretKey
from nbart.model.shape import Shape
from nbart.model.terms import Roster, Terms
from nbart.store.register import Closed, Observing, Register
from tests.audit.commands import nbart
from tests.audit.runs import Site, lines_of, run, save, simulate
from tests.audit.test_edits import rechained


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path).observe(run("t1", p1="silent"), run("t2"))


def put(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)


def made_up_register(folder):
    put(folder / "t1" / "observer.jsonl", b"".join(lines_of(run("t1", p1="silent"))))
    register, world = Register(folder, "observer", SecretKey.generate()), run("t1", p1="silent")
    opening = Observing("t1", world.roster.digest, ("p1",), True)
    register.write(
        [opening, Closed(world.observer.certificate, 999), replace(opening, transfer="x")]
    )


def links_everywhere(folder):
    for depth in range(40):
        (folder / f"d{depth}").mkdir()
        for name in "ab":
            (folder / f"d{depth}" / name).symlink_to(f"../d{depth + 1}")


NEWER = b"".join(lines_of(run("t2"), "p1")).replace(b'"format":1', b'"format":2')
HANDED_IN = {
    "a newer format": lambda own: put(own / "t2" / "producer.jsonl", NEWER),
    "a newer observer's log": lambda own: put(own / "observer/t2/observer.jsonl", NEWER),
    "a newer format elsewhere": lambda own: put(own / "x.jsonl", b'{"event":1,' + NEWER[9:140]),
    "no log": lambda own: put(own / "a" / "b" / "producer.jsonl", b"\xff\xfe\x00"),
    "a newer certificate": lambda own: put(own / "t2" / "certificate.json", b'{"format":9}'),
    "endless brackets": lambda own: put(own / "t2" / "producer.jsonl", b"[" * 10**5 + b"\n"),
    "a register": lambda own: made_up_register(own / "observer"),
    "a broken register": lambda own: put(own / ".register", b'"format":2,"node":"observer"\n'),
    "links": links_everywhere,
    "an empty folder": lambda own: (shutil.rmtree(own), own.mkdir()),
    "a file for a folder": lambda own: (shutil.rmtree(own), own.write_text("sorry")),
    "a pipe for a folder": lambda own: (shutil.rmtree(own), os.mkfifo(own)),
}


@pytest.mark.parametrize("registered", [True, False])
@pytest.mark.parametrize("hand_in", HANDED_IN.values(), ids=HANDED_IN)
def test_nothing_that_a_member_hands_in_stops_or_changes_the_count(site, hand_in, registered):
    if not registered:
        site.register.unlink()
    before = site.ledger()
    hand_in(site.state / "p1")
    for paths in ([site.state], sorted(site.state.iterdir())):
        totals = site.ledger(*paths)
        assert (totals.rows, totals.transfers) == (before.rows, before.transfers)
        assert (totals.checkpoint, totals.log) == (before.checkpoint, "complete")
    assert sum(result.confirmed for result in audit(site.cluster, site.state)) == 2


def test_a_members_proof_against_the_observer_is_shown_beside_an_unchanged_count(site):
    before = site.ledger()
    put(site.log("c1", "t2"), b"".join(lines_of(run("t2", c2="silent"), "c1")))
    totals = site.ledger()
    assert (totals.rows, totals.log) == (before.rows, "tampered")
    assert {(f.kind, f.node) for f in totals.findings} == {("two_histories", "observer")}


def test_a_members_newer_log_is_unverified_and_says_to_upgrade(site):
    put(site.log("p1", "t2"), NEWER)
    _, result = audit(site.cluster, site.state)
    assert (result.log, "Upgrade nbart" in result.logs[1].reason) == ("unverified", True)


@pytest.mark.parametrize("gone", ["t1", "t1/observer.jsonl"])
def test_a_log_missing_from_the_observers_own_folder_does_not_pass(tmp_path, gone):
    site = Site(tmp_path, run())
    path = site.state / "observer" / gone
    shutil.rmtree(path) if path.is_dir() else path.unlink()
    assert [(f.kind, f.node) for f in site.audit().findings] == [("missing_log", "observer")]
    assert "Passed" not in html_page([site.audit(), site.audit()])
    assert nbart("audit", site.cluster, site.state).exit_code == 1
    (site.state / "c0" / "observer").mkdir()
    assert nbart("audit", site.cluster, site.state / "c0").exit_code == 0


def test_a_transfer_that_ran_while_the_audit_did_is_not_missing(tmp_path):
    site = Site(tmp_path, run())
    site.log().parent.rename(later := tmp_path / "later")
    results = audit(site.cluster, site.state)
    later.rename(site.log().parent)
    assert [(result.confirmed, result.findings) for result in results] == [(False, ())]


def test_a_made_up_log_neither_reuses_a_name_nor_troubles_a_later_ledger(site):
    first = site.ledger(until="2000-01")
    before = site.ledger(after=first)
    made_up = lines_of(run("t2", Shape.of(5, 3, 1, 1, 2)))[0]
    put(site.state / "p1" / "t2" / "observer.jsonl", made_up)
    assert (site.ledger(after=first), site.ledger().transfers) == (before, before.transfers)


@pytest.mark.parametrize("year", [b"0001", b"1999", b"9999"])
def test_no_member_sets_the_date_of_a_timeline(tmp_path, year):
    site = Site(tmp_path, run())
    put(site.log("p1"), next(rechained([lines_of(run(), "p1")[0].replace(b"2023", year, 1)])))
    members = [site.log("p1"), site.log("c0")]
    for paths in ([site.state], members):
        assert "from 2023-11-14 22:13:20 UTC" in nbart("audit", site.cluster, *paths).stdout
        assert "from 2023-11-14 22:13:20 UTC" in html_page([site.audit(*paths)])
    site.certificate("p1").unlink()
    assert "whose date nobody has signed" in nbart("audit", site.cluster, members[0]).stdout


def test_two_observers_may_use_one_name(tmp_path):
    site, terms = Site(tmp_path, run()), run().roster.terms
    other = Terms("t1", terms.producers, terms.consumers, terms.consumers[0], 1, 1)
    save(simulate(Roster(other), b"another"), tmp_path / "other")
    results = list(audit(site.cluster, tmp_path, observers=["c0"]))
    assert [(r.passed, r.confirmed, len(r.logs)) for r in results] == [(True, True, 9)] * 2
    assert site.ledger(tmp_path, observers=["c0"]).counted == 2
    assert {log.status for log in site.audit(tmp_path).logs} == {"complete", "unverified"}
    assert (site.audit(tmp_path).findings, site.ledger(tmp_path).counted) == ((), 1)


@pytest.mark.parametrize("registered", ["both", "the second"])
@pytest.mark.parametrize("shape", [Shape.of(5, 3, 1, 1), Shape.of(5, 3, 1, 1, 2)])
def test_a_name_that_is_used_again_is_shown_and_blames_nobody(tmp_path, shape, registered):
    site = Site(tmp_path).observe(run()) if registered == "both" else Site(tmp_path, run())
    first = site.ledger()
    for folder in list(site.state.glob("*/t1")):
        folder.rename(folder.with_name("t1.old"))
    site.observe(run(shape=shape, value=b"another", on="2024-01-01", c2="silent"))

    results = list(audit(site.cluster, site.state))

    assert [(r.confirmed, r.name_reused, r.findings) for r in results] == [(True, True, ())] * 2
    assert "counted, a name used more than once: t1" in str(site.ledger())
    assert (site.ledger().counted, site.ledger(after=first).counted) == (2, 1)
    assert site.ledger(until="2023-12").counted == 1


def test_a_name_used_again_over_its_old_logs_shows_only_that_those_are_gone(tmp_path):
    site = Site(tmp_path).observe(run())
    first, old = site.ledger(), site.loose(lines_of(run(), "c2")[:-2])
    site.observe(run(value=b"another", on="2024-01-01", c2="silent"))
    results = list(audit(site.cluster, [site.state, old]))
    assert [[f.kind for f in result.findings] for result in results] == [["missing_log"], []]
    later = site.ledger(after=first)
    assert (later.counted, later.log) == (1, "complete")


def test_two_histories_bring_no_finding_against_a_member(tmp_path):
    site = Site(tmp_path, run())
    save(run(value=b"another"), tmp_path / "other")
    assert [(f.kind, f.node) for f in site.audit(tmp_path).findings] == [
        ("two_histories", "observer")
    ]


@pytest.mark.parametrize("node", ["p0", "c0", "observer"])
@pytest.mark.parametrize("options", [{}, {"indent": 2}])
def test_a_log_that_was_only_reformatted_is_said_to_be(tmp_path, node, options):
    site, lines = Site(tmp_path, run()), lines_of(run(), node)

    def reason(lines):
        text = "".join(json.dumps(json.loads(line), **options) + "\n" for line in lines)
        return site.audit(site.loose(text.encode())).logs[0].reason

    assert reason(lines).startswith("it has only been reformatted")
    forged = rechained([*lines[:-1], lines[-1].replace(b"2023", b"2022", 1)])
    assert f"entry {len(lines)} is bad as well: {node} did not sign" in reason(forged)


def test_a_log_with_sorted_keys_is_said_to_be_reformatted(tmp_path):
    site = Site(tmp_path, run())
    lines = [json.dumps(json.loads(line), sort_keys=True) + "\n" for line in lines_of(run())]
    assert "been reformatted" in site.audit(site.loose("".join(lines).encode())).logs[0].reason


def test_terms_that_tolerate_less_than_the_clusters_are_pointed_out(tmp_path):
    site = Site(tmp_path, run(), run("t2", Shape.of(1, 1, 0, 0)))
    with site.cluster.open("a") as file:
        file.write("faulty_producers = 1\ncoalition_consumers = 1\n")
    sound, weak = audit(site.cluster, site.state)
    assert (sound.weaker_terms, len(weak.weaker_terms), weak.passed) == ((), 2, True)
    said = "faulty_producers is 0, and the cluster's is 1"
    assert said in nbart("audit", site.cluster, site.state, "--brief").stdout
    assert said in nbart("verify", site.cluster, site.certificate(transfer="t2")).stdout
    assert said.replace("'", "&#39;") in html_page([weak])
    assert "weaker terms than the cluster's: t2" in str(site.ledger())
