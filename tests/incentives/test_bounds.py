"""Section 4.3: within the paper's bounds no cheat pays, and one below them some cheat does."""

from functools import cache

import pytest

import nbart
from nbart.cluster import cluster_text
from nbart.model.shape import Shape
from nbart.sim.incentives import Analysis, Finding, Prices, analyse
from nbart.sim.members import roster_of


@cache
def search(shape: tuple[int, ...], x: int, y: int, *tactics: str) -> Analysis:
    return analyse(*shape, coalition_producers=x, coalition_consumers=y, tactics=tactics)


def at_the_bounds() -> Analysis:
    return search((4, 3, 1, 1), 2, 1)


def cheats(analysis: Analysis) -> list[Finding]:
    return [finding for finding in analysis.findings if finding.compliance == "non-compliant"]


def alone(analysis: Analysis, tactic: str) -> list[Finding]:
    findings = [finding for finding in analysis.findings if finding.tactics == (tactic,)]
    assert findings
    return findings


@pytest.mark.long
def test_at_both_bounds_nothing_non_compliant_pays():
    analysis = at_the_bounds()
    assert analysis.seed is None
    assert len(cheats(analysis)) > 200
    assert analysis.counterexamples == ()
    assert all(stake.gain <= 0 for finding in cheats(analysis) for stake in finding.stakes)


@pytest.mark.long
def test_nothing_non_compliant_pays_where_blocks_ride_along_with_their_summaries():
    tactics = ["skip-block", "bad-block", "free-ride", "omit", "block-on-demand"]
    prices = Prices(value_bytes=1000, gigabyte_cost=1e6)
    analysis = analyse(3, 3, 1, 1, prices=prices, tactics=tactics)
    assert {finding.verdict for finding in cheats(analysis)} == {"loses"}
    assert {f.tactics for f in cheats(analysis)} >= {(tactic,) for tactic in tactics[:-1]}
    assert analysis.counterexamples == ()
    # It spares the block of a consumer that never asks, and every other still gets its own.
    (finding,) = alone(analysis, "block-on-demand")
    assert (finding.compliance, finding.verdict) == ("compliant", "riskless")


@pytest.mark.long
@pytest.mark.parametrize("tactic", ["stay-busy", "never-busy"])
def test_what_a_consumer_says_about_being_busy_gains_it_nothing(tactic):
    (finding,) = alone(at_the_bounds(), tactic)
    assert (finding.compliance, finding.verdict) == ("compliant", "ties")


@pytest.mark.long
def test_following_is_a_nash_equilibrium():
    single = [finding for finding in cheats(at_the_bounds()) if len(finding.stakes) == 1]
    assert {finding.tactics[0] for finding in single} == {
        *("skip-block", "skip-summary", "bad-block", "made-up-value", "copy-manifest", "stall"),
        *("omit", "least-report", "free-ride", "skip-surplus", "first-report-only"),
        *("stay-out", "quit-on-news"),
    }
    for finding in single:  # Lemma 6: no benefit at all
        assert finding.stakes[0].deviating <= 0 < finding.stakes[0].following, finding


def test_following_earns_the_benefit_less_every_cost():
    prices = Prices(
        producer_benefit=1000,
        consumer_benefit=500,
        compute_cost=100,
        gigabyte_cost=1,
        signature_cost=0.1,
        value_bytes=8e9,
    )
    findings = analyse(3, 3, 1, 1, prices=prices, tactics=["stay-out"]).findings
    following = {stake.node: stake.following for f in findings for stake in f.stakes}
    # Three blocks of 4 GB each. A summary and three seals, or a receipt and three vouches.
    assert following == pytest.approx({"p0": 1000 - 100 - 12 - 0.4, "c0": 500 - 12 - 0.4})


@pytest.mark.long
def test_compliant_deviations_keep_nbart_1_to_7_against_every_behaviour():
    analysis = at_the_bounds()
    assert {f.compliance for f in alone(analysis, "skip-partners")} == {"compliant"}
    for finding in analysis.findings:
        if finding.compliance != "non-compliant":
            assert finding.violation is None, finding
            assert not finding.stopped_early
            assert finding.runs > 20


@pytest.mark.long
def test_partners_can_share_one_computation_and_one_decoding_unseen():
    for tactic in ("share-computation", "borrow-receipt"):
        for finding in alone(at_the_bounds(), tactic):
            assert (finding.compliance, finding.verdict) == ("unseen", "pays")


def test_a_producer_that_owes_no_block_can_take_the_value_from_a_partner():
    findings = search((4, 2, 1, 0, 1), 1, 1, "borrow-value").findings
    assert ("unseen", "pays") in {(finding.compliance, finding.verdict) for finding in findings}


@pytest.mark.long
def test_a_coalition_that_no_certificate_can_do_without_stalls_at_no_risk():
    (finding,) = [f for f in cheats(at_the_bounds()) if f.verdict != "loses"]
    assert (finding.tactics, finding.verdict) == (("stall", "stall"), "riskless")
    assert [stake.node for stake in finding.stakes] == ["p0", "p1", "c0"]
    assert finding.harm == "with nobody Byzantine, c1 never gets p0's block"
    assert "NBART 4" in finding.violation


@pytest.mark.long
def test_a_fault_bound_as_large_as_the_coalition_makes_stalling_a_risk():
    assert {f.verdict for f in cheats(search((5, 3, 2, 1), 2, 1, "stall"))} == {"loses"}


@pytest.mark.mostly_long
@pytest.mark.parametrize(
    ("shape", "x", "y", "tactic"),
    [
        ((3, 2, 1, 1), 2, 0, "made-up-value"),
        ((3, 2, 1, 1), 1, 1, "skip-block"),
        ((3, 2, 1, 1), 0, 1, "least-report"),
        ((4, 2, 1, 1), 3, 0, "made-up-value"),
        ((3, 3, 1, 1), 0, 2, "least-report"),
    ],
)
def test_one_below_a_bound_a_cheat_pays_and_with_one_more_node_it_loses(shape, x, y, tactic):
    more_producers, more_consumers = Shape.of(*shape).shortfall(x, y)
    assert more_producers + more_consumers == 1
    (finding, *_) = search(shape, x, y, tactic).counterexamples
    assert (finding.compliance, finding.verdict) == ("non-compliant", "pays")
    assert len(finding.stakes) == x + y
    assert not finding.stopped_early
    larger = (shape[0] + more_producers, shape[1] + more_consumers, *shape[2:])
    assert {f.verdict for f in search(larger, x, y, tactic).findings} == {"loses"}


def test_a_made_up_value_that_pays_breaks_validity():
    (finding,) = search((3, 2, 1, 1), 2, 0, "made-up-value").counterexamples
    assert "NBART 1 (Validity)" in finding.violation
    assert [stake.gain for stake in finding.stakes] == pytest.approx([Prices().compute_cost] * 2)


@pytest.mark.long
def test_where_the_costs_pass_the_benefit_staying_out_pays():
    analysis = analyse(3, 3, 1, 1, prices=Prices(compute_cost=101), tactics=["stay-out"])
    assert analysis.counterexamples[0].description == "p0: do nothing at all"


def test_terms_and_the_cluster_file_refuse_a_cluster_too_small_for_its_coalition(tmp_path):
    terms = roster_of(Shape.of(3, 2, 1, 1)).terms
    roles = terms.producers, terms.consumers, terms.observer
    with pytest.raises(nbart.UsageError, match="Add 1 producer and 2 consumers,"):
        nbart.Terms("t", *roles, 1, 1, coalition_producers=2, coalition_consumers=2)
    assert nbart.Terms("t", *roles, 1, 1, coalition_producers=1).coalition_producers == 1

    table = {"producers": ["p0", "p1", "p2"], "consumers": ["c0", "c1"], "observer": "observer"}
    table |= {"faulty_producers": 1, "faulty_consumers": 1, "coalition_consumers": 1}
    path = tmp_path / "cluster.toml"
    path.write_text(cluster_text([*terms.producers, *terms.consumers, terms.observer], table))
    with pytest.raises(nbart.UsageError, match=r"cluster\.toml.* Add 1 consumer,"):
        nbart.Cluster.load(path)
