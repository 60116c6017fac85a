"""The time left, stalls, and the work over time."""

from hypothesis import given
from hypothesis import strategies as st

from nbart.grid.dashboard.history import MAX_SPANS, History
from nbart.grid.dashboard.paces import Paces
from nbart.grid.driver.progress import Tally


def after(paces, tallies, seconds, each=0, lacks_workers=False):
    """A look every second, while the first tally goes on by so many calls in each."""
    for _ in range(seconds):
        tallies[0].done += each
        views = paces.advance(1.0, tallies, lacks_workers)
    return views


def begun(*totals):
    paces, tallies = Paces(), [Tally("f", total, unfinished_calls=1) for total in totals]
    after(paces, tallies, 1)
    return paces, tallies


def test_the_time_left_follows_the_recent_rate():
    paces, tallies = begun(10_000)
    assert after(paces, tallies, 100, each=10)[0].seconds_left == 900
    assert after(paces, tallies, 200, each=40)[0].seconds_left == 25


def test_a_job_stalls_when_it_pauses_far_longer_than_it_has_before():
    paces, tallies = begun(100)
    after(paces, tallies, 5, each=1)
    assert after(paces, tallies, 10)[0].state == "running"
    (view,) = after(paces, tallies, 1)
    assert (view.state, view.quiet_seconds, view.seconds_left) == ("stalled", 11, None)


def test_long_calls_are_no_stall():
    paces, tallies = begun(30)
    assert after(paces, tallies, 599)[0].state == "starting"
    assert after(paces, tallies, 1, each=10)[0].seconds_left == 1200
    (view,) = after(paces, tallies, 500)
    assert (view.state, view.seconds_left) == ("running", 700)


def test_the_wait_for_workers_or_behind_another_job_does_not_count():
    paces, tallies = begun(1000, 100)
    after(paces, tallies, 500, lacks_workers=True)
    first, second = after(paces, tallies, 100, each=1)
    assert (first.seconds_left, second.quiet_seconds) == (900, 0)


def test_a_relay_without_messages_has_not_stalled():
    paces, tallies = begun(None)
    after(paces, tallies, 5, each=1)
    tallies[0].open, tallies[0].unfinished_calls = True, 0
    (view,) = after(paces, tallies, 60)
    assert (view.state, view.seconds_left) == ("running", None)


@given(st.lists(st.tuples(st.floats(0, 1e6) | st.floats(0, 9), st.integers(0, 99)), max_size=30))
def test_the_history_is_bounded_and_has_each_call_in_its_span(steps):
    history, age_s, seen = History(), 0.0, []
    for seconds, calls in steps:
        seen.append((age_s := age_s + seconds, calls))
        view = history.advance(age_s, sum(calls for _, calls in seen), 0)
        expected = [0] * len(view.calls)
        for at, count in seen:
            expected[int(at // view.span_seconds)] += count
        assert (list(view.calls), len(view.calls) <= MAX_SPANS) == (expected, True)
