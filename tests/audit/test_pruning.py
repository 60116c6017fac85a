"""`nbart prune` removes only what was paid, and leaves later ledgers and audits whole."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from nbart.audit import audit, ledger
from nbart.audit.checks import log_replay
from nbart.audit.pruning import prune
from nbart.crypto.keys import SecretKey
from nbart.errors import UsageError
from nbart.store import locks, pruned, write_ahead_records
from nbart.store.write_ahead import WriteAhead
from tests.audit.commands import nbart
from tests.audit.homes import POOL_KEY, SMALL, Home, column, printed, task
from tests.audit.runs import lines_of, run, save
from tests.lab import PATIENCE_S, until


@pytest.fixture
def home(tmp_path):
    spoilt = task("jan2", p1="corrupt-block")
    return Home(tmp_path / "pool").work("jan1").close(spoilt).credit(spoilt).work("feb1")


def with_logs(folder):
    return {path.parent.name for path in folder.rglob("*.jsonl")}


def test_only_the_period_goes_and_every_ledger_stays_as_it_was(home):
    january = home.saved("jan", "--until", "2026-01", "--by", "owner")
    before = printed("ledger", home.folder), printed("ledger", home.folder, "--after", january)
    assert printed("prune", home.folder, "--paid", january) == {"pruned": 2, "left": {}}
    assert {path.name for path in home.state.glob("*/[a-z]*")} == {"feb1"}
    assert printed("ledger", home.folder) == before[0] | {"pruned": 2}
    assert printed("ledger", home.folder, "--after", january) == before[1]
    assert printed("prune", home.cluster, "--paid", january)["pruned"] == 0
    assert (
        printed("prune", home.folder, "--paid", home.saved("f", "--after", january))["pruned"] == 1
    )


def test_a_pruned_transfer_passes_its_audit_and_says_that_it_was_pruned(home):
    before = list(audit(home.folder))
    prune(home.folder, home.saved("all"))
    after = list(audit(home.folder))
    assert all(result.passed and result.pruned and result.confirmed for result in after)
    assert [r.certificate.verdict() for r in after] == [r.certificate.verdict() for r in before]
    assert nbart("audit", home.folder, "--brief").stdout == "3 transfers: 3 complete; 3 pruned\n"


def test_deleted_logs_do_not_pass_for_pruned(home):
    paid = home.saved("all")
    prune(home.folder, home.saved("jan", "--until", "2026-01"))
    for folder in home.state.glob("*/feb1"):
        shutil.rmtree(folder)
    pruned.record(home.state / "c0", {"feb1": task("feb1").observer.certificate})
    assert list(printed("prune", home.folder, "--paid", paid, code=1)["left"]) == ["feb1"]
    assert list(printed("ledger", home.folder, code=1)["skipped"]) == ["feb1"]
    pruned.record(home.state / "observer", {"feb1": task("jan1").observer.certificate})
    assert [r.transfer for r in audit(home.folder) if not r.passed] == ["feb1"]


def test_a_kept_verdict_cannot_be_changed(home):
    prune(home.folder, home.saved("all"))
    with closing(sqlite3.connect(home.state / "observer" / ".pruned")) as db, db:
        db.execute("UPDATE verdicts SET verdict = replace(verdict, 'bad_block', 'silent')")
    assert list(ledger(home.folder).skipped) == ["jan2"]


def add_february(ledger, whole):
    ledger["transfers"], ledger["counted"] = whole["transfers"], 3


@pytest.mark.parametrize(
    ("edit", "why"),
    [
        (lambda it, whole: it["transfers"].append(whole["transfers"][2]), "says that it counts 2"),
        (add_february, "'feb1', which it cannot have counted"),
        (lambda it, whole: it.update(whole, until=it["until"]), "outside its period"),
        (lambda it, whole: it.update(whole, rows=it["rows"]), "under calls"),
        (lambda it, _: it["transfers"][0].update(transfer="../p0"), "cannot have counted"),
        (lambda it, _: it["rows"][0].update(credit=2.1), "2.1 under credit"),
        (lambda it, _: it["rows"][1].update(certified=2), "under certified"),
        (lambda it, _: it["checkpoint"]["registers"][0].update(hash="00" * 32), "another home's"),
        (lambda it, _: it.update(keys=[str(SecretKey.generate().public)]), "another home's"),
        (lambda it, _: it.update({"as": ["p0"]}), "it is p0's own"),
    ],
)
def test_a_ledger_that_is_not_true_of_this_home_removes_nothing(home, edit, why):
    path = home.saved("jan", "--until", "2026-01")
    edit(edited := json.loads(path.read_text()), printed("ledger", home.folder))
    path.write_text(json.dumps(edited))
    result = nbart("prune", home.folder, "--paid", path)
    assert (result.exit_code, why in result.stderr) == (1, True), result.output
    assert with_logs(home.state / "observer") == {"jan1", "jan2", "feb1"}


def test_a_ledger_with_a_statement_that_came_late_can_be_pruned_by(home):
    first = home.close(task("feb2")).saved("first")
    second = home.credit(task("feb2")).work("mar1").saved("second", "--after", first)
    assert column(json.loads(second.read_text()), "calls")["p0"] == 20
    assert [prune(home.folder, paid).pruned for paid in (second, first)] == [1, 4]


def test_logs_that_show_a_fault_are_kept(home):
    paid, log = home.saved("all"), home.log("p0", "jan1")
    log.write_bytes(log.read_bytes().replace(b'"time":"2026', b'"time":"2025'))
    assert (
        "its audit fails" in printed("prune", home.folder, "--paid", paid, code=1)["left"]["jan1"]
    )
    assert with_logs(home.state / "observer") == {"jan1"}


def test_values_open_roles_and_users_files_are_left(home):
    paid = home.saved("all")
    (home.state / "c0" / "jan1" / "value.spool").touch()
    (home.state / "p1" / "jan1" / "notes.txt").touch()
    (home.state / "p2" / ".service" / "open").mkdir(parents=True)
    (home.state / "p2" / ".service" / "open" / "jan2.producer").touch()
    home.log("p0", "feb1").write_bytes(lines_of(task("feb1"), "p0")[0])
    running = locks.Lock(home.state / "p0")
    prune(home.folder, paid)
    running.release()
    left = {str(path.relative_to(home.state)) for path in home.state.glob("*/[a-z]*")}
    assert left == {"c0/jan1", "p1/jan1", "p2/jan2", "p0/feb1"}
    assert (ledger(home.folder).counted, prune(home.folder, paid).pruned) == (3, 1)


@pytest.mark.long
def test_a_stop_before_any_removal_leaves_everything_whole(home, tmp_path, monkeypatch):
    paid, whole, unlink = (
        home.saved("jan", "--until", "2026-01-11"),
        ledger(home.folder),
        Path.unlink,
    )
    for steps in (0, 1, 4, 9):  # of ten: a log and a certificate at each of five nodes
        copy, allowed = shutil.copytree(home.folder, tmp_path / str(steps)), iter(range(steps))
        monkeypatch.setattr(Path, "unlink", lambda p, a=allowed, **k: (next(a), unlink(p, **k)))
        with pytest.raises(StopIteration):
            prune(copy, paid)
        monkeypatch.undo()
        assert all(result.passed for result in audit(copy)), steps
        assert pruned.is_pruned(copy / "state" / "observer", "jan1")
        assert ledger(copy).rows == whole.rows
        assert (prune(copy, paid).faulty, list(copy.glob("state/*/jan1"))) == ({}, [])


def test_an_audit_that_pruning_overtakes_finds_no_fault(home, monkeypatch):
    due, read = [home.saved("all")], log_replay.ReplayedLog.read

    def overtaken(log, roster_of):
        if due and log.party.node == "p1":
            prune(home.folder, due.pop())
        read(log, roster_of)

    monkeypatch.setattr(log_replay.ReplayedLog, "read", overtaken)
    assert [(r.passed, r.pruned) for r in audit(home.folder)] == [(True, True)] * 3


def test_a_write_ahead_file_brings_no_pruned_log_back(home):
    own = home.state / "observer"
    piece = write_ahead_records.Piece("jan1/observer.jsonl", 0, lines_of(task("jan1"))[0])
    (own / ".write-ahead").mkdir()
    ahead = write_ahead_records.HEADING + write_ahead_records.record_of([piece])
    (own / ".write-ahead" / "0").write_bytes(ahead)
    prune(home.folder, home.saved("all"))
    assert all(result.passed for result in audit(home.folder))
    WriteAhead(own)
    assert with_logs(own) == set()


def test_a_workers_home_loses_its_paid_logs_and_keeps_its_credit(home):
    own = home.worker("p0")
    shutil.copytree(home.state / "p0", own / "work" / "logs" / "p0")
    before, january = printed("ledger", own), home.saved("jan", "--until", "2026-01")
    foreign = home.folder / "foreign.json"
    foreign.write_text(january.read_text().replace(POOL_KEY, str(SecretKey.generate().public)))
    assert nbart("prune", own, "--paid", foreign).exit_code == 1
    assert (prune(own, january).pruned, with_logs(own)) == (2, {"feb1"})
    assert (prune(own, home.saved("own", of=own)).pruned, with_logs(own)) == (1, set())
    assert printed("ledger", own) == before


def test_transfers_from_before_the_register_are_kept(home):
    save(task("jan3"), home.state)
    assert list(prune(home.folder, home.saved("all")).in_use) == ["jan3"]
    assert ledger(home.folder).counted == 4


def test_a_pruned_transfer_that_an_older_node_runs_again_is_not_paid_again(home):
    prune(home.folder, paid := home.saved("all"))
    again = run("jan1", SMALL, on="2026-03-01T12:00")
    later = home.close(again).credit(again).ledger(after=paid)
    assert later.rows == ()
    assert later.skipped == {"jan1": "jan1 was run again after it had been paid and pruned"}


def test_no_node_runs_a_pruned_transfer_again_even_while_it_lives(lab):
    nodes = {name: lab.node(name) for name in lab.names}
    lab.finish({name: lab.play(name, node=node) for name, node in nodes.items()})
    (paid := lab.folder / "paid.json").write_text(json.dumps(ledger(lab.path).document()))
    until(lambda: not prune(lab.path, paid).in_use)
    for name, node in nodes.items():
        with pytest.raises(UsageError, match="t has closed, and `nbart prune` has removed"):
            lab.play(name, node=node)
    assert ledger(lab.path, after=paid).counted == 0


def test_a_ledger_of_release_2_prunes_and_goes_on_chaining(tmp_path):
    stored = Path(__file__).parents[1] / "contract" / "register1"
    home = shutil.copytree(stored, tmp_path / "home")
    before = ledger(home).rows, ledger(home, after=home / "after-t1.json")
    assert (prune(home, home / "after-t1.json").pruned, with_logs(home)) == (1, {"t2"})
    assert (ledger(home).rows, ledger(home, after=home / "after-t1.json")) == before


def test_an_abandoned_transfer_can_be_pruned(lab):
    lab.node("observer").observe(lab.terms(), abandon=True).certificate(PATIENCE_S)
    lab.stack.close()
    (paid := lab.folder / "paid.json").write_text(json.dumps(ledger(lab.path).document()))
    assert prune(lab.path, paid).pruned == 1
    assert [(r.passed, r.pruned, r.certificate.abandoned) for r in audit(lab.path)] == [(True,) * 3]


@pytest.mark.parametrize("endless", [False, True], ids=["no database", "endless"])
def test_a_members_bad_record_keeps_only_its_own_logs_from_being_pruned(tmp_path, endless):
    home = Home(tmp_path / "other").work("jan1", "jan2")
    record = home.state / "p0" / ".pruned"
    if endless:
        pruned.record(record.parent, {"earlier": None})
        loop = "WITH RECURSIVE n(k) AS (VALUES (1) UNION ALL SELECT k FROM n) SELECT max(k) FROM n"
        with closing(sqlite3.connect(record)) as db, db:
            db.execute(f"CREATE TRIGGER t AFTER INSERT ON pruned BEGIN SELECT ({loop}); END")
    else:
        record.write_text("no database" * 100)
    document = printed("prune", home.folder, "--paid", home.saved("paid"), code=1)
    assert (document["pruned"], list(document["left"])) == (2, [str(record.parent)])
    assert {path.parent.name for path in home.state.glob("*/jan*")} == {"p0"}
