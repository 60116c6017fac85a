"""The same seeds' grids and calls again, with a tolerance, with spot checks, or with both."""

from dataclasses import replace

from nbart.grid.engine.events import Plan
from nbart.grid.steps import DRIVER
from tests.grid.simulator.scenario import Call, Lie, Scenario, Seat

# In tolerances. The honest are within one of each other.
HONEST_ERRORS = ((0,), (0, 0, 0.5), (-0.5, 0.5), (-0.5, -0.25, 0, 0.25, 0.5))
# Just inside and just outside each bound, seen from the nearest and the farthest honest result.
LIARS_ERRORS = (0, 0.49, 0.51, 1.49, -1.49, 1.51, 2.49, -2.51, 3.49, 3.51)


def tolerant(chance, scenario):
    errors = chance.choice(HONEST_ERRORS)
    seats = [replace(seat, error=chance.choice(errors)) for seat in scenario.seats]
    lies = scenario.lies
    if not scenario.is_series:  # most lies leave nothing to compare
        lies = chance.choice((lies, [Lie.NONE], [Lie.WITHHOLD], [Lie.FEIGN], [*lies, Lie.NONE]))
    return replace(
        scenario,
        seats=seats,
        calls=_with(scenario.calls, tolerant=True),
        lies=lies,
        liars_errors=chance.sample(LIARS_ERRORS, chance.choice((1, 2, 4))),
    )


def spot_checked(chance, scenario):
    """Most domains are trusted from an earlier run, and more results go to the caller."""
    domains = dict.fromkeys(seat.domain for seat in scenario.seats)
    calls, faulty = list(scenario.calls), scenario.faulty
    for k in range(0 if scenario.is_series else chance.choice((0, 4, 12))):
        inputs = calls[-1].plan.outputs if k and chance.random() < 0.3 else ()
        plan = Plan(f"u{k}", (f"u{k}-0",), inputs, faulty, 2 * faulty + 1, consumers=(DRIVER,))
        at = calls[-1].at + chance.choice((0, 0.1)) if k else 0
        calls.append(Call(plan, at, chance.choice((0.01, 0.1, 1))))
    return replace(
        scenario,
        calls=_with(calls, check=chance.choice((0.1, 0.5))),
        trusted=[domain for domain in domains if chance.random() < 0.85],
    )


def both(chance, scenario):
    return tolerant(chance, spot_checked(chance, scenario))


THEMES = {"tolerant": tolerant, "spot-checked": spot_checked, "both": both}


def long_map(tasks, check, lies=(), domains=3, trusted=True):
    """A worker in each domain. With `lies`, the first is faulty, and picks one for each task."""
    seats = [Seat(f"s{k}", f"host{k}", faulty=bool(lies) and not k) for k in range(domains)]
    plans = (Plan(f"t{k}", (f"t{k}-0",), consumers=(DRIVER,), check=check) for k in range(tasks))
    calls = [Call(plan, at=0.08 * k / domains) for k, plan in enumerate(plans)]
    trusted = [seat.domain for seat in seats if trusted]
    return Scenario(1, seats, calls, list(lies), delayed=0, discreet=True, trusted=trusted)


def _with(calls, **options):
    return [replace(call, plan=replace(call.plan, **options)) for call in calls]
