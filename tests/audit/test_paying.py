"""Periods, standbys and checkpoints: each transfer is paid once, and history stays as it was."""

import json
import random
import shutil
from datetime import UTC, date, datetime

import pytest

from nbart.audit import audit
from nbart.audit.checks import log_replay
from nbart.errors import CheckFailed, NewerFormat, UsageError
from nbart.model.shape import Shape
from nbart.sim.members import key_of
from nbart.store.chain import EMPTY
from nbart.store.register import Observing, Register, Stopped
from nbart.store.register_lines import parse, spell
from tests.audit.runs import Site, lines_of, run, save


def dated(transfer, **options):
    """`jan` closes in January of 2026, and so on."""
    month = ["jan", "feb", "mar", "apr"].index(transfer[:3]) + 1
    return run(transfer, on=f"2026-0{month}-28T23:00", **options)


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path).observe(dated("jan"), dated("feb", p1="corrupt-block"))


def names(totals):
    return [each.transfer for each in totals.transfers]


def kept(site, totals):
    path = site.folder / "earlier.json"
    path.write_text(json.dumps(totals.document()))
    return path


def resigned(site, edit):
    """What the observer can do with its own key: edit its lines, then chain and sign them anew."""
    lines, head = [], EMPTY
    for data in site.register.read_bytes().splitlines():
        line, head = parse(data, head)
        lines.append(line)
    text, head = b"", EMPTY
    for line in edit(lines):
        data, head = spell(line.signed(head, key_of("observer")), head)
        text += data
    site.register.write_bytes(text)


def test_a_ledger_lists_each_transfer_with_its_time_length_and_digest(site):
    totals = site.ledger()
    assert (totals.log, totals.findings, names(totals)) == ("complete", (), ["jan", "feb"])
    first = totals.document()["transfers"][0]
    assert first["closed_at"] == json.loads(lines_of(dated("jan"))[-1])["time"]
    assert first["digest"] == dated("jan").observer.certificate.digest.hex()
    assert (first["value_bytes"], first["registered"]) == (7, True)
    assert [row.bytes for row in totals.rows[:2]] == [14, 7]
    assert (
        totals.transfers_csv().splitlines()[1] == f"jan,{first['closed_at']},7,{first['digest']},"
    )


@pytest.mark.parametrize(
    ("period", "counted"),
    [
        ({"since": "2026-02", "until": "2026-02"}, ["feb"]),
        ({"until": "2026-01-28"}, ["jan"]),
        ({"until": date(2026, 1, 27)}, []),
        ({"since": " 2026/1/29 "}, ["feb"]),
        ({"until": "2026-01-28T23:00"}, []),
        ({"since": "2026-01-29T00:00+01:00"}, ["jan", "feb"]),
        ({"since": datetime(2026, 1, 28, 23, 1, tzinfo=UTC)}, ["feb"]),
    ],
)
def test_a_period_takes_its_days_whole_with_or_without_a_register(site, period, counted):
    assert names(site.ledger(**period)) == counted
    site.register.unlink()
    assert names(site.ledger(**period)) == counted


@pytest.mark.parametrize("text", ["01/02/2026", "2026-02-30", "20260201", "2026", "", "9999-12"])
def test_a_date_that_is_wrong_or_ambiguous_is_refused(site, text):
    with pytest.raises(UsageError, match="until must be a month, a day or a time"):
        site.ledger(until=text)


def test_a_fault_outside_the_period_is_not_this_ledgers(site):
    site.log(transfer="jan").unlink()
    totals = site.ledger(since="2026-02")
    assert (names(totals), totals.skipped, totals.log) == (["feb"], {}, "complete")


def test_a_standby_is_not_withheld_unless_it_did_wrong(tmp_path):
    worlds = run("t1", p1="silent"), run("t2", p1="corrupt-block"), run("t3")
    row = Site(tmp_path).observe(*worlds, standby=("p1",)).ledger().rows[1]
    assert (row.joined, row.certified, row.standby, row.reasons) == (3, 1, 1, {"bad_block": 1})


def test_after_counts_and_replays_only_what_is_new(site, monkeypatch):
    earlier, opened = kept(site, site.ledger()), set()
    site.observe(dated("mar"))
    read = log_replay.ReplayedLog.read
    monkeypatch.setattr(
        log_replay.ReplayedLog, "read", lambda log, of: opened.add(log.transfer) or read(log, of)
    )
    march = site.ledger(after=earlier)
    assert (names(march), march.log, opened) == (["mar"], "complete", {"mar"})
    nothing = site.ledger(after=march)
    assert (nothing.counted, nothing.checkpoint) == (0, march.checkpoint)


def test_logs_that_are_paid_for_may_be_archived(site):
    earlier = site.ledger()
    for folder in site.state.glob("*/[jf]*"):
        shutil.rmtree(folder)
    march = site.observe(dated("mar")).ledger(after=earlier)
    assert (names(march), march.log) == (["mar"], "complete")


def test_what_a_ledger_had_to_skip_is_owed_until_it_counts(site):
    site.log(transfer="jan").rename(away := site.folder / "away")
    first = site.ledger()
    second = site.observe(dated("mar")).ledger(after=first)
    away.rename(site.log(transfer="jan"))
    third = site.ledger(after=second)
    assert [names(totals) for totals in (first, second, third)] == [["feb"], ["mar"], ["jan"]]
    assert [totals.log for totals in (first, second, third)] == ["truncated"] * 2 + ["complete"]


def test_what_came_before_a_first_ledgers_period_is_never_paid_later(site):
    site.observe(dated("mar"))
    february = site.ledger(since="2026-02", until="2026-02")
    assert names(site.ledger(after=february)) == ["mar"]


def test_a_close_dated_back_into_a_paid_month_is_still_owed(site):
    first = site.ledger(until="2026-02")
    site.observe(dated("jan-late"), dated("mar"))
    second = site.ledger(after=first, since="2026-03")
    assert (names(second), names(site.ledger(after=second))) == (["mar"], ["jan-late"])


@pytest.mark.parametrize(
    "edit",
    [
        lambda lines: lines[2:],
        lambda lines: lines[:2],
        lambda lines: [line._replace(standby=("p1",)) for line in lines],
    ],
    ids=["a transfer hidden", "the end cut", "a line changed"],
)
def test_history_cannot_be_rewritten_behind_a_ledger(site, edit):
    earlier = site.ledger()
    resigned(site, edit)
    site.observe(dated("mar"), dated("apr"))
    with pytest.raises(CheckFailed, match="does not have the line 4 at which the earlier ledger"):
        site.ledger(after=earlier)


def test_a_register_that_has_gone_or_was_edited_stops_the_next_ledger(site):
    earlier = site.ledger()
    site.register.write_bytes(site.register.read_bytes().replace(b'bytes":7', b'bytes":8', 1))
    with pytest.raises(CheckFailed, match="tampered at line 2: its hash does not match"):
        site.ledger(after=earlier)
    site.register.unlink()
    with pytest.raises(CheckFailed, match="that was not given"):
        site.ledger(after=earlier)


def test_a_certificate_that_is_registered_again_is_not_paid_again(site):
    earlier = site.ledger()
    site.observe(dated("jan"))
    assert (site.ledger().counted, site.ledger(after=earlier).counted) == (2, 0)


def test_transfers_from_before_the_register_count_once_and_are_marked(tmp_path):
    site = Site(tmp_path, dated("jan"))
    first = site.ledger()
    both = site.observe(dated("feb")).ledger()
    assert [each.registered for each in both.transfers] == [False, True]
    assert (both.log, "counted, in no register: jan" in str(both)) == ("complete", True)
    assert names(site.ledger(after=first)) == ["feb"]
    assert names(site.ledger(after=site.ledger(until="2025-12"))) == ["feb"]
    site.observe(dated("jan"))  # as an observer might, to be paid again
    for paths in ([site.state], [site.state, site.register]):
        assert names(site.ledger(*paths, after=site.ledger(after=first))) == []


def test_a_close_that_the_register_has_yet_to_mend_is_paid_once(site):
    site.observe(dated("mar", p4="silent"), standby=("p4",))
    site.register.write_bytes(site.register.read_bytes()[:-100])
    early, chained = site.ledger(), site.ledger(after=site.ledger(until="2026-02"))
    assert (early.counted, early.rows[4].standby, early.log) == (3, 1, "complete")
    assert (names(chained), chained.skipped, chained.log) == (["mar"], {}, "complete")
    assert names(site.ledger(after=chained)) == []
    site.observe()
    assert (names(site.ledger(after=early)), names(site.ledger(after=chained))) == ([], [])


def test_a_log_that_was_completed_after_its_transfer_stopped_is_paid_once(site):
    writer, world = Register(site.register.parent, "observer", key_of("observer")), dated("mar")
    writer.write([Observing("mar", world.roster.digest, (), True), Stopped("mar")])
    first = site.observe(dated("apr")).ledger()
    save(world, site.state)
    second = site.ledger(after=first)
    assert (names(second), names(site.ledger(after=second))) == (["mar"], [])


def test_a_hole_that_a_power_cut_left_in_the_register_costs_no_transfer(site):
    first, writer = site.ledger(), Register(site.register.parent, "observer", key_of("observer"))
    worlds = dated("mar"), dated("apr")
    writer.write([Observing(w.roster.transfer, w.roster.digest, (), True) for w in worlds])
    synced = site.register.stat().st_size
    for world in worlds:
        save(world, site.state)
    site.observe()
    whole = site.register.read_bytes()
    site.register.write_bytes(whole[:synced] + bytes(100) + whole[synced + 100 :])
    second = site.ledger(after=first)
    assert (names(second), second.log) == (["mar", "apr"], "complete")
    assert names(site.observe().ledger(after=second)) == []


def test_an_abandoned_transfer_troubles_no_later_ledger(site):
    writer = Register(site.register.parent, "observer", key_of("observer"))
    writer.write([Observing("t1", run().roster.digest, (), True), Stopped("t1")])
    site.log().parent.mkdir()
    site.log().write_bytes(lines_of(run())[0])
    first = site.observe(dated("mar")).ledger()
    assert (first.log, site.ledger(after=first).log) == ("open", "complete")


def test_the_register_shows_a_transfer_of_which_nothing_else_is_left(site):
    for folder in site.state.glob("*/jan"):
        shutil.rmtree(folder)
    _, hidden = audit(site.cluster, site.state)
    assert (hidden.log, hidden.passed, hidden.value_bytes) == ("truncated", False, 7)
    assert [(f.kind, f.node) for f in hidden.findings] == [("missing_log", "observer")]


def test_a_transfer_that_the_register_leaves_out_is_a_finding(site):
    save(dated("mar"), site.state)
    totals = site.ledger()
    assert ([f.kind for f in totals.findings], totals.log) == (["unregistered"], "unverified")


@pytest.mark.parametrize(
    "change",
    [{"value_bytes": 700}, {"time": "2026-01-01T00:00:00.000000Z"}, {"standby": ("p0", "p1")}],
)
def test_a_closing_line_must_fit_its_log(site, change):
    honest = site.ledger()
    resigned(site, lambda lines: [*lines[:3], lines[3]._replace(**change)])
    totals = site.ledger()
    assert [(f.kind, f.node) for f in totals.findings] == [("bad_register", "observer")]
    assert (totals.rows, totals.transfers) == (honest.rows, honest.transfers)


def test_a_register_that_was_rechained_without_the_key_is_tampered(site):
    text, read, written = b"", EMPTY, EMPTY
    for data in site.register.read_bytes().splitlines():
        line, read = parse(data, read)
        data, written = spell(line._replace(standby=("p1",)), written)
        text += data
    site.register.write_bytes(text)
    totals = site.ledger()
    assert "tampered at line 2: its signature does not hold" in totals.findings[0].text
    assert (totals.counted, totals.rows[1].standby, totals.log) == (2, 0, "tampered")


def test_no_changed_byte_of_a_register_passes(tmp_path):
    site = Site(tmp_path).observe(run(shape=Shape.of(1, 1, 0, 0)))
    whole = site.register.read_bytes()
    for at in range(0, len(whole) - 80, 7):
        site.register.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        assert not all(result.passed for result in audit(site.cluster, site.register.parent)), at


def test_copies_and_parts_of_a_state_folder_give_the_same_ledger(site):
    shutil.copytree(site.state, old := site.folder / "backup")
    first = site.ledger()
    whole = site.observe(dated("mar")).ledger()
    own = site.state / "observer"
    for paths in ([old, site.state], [site.folder], [own], list(own.glob("[a-z]*"))):
        assert site.ledger(*paths) == whole
        assert names(site.ledger(*paths, after=first)) == ["mar"]
    part = site.ledger(own / "feb")
    assert (names(part), part.log) == (["feb"], "complete")
    assert names(site.ledger(after=part)) == ["jan", "mar"]


def test_two_registers_that_part_ways_are_two_histories(site):
    shutil.copytree(site.folder, other := site.folder.parent / f"{site.folder.name}-other")
    site.observe(dated("mar"))
    totals = site.ledger(site.state, Site(other).observe(dated("apr")).state)
    assert ([f.kind for f in totals.findings], totals.log) == (["two_histories"], "tampered")


@pytest.mark.parametrize("seed", range(4))
def test_any_chain_of_ledgers_pays_each_transfer_exactly_once(tmp_path, seed):
    rng, site, small = random.Random(seed), Site(tmp_path), Shape.of(1, 1, 0, 0)
    due = [f"{month}{k}" for month in ("jan", "feb", "mar") for k in range(4)]
    paid, earlier = [], None
    for name in rng.sample(due, len(due)):
        site.observe(dated(name, shape=small))
        lost = rng.choice(sorted(site.state.glob("observer/*/observer.jsonl")))
        lost.rename(away := tmp_path / "away")
        period = rng.choice([{}, {"until": "2026-01"}, {"since": "2026-02"} if earlier else {}])
        totals = site.ledger(after=earlier, **period)
        paid, earlier = paid + names(totals), kept(site, totals)
        away.rename(lost)
    assert sorted(paid + names(site.ledger(after=earlier))) == sorted(due)


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode("utf-16"),
        lambda text: json.dumps(json.loads(text), indent=2, sort_keys=True).encode("utf-8-sig"),
        lambda text: "".join(f"> {text[k : k + 60]}\r\n" for k in range(0, len(text), 60)).encode(),
    ],
)
def test_a_ledger_survives_editors_and_mail(site, saved):
    earlier = kept(site, site.ledger(until="2026-01"))
    earlier.write_bytes(saved(earlier.read_text()))
    assert names(site.ledger(after=earlier)) == ["feb"]


@pytest.mark.parametrize(
    ("edit", "error", "message"),
    [
        (lambda text: "", UsageError, "it is empty"),
        (lambda text: text[:-9], UsageError, "it is not JSON"),
        (lambda text: '{"counted": 0, "rows": []}', UsageError, "it has no checkpoint"),
        (lambda text: text.replace('"line": 4', '"line": -4'), UsageError, "is not a count"),
        (lambda text: text.replace('"format": 1', '"format": 2'), NewerFormat, "Upgrade"),
    ],
)
def test_a_file_that_is_no_ledger_is_refused(site, edit, error, message):
    earlier = kept(site, site.ledger())
    earlier.write_text(edit(earlier.read_text()))
    with pytest.raises(error, match=message):
        site.ledger(after=earlier)
