"""Results with a number in them, and the driver's part in comparing those.

A digest ends in how far its number is from the true one, in tolerances.
"""

from collections import defaultdict

from nbart.grid.engine import events as ev
from nbart.grid.steps import DRIVER

PATIENCE_S = 5.0  # of the driver, for a worker's bytes


def rounded(fingerprint, error):
    return fingerprint._replace(digest=fingerprint.digest + f"~{error:g}".encode())


def distance(one, other):
    """Between two fingerprints, or infinity if more than their numbers differ."""
    if one == other:
        return 0.0
    (rest, _, error), (others_rest, _, others_error) = (
        it.digest.rpartition(b"~") for it in (one, other)
    )
    comparable = rest == others_rest and rest.endswith(b")") and not error.endswith(b")")
    return abs(float(error) - float(others_error)) if comparable else float("inf")


def closeness(ones, others):
    worst = max(map(distance, ones, others))
    return (
        ev.Closeness.CLOSE if worst <= 1 else ev.Closeness.NEAR if worst <= 2 else ev.Closeness.FAR
    )


class Comparer:
    def __init__(self, world):
        self.world, self.count = world, 0
        self._fetched = defaultdict(set)  # pairs of a value and a fingerprint, by task
        self._finished = set()

    def has(self, value, fingerprint):
        return (value, fingerprint) in self._fetched.get(value.partition("-")[0], ())

    def finished(self, task):
        self._finished.add(task)
        self._fetched.pop(task, None)

    def compare(self, order):
        world, driver = self.world, self.world.nodes[DRIVER]
        self.count += 1
        assert world.caller.calls[order.task].plan.tolerant, order
        assert all(map(tuple.__ne__, order.one_outputs, order.other_outputs)), f"waste: {order}"
        sides = [
            (world.nodes[name], set(zip(order.values, outputs, strict=True)))
            for name, outputs in (
                (order.one, order.one_outputs),
                (order.other, order.other_outputs),
            )
        ]
        for node, wanted in sides:
            if node is driver:
                assert all(driver.holds(*it) for it in wanted), f"the driver lacks it: {order}"
                self._fetched[order.task] |= wanted
        world.later(world.travel_s(), self._fetch, order, sides, world.now + PATIENCE_S)

    def _fetch(self, order, sides, due):
        if order.task in self._finished:
            return
        world, fetched = self.world, self._fetched[order.task]
        for node, wanted in sides:
            if node.paused_until <= world.now:
                fetched.update(it for it in wanted if node.serves(*it))
        withheld = tuple(node.name for node, wanted in sides if not wanted <= fetched)
        if withheld and world.now < due:
            world.later(1, self._fetch, order, sides, due)
            return
        found = None if withheld else closeness(order.one_outputs, order.other_outputs)
        world.tell(ev.Compared(order.task, order.one, order.other, found, withheld))
