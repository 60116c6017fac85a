import json
import re

import pytest
from click.testing import CliRunner

from nbart.cli import main
from tests.sim.breakages import BREAKAGES, rewrite


def simulate(arguments):
    return CliRunner().invoke(main, ["simulate", *arguments.split()])


@pytest.fixture
def broken(monkeypatch):
    for edit in BREAKAGES["no resending"][1:]:
        rewrite(monkeypatch, *edit)


def test_it_says_that_every_promise_held():
    result = simulate("--runs 5 --seed 7")
    assert result.exit_code == 0
    assert re.fullmatch(r"5 runs from seed 7 in .*: every promise held\n", result.stdout)


@pytest.mark.long
def test_several_processes_give_the_same_document_as_one():
    arguments = "--producers 1 --consumers 1 --runs 60 --json --jobs"
    one, two = (json.loads(simulate(f"{arguments} {jobs}").stdout) for jobs in (1, 2))
    assert one | {"seconds": 0} == two | {"seconds": 0}
    assert sum(one["outcomes"].values()) == 60
    assert one["failures"] == []


def test_a_trace_shows_the_given_shape_and_the_steps():
    result = simulate("--producers 7 --faulty-producers 3 --blocks 2 --seed 3 --trace")
    assert re.search(r"producers 7, consumers \d+, faulty_producers 3, .* blocks 2", result.stdout)
    assert "logs StateChanged(state=gotHashes)" in result.stdout


@pytest.mark.usefixtures("broken")
def test_a_failure_prints_its_seed_a_trace_and_the_command_that_repeats_it():
    result = simulate("--producers 5 --runs 10")
    verdict = re.search(r"seed \d+ breaks .*", result.stdout)[0]
    again = simulate(re.search(r"run: nbart simulate (.*)", result.stdout)[1])
    assert result.exit_code == again.exit_code == 1
    assert verdict in again.stdout
    assert " hears " in result.stdout
    assert len(again.stdout) > len(result.stdout)


@pytest.mark.usefixtures("broken")
def test_a_failure_is_in_the_json_with_its_trace():
    result = simulate("--runs 10 --json")
    document = json.loads(result.stdout)
    assert result.exit_code == 1
    assert document["failures"][0].keys() == {"seed", "violation"}
    assert document["trace"]


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        ("--producers 4 --faulty-producers 2", "cannot tolerate 2 faulty ones"),
        ("--producers 4 --faulty-producers 2 --jobs 2", "cannot tolerate 2 faulty ones"),
        ("--producers 0", "from 1 to 255 producers"),
        ("--consumers -1", "consumers must be a whole number"),
        ("--blocks 0", "blocks = 0 cannot work"),
        ("--runs 0", "--runs"),
        ("--trace --runs 2", "one seed"),
    ],
)
def test_bad_usage_exits_2_and_says_why(arguments, says):
    result = simulate(arguments)
    assert result.exit_code == 2
    assert says in result.stderr
