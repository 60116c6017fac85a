"""Liars can choose evidence that the exact search cannot finish. Then the observer peels."""

from random import Random

import pytest

from nbart.errors import CheckFailed
from nbart.model.certificate import Outcome, check_certificate
from nbart.model.records import Certified, Closing, Peeled
from nbart.model.shape import Shape
from nbart.protocol.effects import Judge
from nbart.protocol.events import TimedOut
from nbart.protocol.observer import Observer
from nbart.protocol.predicates import Vouches, qualifying_pairs
from nbart.protocol.replay import Replay
from nbart.sim.members import roster_of
from tests.protocol.bench import ROSTER, Bench, report
from tests.protocol.test_predicates import brute_force, outline


def hard_rows(f):
    """Among 3f + 1, f liars on each side withhold from two each. Only parity rules a pair out."""
    n, missing = 3 * f + 1, {(f - 1, 3 * f - 1), (f - 1, 3 * f)}
    for k in range(0, f - 1, 2):
        square = {(a, b) for a in (k, k + 1) for b in (f + k, f + k + 1)}
        missing |= square | {(b, a) for a, b in square}
    return [sum(1 << i for i in range(n) if (i, j) not in missing) for j in range(n)]


def members(pairs):
    return {member for pair in pairs for member in pair.producers + pair.consumers}


def peeled(terms, rows):
    return members(qualifying_pairs(Vouches(terms, tuple(rows), peeled=True)))


@pytest.mark.long
def test_the_search_ends_at_its_budget_at_the_largest_shape():
    rows = [row | (1 << 255) - (1 << 250) for row in hard_rows(83)] + [(1 << 255) - 1] * 750
    assert qualifying_pairs(Vouches(outline(255, 1000, 83, 83), tuple(rows))) is None


def test_peeling_drops_no_member_of_a_pair_and_is_exact_when_all_the_faulty_are_silent():
    rng, generous = Random(2), 0
    for _ in range(1500):
        n_p, n_c = rng.randint(3, 7), rng.randint(2, 6)
        f_p, f_c = rng.randint(1, (n_p - 1) // 2), rng.randint(1, n_c - 1)
        terms = outline(n_p, n_c, f_p, f_c)
        rows = [sum((rng.random() < 0.8) << i for i in range(n_p)) for _ in range(n_c)]
        assert peeled(terms, rows) >= brute_force(terms, rows)
        generous += peeled(terms, rows) != brute_force(terms, rows)
        rows = [row >> f_p << f_p if j >= f_c else 0 for j, row in enumerate(rows)]
        assert peeled(terms, rows) == brute_force(terms, rows)
    assert generous > 10


@pytest.fixture(scope="module")
def besieged():
    """An observer whose timeout comes while it judges hard evidence."""
    roster = roster_of(Shape.of(58, 58, 19, 19, blocks=1))
    observer = Bench("observer", roster, gather_s=1.0)
    for consumer, row in zip(roster.consumers, hard_rows(19), strict=True):
        vouched = [p for p, i in roster.producers.items() if row >> i & 1]
        observer.hear(consumer, report(consumer, vouched, roster=roster))
    observer.holding = (Judge,)
    observer.wait(1)
    observer.handle(TimedOut())
    observer.release()
    return observer


@pytest.mark.long
def test_past_the_budget_only_the_close_lists_the_survivors_as_one_pair(besieged):
    assert [type(record) for record in besieged.log[-3:]] == [Peeled, Closing, Certified]
    (certified,) = besieged.logged(Certified)
    check_certificate(certified.certificate, besieged.roster)
    assert certified.certificate.outcome is Outcome.TIMEOUT
    (pair,) = certified.certificate.pairs
    assert {f"{role}{k}" for role in "pc" for k in range(19, 58)} <= members([pair])


@pytest.mark.long
def test_an_audit_repeats_the_peeled_judgement(besieged):
    replay = Replay(Observer(besieged.roster))
    for record in besieged.log:
        replay.feed(record)
    assert replay.machine.certificate == besieged.machine.certificate


def test_an_observer_may_not_peel_what_it_could_have_judged():
    observer, replay = Bench("observer"), Replay(Observer(ROSTER))
    observer.hear_reports("c0", "c1")
    for record in observer.log:
        replay.feed(record)
    with pytest.raises(CheckFailed, match="within the budget"):
        replay.feed(Peeled())
