"""What an owner is told when it checks its pay, and when it has asked for the wrong thing."""

import json
import textwrap

import pytest

from tests.audit.commands import nbart
from tests.audit.homes import POOL_KEY, Home


@pytest.fixture
def home(tmp_path):
    return Home(tmp_path / "pool").work("jan1", "jan2", calls=1)


def test_an_audit_says_what_the_statements_were_held_against(home):
    own, paid = home.worker("p2"), home.saved("paid")
    assert "2 statements, held against nothing" in nbart("audit", own).stderr
    assert f"2 statements, held against {paid}" in nbart("audit", own, paid).stderr
    assert "2 statements, held against the register" in nbart("audit", home.folder, own).stderr


def test_an_audit_of_statements_that_mail_has_folded_says_that_it_read_none(home):
    file = home.worker("p2") / "credit.txt"
    file.write_text(textwrap.fill(file.read_text()) + "\n")
    said = nbart("audit", file, home.saved("paid")).stderr
    assert "0 statements" in said
    assert "lines could not be read" in said


def test_an_owner_of_two_machines_is_told_that_one_cannot_show_a_shortfall(home):
    paid, one, other = home.saved("paid", "--by", "owner"), home.worker("p0"), home.worker("p1")
    document = json.loads(paid.read_text())
    document["rows"][0]["credit"] = 0.3  # alice has earned 0.2 on each
    paid.write_text(json.dumps(document))
    assert "may not show without the statements of p1" in nbart("audit", one, paid).stderr
    both = nbart("audit", one, other, paid)
    assert (both.exit_code, "may not show" in both.stderr) == (1, False)
    assert "(other files): signed statements prove credit that is not paid" in both.stdout


def test_an_owners_name_in_place_of_a_workers_is_explained(home):
    file = home.worker("p0") / "credit.txt"
    result = nbart("ledger", file, "--pool-key", POOL_KEY, "--as", "alice")
    assert (result.exit_code, "alice is an owner" in result.stderr) == (2, True)


def test_a_ledger_that_waits_for_an_open_transfer_says_how_to_end_it(home):
    home.register.unlink()
    for folder in home.state.glob("*/jan?"):
        (folder / "certificate.json").unlink(missing_ok=True)
    for log in home.state.glob("*/*/*.jsonl"):
        log.write_text(log.read_text().splitlines(True)[0])
    said = nbart("ledger", home.folder).stderr
    assert ("--abandon" in said, "--as" in said) == (True, False)
