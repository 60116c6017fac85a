import csv
import io
import shutil

import pytest

from nbart.audit import LedgerRow, ledger
from nbart.errors import UsageError
from nbart.sim.members import roster_of
from tests.audit.runs import SHAPE, Site, lines_of, run, simulate


@pytest.fixture
def site(tmp_path):
    return Site(
        tmp_path,
        run("t1"),
        run("t2", p1="corrupt-block"),
        run("t3", p1="silent", c2="free-ride"),
        run("t4", p1="corrupt-block", c2="crash"),
    )


def test_the_ledger_totals_each_node_with_its_reasons(site):
    totals = ledger(site.cluster, site.state)
    assert (totals.counted, totals.skipped, totals.log) == (4, {}, "complete")
    assert [row.node for row in totals.rows] == ["p0", "p1", "p2", "p3", "p4", "c0", "c1", "c2"]
    assert totals.rows[0] == LedgerRow("p0", "producer", 4, 4, 0, {}, 0, 28)
    assert totals.rows[1] == LedgerRow(
        "p1", "producer", 4, 1, 3, {"bad_block": 2, "silent": 1}, 0, 7
    )
    assert totals.rows[7] == LedgerRow(
        "c2", "consumer", 4, 2, 2, {"no_receipt": 1, "silent": 1}, 0, 14
    )


def test_copies_of_a_log_count_once(site):
    shutil.copytree(site.state, site.folder / "backup")
    earlier = site.loose(lines_of(run("t1"))[:3])
    paths = [earlier, site.state, site.state, site.folder / "backup"]
    assert ledger(site.cluster, paths) == ledger(site.cluster, site.state)


def test_only_a_complete_log_of_the_observers_counts(site):
    site.log(transfer="t2").write_bytes(site.log(transfer="t2").read_bytes()[:-20])
    site.log(transfer="t3").write_bytes(site.log(transfer="t3").read_bytes().replace(b"c2", b"c1"))
    site.log(transfer="t4").unlink()
    totals = ledger(site.cluster, site.state)
    assert (totals.counted, totals.rows[1].joined, totals.log) == (1, 1, "tampered")
    assert "is truncated" in totals.skipped["t2"]
    assert "is tampered at line 1" in totals.skipped["t3"]
    assert "is missing from its folder" in totals.skipped["t4"]
    assert str(totals).endswith("1 transfer counted, 3 not")


def test_a_node_with_two_roles_has_two_rows(tmp_path):
    site = Site(tmp_path, simulate(roster_of(SHAPE, "t1", shared_nodes=1)))
    rows = ledger(site.cluster, site.state).rows
    assert [(row.role, row.joined) for row in rows if row.node == "p0"] == [
        ("producer", 1),
        ("consumer", 1),
    ]


def test_the_table_and_the_csv_say_the_same(site):
    totals = ledger(site.cluster, site.state)
    reasons = "2 bad block (reported), 1 silent (no blame)"
    rows = list(csv.reader(io.StringIO(totals.csv())))
    assert rows[0] == [
        "node",
        "role",
        "joined",
        "certified",
        "withheld",
        "reasons",
        "standby",
        "bytes",
        *("owner", "calls", "credit", "seconds", "unchecked"),
    ]
    assert rows[2] == ["p1", "producer", "4", "1", "3", reasons, "0", "7", "", *"0000"]
    assert str(totals).splitlines()[2].split(None, 7) == [*rows[2][:5], "0", "7", reasons]


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1", "@SUM(A1)", "a;=1"])
def test_no_name_in_a_csv_can_be_a_formula(site, name):
    site.cluster.write_text(site.cluster.read_text().replace("[nodes.p1]", f'[nodes."{name}"]'))
    with pytest.raises(UsageError, match="cannot name a node"):
        ledger(site.cluster, site.state)
