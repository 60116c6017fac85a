"""On a grid with a cache, a call is looked up before it is queued.

    caller's thread   pickles the call, and drafts its key
    engine's loop     waits until its inputs are on the driver
    cache's thread    finishes the key, and resolves the future or sends the call on to the queue

So batches are made only of the calls that must run, and are sized by how long those take.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from nbart.errors import Cancelled, Error
from nbart.grid import references
from nbart.grid.cache.cache import Cache
from nbart.grid.cache.keys import Draft
from nbart.grid.checking import Trust
from nbart.grid.driver.driver import Driver
from nbart.grid.driver.executor import calls
from nbart.grid.driver.executor.arrivals import Arrival, Outcome
from nbart.grid.driver.executor.calls import Call
from nbart.grid.driver.executor.futures import GridFuture
from nbart.grid.exchange import outcomes
from nbart.grid.exchange.holdings import discard
from nbart.grid.references import Input


class Hit(NamedTuple):
    arrival: Arrival
    outcome: Outcome
    trust: Trust | None  # if it went unchecked
    rests_on: frozenset[Trust]


class StoredKeptCall(Call):
    """A call of `keep`, whose result also comes to the driver's disk, but is not loaded."""

    may_go_unchecked = False  # as on a grid without a cache

    @staticmethod
    def deliver(batch: Sequence[Call], arrival: Arrival) -> bool:
        (call,) = batch
        outcome = arrival.outcomes(1)[0] if _has_raised(arrival) else Outcome()
        if calls.is_none(arrival.fingerprint, arrival.plain):
            call.future._driver.warn_of_none(call.title)
        calls.resolve(call.future, arrival, outcome)
        return True


def _has_raised(arrival: Arrival) -> bool:
    """Or cannot be read, which `Arrival.outcomes` reports as it does an exception."""
    content = arrival.holdings.find(arrival.name, arrival.fingerprint.digest)
    try:
        return content is None or (
            not arrival.fingerprint.raw
            and outcomes.entries(content, 1)[0].kind is outcomes.Kind.RAISED
        )
    except Error:
        return True


def is_settled(result: Input) -> bool:
    """Whether it is on the driver, or never will be."""
    return result.on_driver or result.error is not None or (result.ended and bool(result.form))


def when_settled(
    driver: Driver, cache: Cache, inputs: Sequence[Input], then: Callable[[], None]
) -> None:
    """Call `then` on the cache's thread."""
    if inputs:
        driver.loop.post(references.when, inputs, is_settled, partial(cache.loop.post, then))
    else:
        cache.loop.post(then)


def answer_or_run(cache: Cache, call: Call, run: Callable[[], object]) -> None:
    """For a call of `submit` or `keep`. `run` is for the engine's loop."""
    future, (draft,) = call.future, call.drafts
    driver = future._driver

    def look() -> None:
        if future.done():
            return
        hit = find(cache, future, call.title, draft, is_kept=isinstance(call, StoredKeptCall))
        cache.count(hit is not None, 1)
        if hit is None:
            driver.loop.post(run)
            return
        arrival, outcome, future._trust, future._input.rests_on = hit
        future._cached, future._input.unchecked = True, arrival.unchecked
        calls.note_if_unchecked(future, call.given())
        if outcome.value is None:  # later calls take it from node to node
            try:
                driver.loop.call(partial(driver.share, arrival.name, arrival.fingerprint))
            except Cancelled:
                return
            calls.hold(driver, arrival.name, future)
        else:
            arrival.holdings.drop(arrival.name)
        calls.resolve(future, arrival, outcome)

    when_settled(driver, cache, draft.inputs if draft else (), look)


def find(
    cache: Cache,
    future: GridFuture[Any],
    title: str,
    draft: Draft | None,
    is_kept: bool = False,
    as_input: bool = True,
) -> Hit | None:
    """On the cache's thread. The driver then holds the value, until it is dropped.

    A result for `keep` is not loaded, and must have been checked, whatever `check` says.
    """
    driver, holdings = future._driver, future._driver.exchange.holdings
    if draft is None or (draft.inputs and references.first_error(draft.inputs) is not None):
        return None
    for result in draft.inputs:
        with cache.unless_in_doubt(title):
            cache.keys.survey(result, holdings)
    new_path = partial(holdings.new_path, "cached")
    key = cache.key(title, draft)
    if not key or not (found := cache.store.find(key.digest, future._options.checking, new_path)):
        return None
    stored, parts, trust = found
    if trust and (is_kept or not _is_still_trusted(driver, trust)):
        discard(stored.content)
        return None
    name, plain = driver.new_name("cached"), driver.options.plain
    holdings.put(name, stored.fingerprint.digest, stored.content)
    arrival = Arrival(
        holdings, name, stored.fingerprint, key.classes, plain, (), [{0: it} for it in parts]
    )
    outcome = Outcome() if is_kept else arrival.outcomes(1, as_input)[0]
    if outcome.error is not None:
        holdings.drop(name)
        return None
    if calls.is_none(stored.fingerprint, plain):
        driver.warn_of_none(title)
    return Hit(arrival, outcome, trust, references.rests_on(draft.inputs, trust))


def _is_still_trusted(driver: Driver, trust: Trust) -> bool:
    """A revoked domain runs nothing more, so no check could ever catch it."""
    return driver.trusts.holds(trust) and not driver.members.roll.is_voter_revoked(trust.voter)
