"""The search's short cuts lose nothing, and its samples can be repeated."""

from itertools import combinations, product

import pytest

from nbart import UsageError
from nbart.model.shape import Shape
from nbart.sim.incentives import Prices, analyse
from nbart.sim.incentives import byzantine as b
from nbart.sim.incentives.deviations import every_deviation
from nbart.sim.incentives.game import Game
from nbart.sim.incentives.symmetry import subsets, without
from nbart.sim.members import roster_of


def test_subsets_tell_nodes_apart_only_by_their_peers_and_marks():
    alike = roster_of(Shape.of(5, 3, 1, 1))
    producers = list(alike.producers)
    assert list(subsets(alike, producers, [2])) == [("p0", "p1")]
    assert list(subsets(alike, producers, [1], [("p3",)])) == [("p0",), ("p3",)]
    uneven = roster_of(Shape.of(5, 2, 1, 1, 1))  # the prodsets are {p0, p1} and {p2, p3}
    assert list(subsets(uneven, producers, [1])) == [("p0",), ("p2",), ("p4",)]


def every_named_behaviour(roster, members):
    """One Byzantine node in each role, with no regard for symmetry, and every pair of kinds."""
    snubbed = [group for size in (1, 2) for group in combinations(roster.consumers, size)]
    for p, c in product(without(roster.producers, members), without(roster.consumers, members)):
        of_p = [b.Act((p,), kind) for kind in (b.EARLY, b.LATE, b.SILENT, b.CORRUPT, b.WRONG)]
        of_p += [b.Act((p,), b.SNUB, group) for group in snubbed]
        of_c = [b.Act((c,), kind) for kind in (b.EARLY, b.LATE, b.SILENT, b.MUTE)]
        of_c += [b.Act((c,), b.OMIT, (omitted,)) for omitted in roster.producers]
        yield from (b.Behaviour(*acts) for acts in product(of_p, of_c))


@pytest.mark.long
@pytest.mark.parametrize("tactic", ["stall", "skip-surplus"])
def test_a_search_finds_the_worst_case_that_brute_force_does(tactic):
    roster = roster_of(Shape.of(3, 2, 1, 1))
    game = Game(roster, Prices())
    deviations = {str(deviation): deviation for deviation in every_deviation(roster, 1, 1)}
    findings = analyse(3, 2, 1, 1, tactics=[tactic]).findings
    finding = next(f for f in findings if len(f.stakes) == 2 and not f.stopped_early)
    deviation = deviations[finding.description]
    runs = [game.play(deviation, x) for x in every_named_behaviour(roster, deviation.members)]
    assert len(runs) > 3 * finding.runs
    for stake in finding.stakes:
        assert stake.deviating == min(run.utilities[stake.node] for run in runs)


def test_a_deviation_is_dropped_at_the_first_behaviour_that_makes_it_lose():
    finding = analyse(3, 3, 1, 1, coalition_consumers=0, tactics=["skip-block"]).findings[0]
    assert (finding.verdict, finding.runs, finding.stopped_early) == ("loses", 1, True)
    assert finding.stakes[0].worst_case == "p2 silent, c2 never reporting"


def test_stalling_is_punished_by_omission_and_skipping_the_surplus_by_a_snub():
    (stall, *_) = analyse(3, 3, 1, 1, coalition_consumers=0, tactics=["stall"]).findings
    assert "omitting p0" in stall.stakes[0].worst_case
    (skip,) = analyse(3, 3, 1, 1, coalition_producers=0, tactics=["skip-surplus"]).findings
    assert "snubbing c1" in skip.stakes[0].worst_case


@pytest.mark.long
def test_a_large_shape_is_sampled_and_raises_no_false_alarm():
    tactics = ["skip-block", "stall", "skip-surplus", "first-report-only"]
    analysis = analyse(
        9, 6, 2, 2, 4, coalition_producers=2, coalition_consumers=2, tactics=tactics, seed=3
    )
    assert analysis.seed == 3
    assert {name for finding in analysis.findings for name in finding.tactics} == set(tactics)
    assert analysis.counterexamples == ()


def test_a_sample_finds_the_cheat_below_a_bound():
    analysis = analyse(7, 2, 2, 1, coalition_producers=5, coalition_consumers=0, samples=4, seed=1)
    assert [finding.tactics for finding in analysis.counterexamples] == [("made-up-value",)]


@pytest.mark.long
def test_a_sample_follows_from_its_seed():
    first, again, other = (analyse(4, 3, 1, 1, samples=3, seed=seed) for seed in (1, 1, 2))
    assert len(first.findings) == 3
    assert first == again
    assert first.findings != other.findings


@pytest.mark.parametrize("price", [-1, float("nan"), float("inf"), "3"])
def test_a_price_is_a_finite_number(price):
    with pytest.raises(UsageError, match="compute_cost must be a finite number"):
        Prices(compute_cost=price)
