"""The first files of a pool still open, whole. Never regenerate them."""

import json
import shutil
import sqlite3
from contextlib import ExitStack, closing
from fractions import Fraction
from itertools import pairwise
from pathlib import Path

import pytest

from nbart import audit
from nbart.grid import Grid
from nbart.grid.cache.store import Store
from nbart.grid.checking import Checking
from nbart.grid.commands.mapping import Mapping, Request
from nbart.grid.driver.options import CallOptions
from nbart.grid.home import disputes
from nbart.grid.home.home import Home
from nbart.grid.pool import operating
from nbart.grid.pool.invitation import Invitation
from nbart.grid.pool.worker_home import WorkerHome
from nbart.grid.relay import unanswered
from tests.audit import independent
from tests.grid.threads import Threads

POOL, WORKER = Path("pool"), Path("worker")
EARNED = {"east": (3, 0.3), "north": (6, 41.4), "Süd lab": (5, 1.4)}


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parent / "pool1", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def saved(name):
    return json.loads(Path(name).read_text())


def by_owner(ledger):
    return {row.owner: (row.calls, row.credit) for row in ledger.by_owner()}


def test_a_pruned_home_still_has_a_whole_ledger_and_passes_its_audit():
    ledger = audit.ledger(POOL)
    assert (ledger.counted, ledger.pruned, ledger.log, ledger.findings) == (5, 2, "complete", ())
    assert by_owner(ledger) == EARNED
    results = list(audit.audit(POOL, WORKER))
    assert [(it.passed, it.pruned, it.certificate.abandoned) for it in results] == [
        *[(True, True, False)] * 2,
        (True, False, True),
        *[(True, False, False)] * 2,
    ]


def test_stored_ledgers_are_still_made_alike_and_are_ones_to_go_on_from():
    stored, made = saved("second.json"), audit.ledger(POOL, after="first.json").document("owner")
    for key in ("counted", "checkpoint", "after", "transfers"):
        assert made[key] == stored[key]
    for now, then in zip(made["rows"], stored["rows"], strict=True):
        assert now.items() >= then.items()
    assert not any(row.calls for row in audit.ledger(POOL, after="second.json").rows)
    assert audit.ledger(WORKER, after="own.json").counted == 0


def sums_of(ledger):
    names = "joined certified standby withheld bytes calls credit seconds unchecked"
    return {
        (row.node, row.role): {k: Fraction(str(v)) for k in names.split() if (v := getattr(row, k))}
        for row in ledger.rows
    }


def test_the_second_verifier_makes_the_same_ledgers_for_every_period_and_chain():
    def both(after=None, **period):
        ours = audit.ledger(POOL, after=after, **period)
        checkpoint = after and after.document()["checkpoint"]
        sums, theirs = independent.ledger(POOL, after=checkpoint, **period)
        assert {key: dict(+row) for key, row in sums.items()} == sums_of(ours)
        assert theirs == ours.document()["checkpoint"]
        return ours

    times = [it["closed_at"] for it in both().document()["transfers"]]
    for first, second in pairwise(times[1:]):
        earlier = both(until=first)
        both(both(earlier, since=second))
        both(both(since=first, until=second))


def test_the_second_verifier_refuses_a_changed_statement_or_verdict():
    register = POOL / "state/driver/.register"
    whole = register.read_bytes()
    register.write_bytes(whole.replace(b" = 1 40 ", b" = 1 41 "))
    with pytest.raises(AssertionError):
        independent.ledger(POOL)
    register.write_bytes(whole)
    with closing(sqlite3.connect(POOL / "state/driver/.pruned")) as db, db:
        db.execute("UPDATE verdicts SET verdict = replace(verdict, 'other_manifest', 'silent')")
    with pytest.raises(AssertionError):
        independent.ledger(POOL)


def test_a_workers_home_still_opens_and_proves_its_credit():
    home = WorkerHome.load(WORKER)
    assert (home.name, home.owner) == ("w0", "north")
    assert (home.earned().calls, float(home.earned().credit)) == EARNED["north"]
    assert by_owner(audit.ledger(WORKER)) == {"north": EARNED["north"]}
    proven = independent.own_credit((WORKER / "credit.txt").read_text(), home.pool.key, "w0")
    assert (proven["calls"], float(proven["credit"])) == EARNED["north"]


def test_a_homes_database_still_has_its_workers_standings_disputes_and_invitation():
    report = operating.status(POOL)
    assert [(it.name, it.domain, it.state, it.offences) for it in report.workers] == [
        ("w0", "north", "away", 0),
        ("w1", "Süd lab", "away", 0),
        ("w2", "east", "revoked", 1),
    ]
    assert {it.owner: (it.calls, it.credit) for it in report.owners} == EARNED
    invitation = Invitation.parse(Path("invitation.txt").read_text())
    assert (invitation.pool.endpoint, invitation.pool.key) == (report.address, report.key)
    with closing(Home.open(POOL)) as home:
        assert [(it.outvoted, it.domains) for it in disputes.load(home)] == [(("w2",), ("east",))]
        query = "SELECT owner, expires FROM invitations WHERE key = ? AND worker IS NULL"
        assert home.query(query, str(invitation.key.public)) == [("west", invitation.expires)]


def test_a_driver_still_goes_on_in_a_stored_home():
    with closing(Home.open(POOL)) as home:  # so that threads can stand in for its workers
        home.query("DELETE FROM settings WHERE name = 'address'")
    with Grid(Threads(3), home=POOL, standby=False, progress=False) as grid:
        assert grid.submit(abs, -1).certificate().transfer == "run9-task1"
    later = audit.ledger(POOL, after="second.json")
    assert (later.log, later.counted) == ("complete", 1)
    assert {row.node: row.calls for row in later.rows if row.calls} == {"w3": 1, "w4": 1, "w5": 1}


def test_a_cache_still_serves_its_results_to_calls_that_ask_no_more_checking():
    with closing(sqlite3.connect("cache/results.db")) as db:
        keys = [key for (key,) in db.execute("SELECT key FROM results")]
    with closing(Store("cache", pytest.fail)) as store:
        found = {
            faulty: [store.find(key, Checking(faulty), lambda: Path("copy")) for key in keys]
            for faulty in (0, 1, 2)
        }
    assert [sum(map(bool, each)) for each in found.values()] == [4, 3, 0]
    assert bytes(70_000) in Path("copy").read_bytes()


def test_nbart_map_still_knows_what_it_has_made():
    with ExitStack() as stack:
        run = Mapping(Request(("cat", "{}"), (), Path("output"), CallOptions(), Threads(3)), stack)
        run.run(["a.txt"])
        assert (run.made, run.unchanged) == (0, 1)


def test_the_relays_messages_can_still_be_sent_again():
    assert list(unanswered.read(POOL / "unanswered/kept.jsonl")) == [(b"ping", b"\xff")]
