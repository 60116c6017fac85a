"""Certified transfers, reduced to who has what. `nbart.sim` simulates the protocol itself."""

from dataclasses import dataclass, field
from itertools import product

from nbart.grid.engine import effects as fx
from nbart.grid.engine import events as ev
from nbart.grid.steps import DRIVER
from tests.grid.simulator.nodes import NOTICE_S
from tests.grid.simulator.scenario import Lie


@dataclass
class Transfer:
    shipment: fx.Shipment
    standby: tuple
    earnings: fx.Earnings
    agreeing: dict
    excused_producers: tuple = ()
    excused_consumers: tuple = ()
    listening: set = field(default_factory=set)  # consumers that have got round to it
    dissenters: set = field(default_factory=set)
    vouches: dict = field(default_factory=dict)  # producers, by the consumer that has reported

    @property
    def certified(self):
        """The producers for whom enough consumers vouch, if they are enough."""
        shipment, rows = self.shipment, self.vouches.values()
        needed = len(shipment.consumers) - shipment.faulty_consumers
        found = [p for p in shipment.producers if sum(p in row for row in rows) >= needed]
        return found if len(found) >= len(shipment.producers) - shipment.faulty_producers else []

    @property
    def complete(self):
        owed = set(self.shipment.producers).difference(
            self.standby, self.excused_producers, self.dissenters
        )
        return all(
            name in self.excused_consumers or (name in self.vouches and self.vouches[name] >= owed)
            for name in self.shipment.consumers
        )


class Observer:
    def __init__(self, world):
        self.world = world
        self.open, self.most_open = {}, 0
        self.certified = {}  # whether each transfer that has ended was

    def observe(self, order):
        shipment, standby = order.shipment, order.standby
        name = shipment.name
        assert name not in self.open, f"{name} is opened twice"
        assert name not in self.certified, f"{name} is used again"
        assert len(standby) <= shipment.faulty_producers < len(shipment.producers) / 2, shipment
        assert shipment.faulty_consumers < len(shipment.consumers), shipment
        for side in (shipment.producers, shipment.consumers):
            assert len(set(side)) == len(side), shipment
        members = (*shipment.producers, *shipment.consumers)
        deaf = {member for member in members if not self.world.nodes[member].seat.listens}
        pairs = product(
            deaf.intersection(shipment.producers), deaf.intersection(shipment.consumers)
        )
        assert all(one == other for one, other in pairs), f"nobody can dial: {shipment}"
        self.open[name] = Transfer(shipment, standby, order.earnings, order.agreeing)
        self.most_open = max(self.most_open, len(self.open))
        self.world.accounts.opened(shipment)
        for consumer in shipment.consumers:  # producers send it the manifest unasked
            self.world.show(consumer, shipment.value, shipment.fingerprint)

    def expect(self, expected):
        if transfer := self.open.get(expected.transfer):
            transfer.standby, transfer.agreeing = expected.standby, expected.agreeing
            transfer.excused_producers = expected.excused_producers
            transfer.excused_consumers = expected.excused_consumers
            self._judge(transfer)

    def expire(self, name):
        if transfer := self.open.get(name):
            self._close(transfer)

    def offered(self, node, shipment):
        if not self.certified.get(shipment.name):
            node.producing[shipment.name] = shipment
            node.later(self.world.travel_s(), self._carry, shipment.name)

    def wanted(self, node, shipment):
        if self.certified.get(shipment.name):
            node.leave(shipment.name)
        elif transfer := self.open.get(shipment.name):
            transfer.listening.add(node)
            node.later(self.world.travel_s(), self._carry, shipment.name)

    def _carry(self, name):
        if not (transfer := self.open.get(name)):
            return
        shipment, nodes, now = transfer.shipment, self.world.nodes, self.world.now
        members = [nodes[member] for member in (*shipment.producers, *shipment.consumers)]
        if pauses := [node.paused_until for node in members if node.paused_until > now]:
            self.world.at(min(pauses), self._carry, name)
        awake = dict.fromkeys(node for node in members if node.alive and node.paused_until <= now)
        producers = [node for node in awake if name in node.producing]
        for consumer in awake:
            takes = consumer in transfer.listening and name in consumer.consuming
            if takes and consumer.lie(shipment.value) is not Lie.FEIGN:
                self._feed(transfer, consumer, producers)
        self._judge(transfer)

    def _feed(self, transfer, consumer, producers):
        shipment, value = transfer.shipment, transfer.shipment.value
        near = [node for node in producers if consumer.reaches(node)]
        sources = [n.name for n in near if n.produces(value, shipment.fingerprint)]
        blocks = len(shipment.producers) - shipment.faulty_producers
        if consumer.name not in transfer.vouches:
            if len(sources) < blocks:
                for node in producers:
                    if node not in near:
                        consumer.later(NOTICE_S, self._complain, consumer, node, shipment)
                return
            transfer.vouches[consumer.name] = set(sources[:blocks])
            # With one producer, the transfer carries whatever that sends.
            swapped = self.world.caller.is_unchecked(shipment) and near[0].lie(value) is Lie.FEIGN
            consumer.take(shipment, right=not swapped)
        if consumer.lie(value) is not Lie.BLAME:
            transfer.vouches[consumer.name].update(sources)
        right = (None, shipment.fingerprint)
        transfer.dissenters.update(n.name for n in near if n.computed.get(value) not in right)

    def _complain(self, consumer, peer, shipment):
        if shipment.name in consumer.consuming:
            consumer.say(ev.Unreachable(shipment.value, consumer.name, peer.name))

    def _judge(self, transfer):
        if transfer.complete and transfer.certified:
            self._close(transfer)

    def _close(self, transfer):
        shipment, world, paid = transfer.shipment, self.world, transfer.certified
        del self.open[shipment.name]
        self.certified[shipment.name] = bool(paid)
        if paid:
            world.caller.paid(shipment)
            world.accounts.paid(transfer, paid)
            for member in (*shipment.producers, *shipment.consumers):
                world.nodes[member].leave(shipment.name)
        unpaid = tuple(name for name in shipment.producers if name not in paid)
        world.nodes[DRIVER].say(ev.TransferEnded(shipment.value, bool(paid), unpaid))
