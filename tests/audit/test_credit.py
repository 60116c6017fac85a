"""Credit in ledgers: by node and by owner, once in a series, and as its owner can prove it."""

import csv
import io
import json
import random
import shutil
import tracemalloc
from dataclasses import replace
from decimal import Decimal

import pytest

from nbart.audit import audit, html_page, ledger
from nbart.audit.checks import all_transfers
from nbart.audit.files.on_disk import DiskTable
from nbart.crypto.keys import SecretKey
from nbart.sim.members import key_of
from nbart.store.chain import EMPTY
from nbart.store.register_lines import Line, parse, spell
from tests.audit.commands import nbart
from tests.audit.homes import OWNERS, POOL_KEY, Home, column, printed, task


@pytest.fixture
def home(tmp_path):
    home = Home(tmp_path / "pool").work("jan1", "jan2", calls=1)
    spoilt = task("feb1", p1="corrupt-block")
    return home.close(spoilt).credit(spoilt, calls=1, unchecked=True)


def with_last_statement(home, change, again=False):
    """Chain another statement in place of the register's last line, or after it."""
    kept, head = home.register.read_bytes().splitlines(True), EMPTY
    kept = kept if again else kept[:-1]
    for data in kept:
        _, head = parse(data.rstrip(), head)
    statement = change(replace(home.statements[-1], line=head.lines + 1))
    home.register.write_bytes(b"".join([*kept, spell(Line.of(statement), head)[0]]))


def test_a_home_gives_each_nodes_owner_and_exact_credit(home):
    document = printed("ledger", home.folder)
    assert column(document, "owner") == OWNERS
    assert column(document, "calls") == {"p0": 3, "p1": 2, "p2": 3}
    assert column(document, "credit") == {"p0": 0.3, "p1": 0.2, "p2": 0.3}
    assert column(document, "seconds") == {"p0": 2.1, "p1": 1.4, "p2": 2.1}
    assert column(document, "unchecked") == {"p0": 1, "p1": 0, "p2": 1}
    assert document == printed("ledger", home.cluster) == ledger(home.folder).document()


def test_every_form_by_owner_says_the_same(home, tmp_path):
    document = printed("ledger", home.folder, "--by", "owner", "--csv", tmp_path / "o.csv")
    assert column(document, "credit") == {"alice": 0.5, "bob b": 0.3, "c0": 0}
    alice = next(csv.reader((tmp_path / "o.csv").read_text().splitlines()[1:]))
    assert alice[:8] == ["alice", "5", "0.5", "3.5", "1", "6", "5", "1"]
    table = nbart("ledger", home.folder, "--by", "owner").stdout
    assert table.splitlines()[1].split()[:8] == [*alice[:3], "3.50", *alice[4:8]]
    assert '">alice</td><td style="text-align:right">5<' in ledger(home.folder)._repr_html_()


@pytest.mark.parametrize("owner", ["=1+1", "@SUM(A1)", "a;=1", "<script>", "a\nb\x1b[2J"])
def test_an_owners_name_stays_text(tmp_path, owner):
    home = Home(tmp_path / "pool", dict.fromkeys(OWNERS, owner)).work("jan1", "jan2")
    totals = ledger(home.folder)
    for by in ("node", "owner"):
        cells = [
            c
            for d in ",;"
            for row in csv.reader(io.StringIO(totals.csv(by)), delimiter=d)
            for c in row
        ]
        assert not any(cell.startswith(("=", "@")) for cell in cells)
    assert "<script" not in totals._repr_html_() + html_page(audit(home.folder))
    text = nbart("ledger", home.folder).stdout
    assert (len(text.splitlines()), "\x1b" in text) == (7, False)


def test_a_register_that_has_lost_its_last_line_end_loses_no_credit(home):
    home.register.write_bytes(home.register.read_bytes().rstrip())
    assert column(printed("ledger", home.folder), "calls")["p0"] == 3


def test_credit_stays_with_the_owner_that_was_signed(home):
    home.cluster.write_text(home.cluster.read_text().replace("bob b", "mallory"))
    credit = column(printed("ledger", home.folder, "--by", "owner"), "credit")
    assert (credit["bob b"], credit["mallory"]) == (0.3, 0)


@pytest.mark.mostly_long
@pytest.mark.parametrize("seed", range(6))
def test_any_series_of_ledgers_pays_each_statement_once(tmp_path, seed):
    rng, home = random.Random(seed), Home(tmp_path / "pool")
    names = ["jan1", "jan2", "feb1", "feb2", "mar1"]
    waiting, uncredited, paid, after = rng.sample(names, 5), [], 0, []
    while waiting or uncredited:
        if waiting and (not uncredited or rng.random() < 0.6):
            home.close(task(waiting[-1]))
            uncredited.append(waiting.pop())
        else:  # after a ledger has seen its closing line. Powers of ten show which one was paid.
            name = uncredited.pop(rng.randrange(len(uncredited)))
            home.credit(task(name), calls=10 ** names.index(name))
        lost = rng.choice(sorted(home.state.glob("observer/*/observer.jsonl")))
        lost.rename(away := tmp_path / "away") if (is_lost := rng.random() < 0.3) else None
        period = rng.choice([[], ["--until", "2026-01"], ["--since", "2026-02"] if after else []])
        after = ["--after", home.saved(f"{len(waiting)}-{len(uncredited)}", *after, *period)]
        paid += column(json.loads(after[1].read_text()), "calls").get("p0", 0)
        away.rename(lost) if is_lost else None
    assert paid + column(printed("ledger", home.folder, *after), "calls").get("p0", 0) == 11111


def test_a_transfer_that_runs_while_a_later_ledger_is_made_is_no_finding(home, monkeypatch):
    first, search = home.saved("first"), all_transfers.Index

    def work_and_search(*arguments, **options):
        home.work("mar1")
        return search(*arguments, **options)

    monkeypatch.setattr(all_transfers, "Index", work_and_search)
    later = ledger(home.folder, after=first)
    assert (later.log, later.findings, later.rows[0].calls) == ("complete", (), 10)


def test_a_first_ledgers_period_leaves_earlier_credit_out_for_good(home):
    first = home.saved("feb", "--since", "2026-02")
    assert column(json.loads(first.read_text()), "calls") == {"p0": 1, "p1": 0, "p2": 1}
    assert printed("ledger", home.folder, "--after", first)["rows"] == []


@pytest.mark.parametrize(
    ("change", "again", "calls"),
    [
        (lambda s: replace(s, earned=replace(s.earned, calls=900)), False, 2),
        (lambda s: s.signed(key_of("p0")), False, 2),
        (lambda s: s.signed(key_of("observer")), True, 3),
    ],
    ids=["changed", "signed by the earner", "twice for one transfer"],
)
def test_a_false_line_of_credit_is_not_paid(home, change, again, calls):
    with_last_statement(home, change, again)
    assert column(printed("ledger", home.folder, code=1), "calls")["p0"] == calls


def test_a_closing_line_and_a_statement_under_an_unknown_key_pay_nothing(home):
    home.writer._key = key_of("p0")
    home.work("mar1")
    assert column(printed("ledger", home.folder, code=1), "calls")["p0"] == 3


def test_credit_for_a_producer_that_was_not_certified_is_a_finding(home):
    spoilt = task("feb2", p1="corrupt-block")
    home.close(spoilt).credit(spoilt, earners=["p1"])
    (finding,) = printed("ledger", home.folder, code=1)["findings"]
    assert "credits p1, which feb2 does not certify" in finding["text"]


def test_a_member_totals_the_certificates_that_it_holds(home):
    own = home.cluster, home.state / "p1"
    assert "give --as NODE" in nbart("ledger", *own).stderr
    first = printed("ledger", *own, "--as", "p1")
    assert [(r["node"], r["certified"], r["withheld"], r["bytes"]) for r in first["rows"]] == [
        ("p1", 2, 1, 14)
    ]
    assert printed("ledger", *own, "--as", "p1", "--until", "2026-01")["counted"] == 2
    (earlier := home.folder / "own.json").write_text(json.dumps(first))
    home.work("mar1")
    assert printed("ledger", *own, "--as", "p1", "--after", earlier)["counted"] == 1
    assert "is for p1, and this" in nbart("ledger", home.folder, "--after", earlier).stderr
    assert column(printed("ledger", home.folder, "--as", "p1"), "calls") == {"p1": 12}


def test_a_member_gets_nothing_for_a_certificate_that_it_has_edited(home):
    (home.state / "p1" / "feb1" / "producer.jsonl").unlink()
    file = home.certificate("p1", "feb1")
    edited = json.loads(file.read_text())
    edited |= {"certified_producers": ["p0", "p1", "p2"], "withheld_producers": {}}
    file.write_text(json.dumps(edited))
    document = printed("ledger", home.cluster, home.state / "p1", "--as", "p1", code=3)
    assert (column(document, "certified"), list(document["skipped"])) == ({"p1": 2}, ["feb1"])


def test_a_workers_home_gives_its_credit_and_says_whose_key_checked_it(home):
    own = home.worker("p1")
    ways = {
        "owner": [own],
        "given": [own / "credit.txt", "--pool-key", POOL_KEY, "--as", "p1"],
        "cluster file": [home.cluster, own],
    }
    for source, words in ways.items():
        document = printed("ledger", *words)
        assert (column(document, "credit"), document["key_source"]) == ({"p1": 0.2}, source)
    assert f"{POOL_KEY}, from the worker's own home" in nbart("ledger", own).stdout
    assert "Give --pool-key" in nbart("ledger", own / "credit.txt").stderr
    assert "Give --as NODE" in nbart("ledger", own / "credit.txt", "--pool-key", POOL_KEY).stderr
    both = printed("ledger", home.worker("p0"), own, own, "--by", "owner")
    assert column(both, "credit") == {"alice": 0.5}


def test_no_statement_counts_twice_nor_anothers_nor_another_pools(home):
    own, (first, _, last) = home.worker("p1"), home.statements
    more = replace(first, earned=replace(first.earned, certificate=bytes(32), credit=Decimal(99)))
    with (own / "credit.txt").open("a") as file:
        file.write(f"{first.text}\n{first.text[:50]}")
    assert column(printed("ledger", own), "credit") == {"p1": 0.2}
    with (own / "credit.txt").open("a") as file:
        file.write(f"\n{last.text}\n{more.text}\n{more.signed(SecretKey.generate()).text}\n")
    document = printed("ledger", own, code=1)
    assert column(document, "credit") == {"p1": 0.2}
    assert [finding["text"].partition(", as ")[2] for finding in document["findings"]] == [
        "no statement: line 4",
        "another worker's, and not p1's: line 5",
        "not signed by the pool's key, so changed or another pool's: 2 lines, from line 6",
    ]


def test_a_workers_ledgers_form_a_series_too(home):
    january = home.saved("own", "--until", "2026-01", of=home.worker("p0"))
    own = home.work("jan3").worker("p0")
    with (own / "credit.txt").open("a") as file:
        file.write(f"{home.statements[0].text}\n")
    assert column(printed("ledger", own, "--after", january), "calls") == {"p0": 11}
    (own / "credit.txt").write_text(f"{home.statements[1].text}\n{home.statements[0].text}\n")
    assert "no file that was given has that line" in nbart("ledger", own, "--after", january).stderr


def test_the_audit_shows_the_statements_that_an_operator_has_hidden(home):
    before = home.register.read_bytes()
    own = home.work("feb2").worker("p2")
    assert nbart("audit", home.folder, own).exit_code == 0
    assert nbart("audit", own, home.saved("true")).exit_code == 0
    home.register.write_bytes(before)
    for folder in home.state.glob("*/feb2"):
        shutil.rmtree(folder)
    short = home.saved("short", "--by", "owner")
    for words in ([home.folder, own], [own, home.cluster], [own, short]):
        result = nbart("audit", *words, "--brief")
        assert (result.exit_code, home.statements[-1].text in result.stdout) == (1, True)
    assert "1 credit for 10 calls to p2 (bob b)" in nbart("ledger", home.folder, own).stdout


def test_a_later_months_ledger_is_held_only_to_its_own_statements(home):
    january = home.saved("jan", "--until", "2026-01")
    february, own = home.saved("feb", "--after", january), home.worker("p0")
    assert nbart("audit", own, january, february).exit_code == 0
    february.write_text(february.read_text().replace('"credit": 0.1', '"credit": 0.05', 1))
    assert "gives p0 0.05 credit for 1 call" in nbart("audit", own, february).stdout


def test_a_statement_that_came_after_a_ledger_is_not_called_a_wrong_sum(home):
    early = home.close(task("mar1")).saved("early")
    own = home.credit(task("mar1")).worker("p0")
    said = nbart("audit", own, early).stdout
    assert ("It leaves out 1 statement" in said, "wrong" in said) == (True, False)
    assert nbart("audit", own, home.saved("next", "--after", early)).exit_code == 0


def test_a_ledger_for_one_node_owes_its_fellow_earners_nothing(home):
    own = home.worker("p1")
    assert nbart("audit", own, home.saved("p1", "--as", "p1")).exit_code == 0
    result = nbart("audit", own, home.saved("own", of=own))
    assert (result.exit_code, "Give the operator's ledger" in result.stderr) == (2, True)


def test_another_owners_row_does_not_hide_what_is_unpaid(tmp_path):
    home = Home(tmp_path / "pool", {"p0": "a b", "p1": "ab", "p2": "c"}).work("jan1")
    document = json.loads((saved := home.saved("all", "--by", "owner")).read_text())
    next(row for row in document["rows"] if row["owner"] == "a b").update(calls=0, credit=0)
    saved.write_text(json.dumps(document))
    assert "gives a b 0 credit" in nbart("audit", home.worker("p0"), saved).stdout


def test_a_forged_statement_proves_nothing_against_the_operator(home):
    own, last = home.worker("p0"), home.statements[-1]
    forged = replace(last, earned=replace(last.earned, calls=900)).signed(key_of("p0"))
    (own / "credit.txt").write_text(f"{forged.text}\n")
    (finding,) = printed("ledger", home.folder, own)["findings"]
    assert (finding["kind"], finding["node"]) == ("bad_statement", None)


def test_a_table_on_disk_keeps_its_order_and_takes_no_memory():
    table, keys = DiskTable(), random.Random(0).sample(range(3000), 3000)
    tracemalloc.start()
    for key in keys:
        table.put(key, [key, bytes(200)])
    assert all(value[0] == k for k, value in enumerate(table))
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (len(table), table[-2][0], table[5][0], table.get(3000)) == (3000, 2998, 5, None)
    assert peak_bytes < 200_000
