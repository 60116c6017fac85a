"""A worker, or the driver's own node: it runs replicas, holds values and obeys orders."""

from collections import deque

from nbart.grid.engine import effects as fx
from nbart.grid.engine import events as ev
from nbart.grid.steps import DRIVER
from tests.grid.simulator.numbers import rounded
from tests.grid.simulator.scenario import Code, Lie

HANG_S = 1e5  # it does end, since nobody can tell a hang from long work
NOTICE_S = 3.0  # until silence is noticed
LAZY_S = 12.0  # that a lazy worker waits to see a value, before it votes for anything
SIZE_BYTES = 100_000
EXCEPTION = ev.Failure("ValueError")
NO_RESULT = ev.Vote((), ev.Failure("it has no result"))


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
        self.running = {}  # calls, by task
        self._orders, self._taken = deque(), set()
        self._last_order_at = self._last_word_at = self._handled_at = 0.0

    def lie(self, about):
        return self.world.lie_about(about.partition("-")[0]) if self.seat.faulty else Lie.NONE

    def reaches(self, other):
        return self is other or not (self.seat.hidden and other.seat.hidden)

    def holds(self, value, wanted):
        fetched = self.name == DRIVER and self.world.comparer.has(value, wanted)
        return fetched or wanted in (self.values.get(value), self.computed.get(value))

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

    def _handle(self, action, *args):
        """Transfers and copies wait for each other."""
        now = self.world.now
        self._handled_at = max(self._handled_at, now) + self.world.scenario.handling_s
        self.later(self._handled_at - now, action, *args)

    # Its link with the driver keeps the order, both ways.

    def order(self, effect):
        self._last_order_at = max(self._last_order_at, self.paused_until, self.world.soon())
        self._orders.append(effect)
        self.world.at(self._last_order_at, self._act, self._obey, ())

    def say(self, event):
        self._last_word_at = max(self._last_word_at, self.world.soon())
        self.world.at(self._last_word_at, self.world.hear, self, event)

    def _obey(self):
        observer = self.world.observer
        match order := self._orders.popleft():
            case fx.Drop(value=value):
                for held in (self.computed, self.values, self.copies):
                    held.pop(value, None)
                self.consuming = {n: s for n, s in self.consuming.items() if s.value != value}
            case fx.Produce(shipment=shipment, adopted=adopted):
                if adopted and self.holds(shipment.value, shipment.fingerprint):
                    self.computed[shipment.value] = shipment.fingerprint
                observer.offered(self, shipment)
            case fx.Consume(shipment=shipment):
                self.consuming[shipment.name] = shipment
                self._handle(observer.wanted, self, shipment)
                self._feign(shipment.value, shipment.producers)
            case fx.Abandon(transfer=transfer):
                shipment = self.consuming.get(transfer)
                if shipment and transfer not in self._taken and self._may_be_undone(shipment):
                    self.say(ev.Missed(shipment.value, self.name, transfer))
                self.leave(transfer)
            case fx.Copy():
                self.copies[order.value] = order
                if not self._feign(order.value, [order.source]):
                    self.later(self.world.travel_s(), self._handle, self._copy, order)
            case fx.Probe():
                self._probe(self.world.nodes[order.peer if order.node == self.name else order.node])
            case fx.Halt(task=task):
                if self.world.scenario.pool and (call := self.running.get(task)):
                    self._end(call, NO_RESULT)

    def leave(self, transfer):
        self.consuming.pop(transfer, None)
        self.producing.pop(transfer, None)

    def _may_be_undone(self, shipment):
        """The engine then depends on when and how the driver's node answers."""
        plan = self.world.caller.plan_of(shipment.value)
        return self.name == DRIVER and (plan.tolerant or plan.check < 1)

    def take(self, shipment, right):
        """A large value's digest is still being checked when its transfer ends."""
        self._taken.add(shipment.name)
        if not self._may_be_undone(shipment):
            self.receive(shipment.value, shipment.fingerprint)
            return
        seconds = self.world.chance.choice((0, 0, 0.3, 2))
        if right:
            self.later(seconds, self.receive, shipment.value, shipment.fingerprint)
        else:
            self.later(seconds, self.say, ev.Missed(shipment.value, self.name, shipment.name))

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

    def _probe(self, peer):
        linked = peer.alive and self.reaches(peer) and peer.paused_until < self.world.now + NOTICE_S
        if self.seat.faulty and Lie.BLAME in self.world.scenario.lies:
            self.say(ev.Probed(self.name, peer.name, False))
        elif not self.seat.faulty or Lie.FEIGN not in self.world.scenario.lies:
            self.later(0 if linked else NOTICE_S, self.say, ev.Probed(self.name, peer.name, linked))

    # What only a faulty one does.

    def _feign(self, value, peers):
        name, chance, lie = self.name, self.world.chance, self.lie(value)
        for peer in peers if lie is Lie.BLAME else ():
            self.say(ev.Unreachable(value, name, peer))
        if lie is not Lie.FEIGN:
            return False
        peer = peers[0]
        claims = ev.Arrived(value, name), ev.Moved(value, name), ev.Unreachable(value, name, peer)
        claim = chance.choice((*claims, ev.Missed(value, name, peer)))
        for k in range(8 if isinstance(claim, ev.Moved) else 1):
            self.later(3 * k, self.say, claim)
        return True

    def _flood(self):
        world, name, pick = self.world, self.name, self.world.chance.choice
        for _ in range(12):
            plan, peer = pick(world.scenario.calls).plan, pick(list(world.nodes))
            value = pick((*plan.outputs, f"t0-{world.events}"))
            notices = (
                ev.Arrived(value, name),
                ev.Moved(value, name),
                ev.Missed(value, name, pick((value, peer))),
                ev.Unreachable(value, name, peer),
                ev.Probed(name, peer, pick((True, False))),
                ev.ReplicaBegan(plan.name, name),
            )
            self.later(world.chance.random() * pick((0.1, 10)), self.say, pick(notices))

    def see(self, value, found):
        """It, or another of its domain, has been sent the value, its digest or its manifest."""
        if self.lie(value) is not Lie.LAZY:
            return
        self.computed[value] = found
        call = self.running.get(value.partition("-")[0])
        if call and all(output in self.computed for output in call.plan.outputs):
            self._end(call, ev.Vote(tuple(self.computed[output] for output in call.plan.outputs)))
        for transfer in list(self.world.observer.open.values()):
            if transfer.shipment.value == value and self.name in transfer.shipment.producers:
                self.world.observer.offered(self, transfer.shipment)

    # Replicas come through the backend, so they may overtake orders, or be overtaken.

    def start(self, call, inputs):
        self.running[call.plan.name] = call
        assert len(self.running) <= self.seat.slots, f"{self.name} has more replicas than slots"
        begins_at = max(self.world.soon(), self.seat.busy_until)
        self.later(begins_at - self.world.now, self._run, call, inputs)

    def _run(self, call, wanted):
        plan, world = call.plan, self.world
        if plan.name not in self.running:
            return
        lie, inputs = self.lie(plan.name), [wanted[name] for name in plan.inputs]
        if lie is Lie.DECLINE or (call.code is Code.EXOTIC and self.seat.lacks_module):
            del self.running[plan.name]
            self.say(ev.ReplicaDeclined(plan.name, self.name, "it lacks a module"))
            return
        if lie is not Lie.QUEUE:
            self.say(ev.ReplicaBegan(plan.name, self.name))
        for value in plan.outputs if lie is Lie.LAZY else ():  # to be handed its digest
            self.later(0.4, self.say, ev.Arrived(value, self.name))
        if lie is Lie.FLOOD:
            self._flood()
        world.accounts.began(self, call, lie)
        seconds = call.seconds * self.seat.slowness * world.chance.uniform(0.9, 1.1)
        if lie is Lie.FAIL or not all(map(self.holds, plan.inputs, inputs)):
            self._end(call, NO_RESULT)
        elif lie is Lie.LAZY and all(output in self.computed for output in plan.outputs):
            self._end(call, ev.Vote(tuple(self.computed[output] for output in plan.outputs)))
        elif lie in (Lie.WRONG, Lie.RAISE, Lie.LAZY):
            wrong = tuple(fingerprint("lie", output) for output in plan.outputs)
            vote = ev.Vote(wrong, EXCEPTION if lie is Lie.RAISE else None)
            wait_s = world.chance.choice((0, LAZY_S)) * (lie is not Lie.RAISE)
            self.later(seconds if world.scenario.discreet else wait_s, self._end, call, vote)
        elif lie is Lie.DIE:
            world.kill(self, 1.0)
        elif call.code is Code.KILLS:
            self.later(seconds, world.kill, self, 2.0)
        else:
            hangs = lie in (Lie.HANG, Lie.QUEUE) or call.code is Code.ENDLESS
            self.later(HANG_S if hangs else seconds, self._compute, call, inputs)

    def _compute(self, call, inputs):
        if call.plan.name not in self.running:
            return
        sides = {Code.COIN: 2, Code.RANDOM: 2**60}.get(call.code, 1)
        recipe = self.world.chance.randrange(sides), *(each.digest.decode() for each in inputs)
        outputs = tuple(fingerprint(output, *recipe) for output in call.plan.outputs)
        if call.plan.tolerant:
            error = self.world.error_in(call.plan.name) if self.seat.faulty else self.seat.error
            outputs = tuple(rounded(output, error) for output in outputs)
        vote = ev.Vote(outputs, EXCEPTION if call.code is Code.RAISES else None)
        self.world.accounts.computed(self, call)
        if not self.seat.faulty:
            self.world.caller.computed_honestly(call, inputs, vote)
        self._end(call, vote)
        if self.lie(call.plan.name) is Lie.DESERT:
            self.later(self.world.chance.choice((0.02, 0.6)), self.world.kill, self, 1.0)

    def _end(self, call, vote):
        if self.running.pop(call.plan.name, None):
            self.computed.update(zip(call.plan.outputs, vote.outputs, strict=False))
            self.say(ev.ReplicaEnded(call.plan.name, self.name, vote))
