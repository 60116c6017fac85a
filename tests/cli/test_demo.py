import json
import random

import pytest

from tests.lab import run

SMALL = ["--producers", 3, "--consumers", 2]


def demo(tmp_path, *faults, code=0):
    value = random.Random(1).randbytes(1_500_000)
    (tmp_path / "my value").write_bytes(value)
    options = [f"--fault={fault}" for fault in faults]
    result = run("demo", "my value", *SMALL, *options, "--dir", "le démo", "--json", cwd=tmp_path)
    assert result.returncode == code, result.stderr
    assert "Traceback" not in result.stderr
    if code == 0:
        assert (tmp_path / "le démo/out/c0").read_bytes() == value
    return json.loads(result.stdout), result.stderr


def test_with_no_arguments_it_moves_a_real_file_and_prints_who_is_certified(tmp_path):
    result = run("demo", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert result.stdout.splitlines() == [
        "transfer demo: closed",
        "  certified producers: p0, p1, p2, p3, p4",
        "  certified consumers: c0, c1, c2",
        "  identical copies at: c0, c1, c2",
    ]
    assert list(tmp_path.iterdir()) == []


@pytest.mark.long
@pytest.mark.parametrize(
    ("producer", "why_producer", "consumer", "why_consumer"),
    [
        ("silent", "nothing from it", "silent", "nothing from it"),
        ("crash", "before the close (no blame)", "crash", "nothing from it"),
        ("wrong-value", "signed another manifest", "free-ride", "without a valid receipt"),
        ("corrupt-block", "its block failed its hash", "forge:p1", "forged signature of p1"),
        ("skip-block", "did not vouch for it", "omit:p0", "did not vouch for p0"),
    ],
)
def test_each_fault_costs_its_reward_and_no_other(
    tmp_path, producer, why_producer, consumer, why_consumer
):
    verdict, _ = demo(tmp_path, f"p1={producer}", f"c1={consumer}")
    assert (verdict["certified_producers"], verdict["certified_consumers"]) == (
        ["p0", "p2"],
        ["c0"],
    )
    assert why_consumer in verdict["withheld_consumers"]["c1"]
    assert why_producer in verdict["withheld_producers"]["p1"]


@pytest.mark.long
@pytest.mark.parametrize("kind", ["equivocate", "snub:c0"])
def test_cheating_one_consumer_harms_nobody_and_the_demo_says_why_it_is_certified(tmp_path, kind):
    verdict, stderr = demo(tmp_path, f"p1={kind}")
    assert verdict["certified_producers"] == ["p0", "p1", "p2"]
    assert verdict["certified_consumers"] == ["c0", "c1"]
    assert "p1 is certified all the same" in stderr


@pytest.mark.long
def test_the_slow_are_certified(tmp_path):
    verdict, _ = demo(tmp_path, "p1=slow", "c1=slow")
    assert verdict["outcome"] == "complete"


@pytest.mark.long
@pytest.mark.parametrize(
    ("faults", "cause"),
    [
        (["p0=silent", "p1=silent"], "waiting for summaries from p0 and p1"),
        (["p0=corrupt-block", "p1=corrupt-block"], "p0 and p1 sent a bad block"),
    ],
)
def test_beyond_the_bounds_it_fails_clearly(tmp_path, faults, cause):
    verdict, stderr = demo(tmp_path, *faults, code=1)
    assert verdict["certified_consumers"] == []
    assert cause in stderr
    assert "the terms tolerate 1 faulty producer, and p0 and p1 are faulty" in stderr
