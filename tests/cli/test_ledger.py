import csv
import json

import pytest

from tests.audit.commands import nbart
from tests.audit.runs import Site, lines_of, run


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path, run("t1"), run("t2", p1="corrupt-block"))


def test_it_prints_a_table(site):
    result = nbart("ledger", site.cluster, site.state)
    assert result.exit_code == 0
    assert (
        "p1    producer       2          1         1        0      7  1 bad block (reported)\n"
        in result.stdout
    )


def test_json_and_csv_come_from_one_run(site):
    path = site.folder / "rewards.csv"
    document = json.loads(nbart("ledger", site.cluster, site.state, "--json", "--csv", path).stdout)
    assert (document["counted"], document["skipped"]) == (2, {})
    assert document["rows"][1] == {
        "node": "p1",
        "role": "producer",
        "joined": 2,
        "certified": 1,
        "withheld": 1,
        "reasons": {"bad_block": 1},
        "standby": 0,
        "bytes": 7,
        "owner": None,
        **dict.fromkeys(["calls", "credit", "seconds", "unchecked"], 0),
    }
    with path.open(newline="") as file:
        assert [row["certified"] for row in csv.DictReader(file)] == list("21222222")


def test_a_month_is_listed_in_text_and_csv_and_the_next_goes_on_from_its_json(tmp_path):
    site = Site(tmp_path).observe(run("t1", on="2026-01-31T23:00"), run("t2", on="2026-02-01"))
    words, listed = ("ledger", site.cluster, site.state), tmp_path / "transfers.csv"
    text = nbart(*words, "--until", "2026-01", "--transfers", "--transfers-csv", listed).stdout
    assert text.splitlines()[1].startswith("t1        2026-01-31T23:00:00")
    assert "period: closed before 2026-02-01 00:00:00 UTC" in text
    with listed.open(newline="") as file:
        assert [(row["transfer"], row["value_bytes"]) for row in csv.DictReader(file)] == [
            ("t1", "7")
        ]
    (january := tmp_path / "january.json").write_text(
        nbart(*words, "--until", "2026-01-31", "--json").stdout
    )
    february = json.loads(nbart(*words, "--after", january, "--json").stdout)
    assert february == site.ledger(after=january).document()
    assert [each["transfer"] for each in february["transfers"]] == ["t2"]
    assert nbart(*words, "--after", january, "--csv", january).exit_code == 2
    site.register.unlink()
    result = nbart(*words, "--after", january, "--json")
    assert (result.exit_code, result.stdout) == (1, "")


@pytest.mark.parametrize(("dropped", "code"), [(slice(2, None), 3), (slice(1, 2), 1)])
def test_a_transfer_that_does_not_count_is_named_and_sets_the_exit_code(site, dropped, code):
    lines = lines_of(run("t3"))
    del lines[dropped]
    result = nbart("ledger", site.cluster, site.state, site.loose(lines))
    assert result.exit_code == code
    assert "not counted: t3: " in result.stdout
    assert result.stdout.endswith("2 transfers counted, 1 not\n")
