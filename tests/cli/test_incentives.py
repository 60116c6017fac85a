"""`nbart incentives`"""

import json
from dataclasses import asdict

import pytest
from click.testing import CliRunner

from nbart.cli import main
from nbart.sim.incentives import Prices

SMALL = "--producers 3 --consumers 2"


def run(options):
    return CliRunner().invoke(main, ["incentives", *options.split()])


@pytest.mark.long
def test_within_the_bounds_it_prints_the_table_and_what_it_searched():
    result = run("--producers 3 --consumers 3 --coalition-producers 0")
    assert result.exit_code == 0
    row = next(line for line in result.stdout.splitlines() if line.startswith("skip-surplus"))
    assert row.split()[1:6] == ["c0", "non-compliant", "loses", "c0", "98.46"]
    assert row.endswith("p2 snubbing c1, c2 never reporting")
    assert "Searched in full" in result.stdout
    assert "in concert: corrupt-block, early, late, silent, snub, wrong-value." in result.stdout
    assert "in concert: early, late, never-report, omit, silent." in result.stdout
    assert result.stdout.endswith("This is a check, not a proof.\n")


@pytest.mark.long
def test_below_a_bound_it_tells_the_counterexample_and_exits_1():
    result = run(f"{SMALL} --coalition-producers 2 --coalition-consumers 0")
    assert result.exit_code == 1
    assert "p0 and p1: sign and serve a made-up value" in result.stdout
    assert "c0 consumes a wrong value" in result.stdout
    assert "p0 is sure of 78.97 by following, and of 98.97 this way (+20)" in result.stdout
    assert "add 1 producer." in result.stdout


def test_a_riskless_cheat_is_a_caution_and_no_failure():
    result = run("--producers 2 --faulty-producers 0 --coalition-consumers 0 --tactic stall")
    assert result.exit_code == 0
    assert "Caution" in result.stdout
    assert "c0 never gets p0's block" in result.stdout


def test_json_holds_every_finding_and_the_prices_given():
    result = run(f"{SMALL} --tactic skip-block --gigabyte-cost 1 --size 2GB --json")
    document = json.loads(result.stdout)
    assert result.exit_code == 1
    assert document["search"] == "full"
    assert document["prices"] == asdict(Prices(gigabyte_cost=1, value_bytes=2e9))
    (found,) = document["counterexamples"]
    assert found in document["findings"]
    stake = found["stakes"][0]
    assert stake["deviating"] - stake["following"] == pytest.approx(1 + 0.01)  # a block, a seal


def test_a_sample_says_so_and_all_lists_each_deviation():
    result = run("--samples 3 --seed 7 --tactic omit --all")
    assert "Sampled from seed 7: 2 deviations" in result.stdout
    assert sum(line.startswith("omit") for line in result.stdout.splitlines()) == 2


def test_help_states_the_true_default_prices():
    text = " ".join(run("--help").stdout.split())
    for name, price in asdict(Prices()).items():
        flag, shown = ("size", "100MB") if price == 100e6 else (name, f"{price:g}")
        after = text.partition("--" + flag.replace("_", "-"))[2]
        assert after.partition("[default: ")[2].startswith(f"{shown}]")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--coalition-producers 6", "6 producers cannot form among 5"),
        ("--coalition-consumers -1", "coalition_consumers must be a whole number"),
        ("--coalition-producers 0 --coalition-consumers 0", "the coalition is empty"),
        ("--producers 2", "2 producers cannot tolerate 1 faulty one"),
        ("--compute-cost nan", "compute_cost must be a finite number"),
        ("--tactic bribe", "'bribe' is not a tactic. The tactics are skip-block,"),
        ("--tactic share-computation", "cannot play share-computation"),
        ("--without luck", "'luck' is not a rule. The rules are whole-block,"),
        ("--samples 0", "samples must be a whole number, 1 or more"),
    ],
)
def test_bad_input_gets_one_line_and_exit_2(options, cause):
    result = run(options)
    assert (result.exit_code, result.stdout) == (2, "")
    assert cause in result.stderr
    assert result.stderr.count("\n") == 1
