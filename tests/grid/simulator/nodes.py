"""A worker, or the driver's own node: it runs replicas, holds values and obeys orders."""

from collections import deque

from nbart.grid.engine import effects as fx
from nbart.grid.engine import events as ev
from tests.grid.simulator.scenario import Code, Lie

HANG_S = 1e5  # it does end, since nobody can tell a hang from long work
NOTICE_S = 3.0  # until silence is noticed
SIZE_BYTES = 100_000
EXCEPTION = ev.Failure("ValueError")


def fingerprint(*recipe):
    """A digest that spells out how the value was made."""
    return ev.Fingerprint(SIZE_BYTES, "({})".format(" ".join(map(str, recipe))).encode())


class Node:
    def __init__(self, world, name, seat):
        self.world, self.name, self.seat = world, name, seat
        self.alive, self.paused_until = True, 0.0
        self.computed, self.values = {}, {}  # fingerprints by name: its own, and checked copies
        self.copies = {}  # the orders under way, by value
        self.consuming, self.producing = {}, {}  # shipments, by transfer
        self.running = []  # tasks
        self._orders = deque()
        self._last_order_at = self._last_word_at = 0.0

    def lie(self, about):
        return self.world.lie_about(about.partition("-")[0]) if self.seat.faulty else Lie.NONE

    def reaches(self, other):
        return self is other or not (self.seat.hidden and other.seat.hidden)

    def holds(self, value, wanted):
        return wanted in (self.values.get(value), self.computed.get(value))

    def serves(self, value, wanted):
        return self.alive and self.holds(value, wanted) and self.lie(value) != Lie.WITHHOLD

    def produces(self, value, wanted):
        return self.serves(value, wanted) and self.computed.get(value) == wanted

    def later(self, seconds, action, *args):
        """Not if it dies first, and not while it is paused."""
        self.world.later(seconds, self._act, action, args)

    def _act(self, action, args):
        if self.world.now < self.paused_until:
            self.world.at(self.paused_until, self._act, action, args)
        elif self.alive:
            action(*args)

    # Its link with the driver keeps the order, both ways.

    def order(self, effect):
        self._last_order_at = max(self._last_order_at, self.paused_until, self.world.soon())
        self._orders.append(effect)
        self.world.at(self._last_order_at, self._act, self._obey, ())

    def say(self, event):
        self._last_word_at = max(self._last_word_at, self.world.soon())
        self.world.at(self._last_word_at, self.world.tell, event)

    def _obey(self):
        match order := self._orders.popleft():
            case fx.Drop(value=value):
                for held in (self.computed, self.values, self.copies):
                    held.pop(value, None)
                self.consuming = {n: s for n, s in self.consuming.items() if s.value != value}
            case fx.Produce(shipment=shipment):
                self.world.observer.offered(self, shipment)
            case fx.Consume(shipment=shipment):
                self.world.observer.wanted(self, shipment)
                self._feign(shipment.value, shipment.producers[0])
            case fx.Abandon(transfer=transfer):
                self.leave(transfer)
            case fx.Copy():
                self.copies[order.value] = order
                if not self._feign(order.value, order.source):
                    self.later(self.world.travel_s(), self._copy, order)

    def leave(self, transfer):
        self.consuming.pop(transfer, None)
        self.producing.pop(transfer, None)

    def receive(self, value, found):
        self.values[value] = found
        self.say(ev.Arrived(value, self.name))

    def _copy(self, order):
        source = self.world.nodes[order.source]
        if self.copies.get(order.value) is not order:
            return
        if not source.alive or not self.reaches(source):
            self.later(NOTICE_S, self.say, ev.Unreachable(order.value, self.name, source.name))
        elif self.world.now < source.paused_until:
            self.later(source.paused_until - self.world.now, self._copy, order)
        elif source.serves(order.value, order.fingerprint):
            del self.copies[order.value]
            self.receive(order.value, order.fingerprint)
        elif not source.seat.faulty:
            self.say(ev.Missed(order.value, self.name, source.name, "it does not have it"))

    def _feign(self, value, peer):
        if self.lie(value) is not Lie.FEIGN:
            return False
        name, chance = self.name, self.world.chance
        claims = ev.Arrived(value, name), ev.Moved(value, name), ev.Unreachable(value, name, peer)
        claim = chance.choice((*claims, ev.Missed(value, name, peer)))
        for k in range(8 if isinstance(claim, ev.Moved) else 1):
            self.later(3 * k, self.say, claim)
        return True

    # Replicas come through the backend, so they may overtake orders, or be overtaken.

    def start(self, call, inputs):
        self.running.append(call.plan.name)
        assert len(self.running) <= self.seat.slots, f"{self.name} has more replicas than slots"
        self.later(self.world.soon() - self.world.now, self._run, call, inputs)

    def _run(self, call, wanted):
        lie, inputs = self.lie(call.plan.name), [wanted[name] for name in call.plan.inputs]
        seconds = call.seconds * self.seat.slowness * self.world.chance.uniform(0.9, 1.1)
        if lie is Lie.FAIL or not all(map(self.holds, call.plan.inputs, inputs)):
            self._end(call, ev.Vote((), ev.Failure("it has no result")))
        elif lie in (Lie.WRONG, Lie.RAISE):
            wrong = tuple(fingerprint("lie", output) for output in call.plan.outputs)
            self._end(call, ev.Vote(wrong, EXCEPTION if lie is Lie.RAISE else None))
        elif call.code is Code.KILLS:
            self.later(seconds, self.world.kill, self, 2.0)
        else:
            self.later(HANG_S if lie is Lie.HANG else seconds, self._compute, call, inputs)

    def _compute(self, call, inputs):
        sides = {Code.COIN: 2, Code.RANDOM: 2**60}.get(call.code, 1)
        recipe = self.world.chance.randrange(sides), *(each.digest.decode() for each in inputs)
        outputs = tuple(fingerprint(output, *recipe) for output in call.plan.outputs)
        vote = ev.Vote(outputs, EXCEPTION if call.code is Code.RAISES else None)
        if not self.seat.faulty:
            self.world.caller.computed_honestly(call, inputs, vote)
        self._end(call, vote)

    def _end(self, call, vote):
        self.computed.update(zip(call.plan.outputs, vote.outputs, strict=False))
        self.running.remove(call.plan.name)
        ended = ev.ReplicaEnded(call.plan.name, self.name, vote)
        self.world.at(self.world.soon(), self.world.tell, ended)
