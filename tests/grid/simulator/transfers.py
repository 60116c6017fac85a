"""Certified transfers, reduced to who has what. `nbart.sim` simulates the protocol itself."""

from dataclasses import dataclass, field

from nbart.grid.engine import effects as fx
from nbart.grid.engine import events as ev
from nbart.grid.steps import DRIVER
from tests.grid.simulator.nodes import NOTICE_S
from tests.grid.simulator.scenario import Lie


@dataclass
class Transfer:
    shipment: fx.Shipment
    not_awaited: tuple  # producers
    excused: tuple = ()  # consumers
    dissenters: set = field(default_factory=set)
    vouched: set = field(default_factory=set)
    reported: set = field(default_factory=set)

    @property
    def certifiable(self):
        return len(self.reported) >= len(self.shipment.consumers) - self.shipment.faulty_consumers

    @property
    def complete(self):
        heard = {*self.not_awaited, *self.dissenters, *self.vouched}
        reported = {*self.excused, *self.reported}
        shipment = self.shipment
        return heard.issuperset(shipment.producers) and reported.issuperset(shipment.consumers)


class Observer:
    def __init__(self, world):
        self.world = world
        self.open = {}
        self.certified = {}  # whether each transfer that has ended was

    def observe(self, shipment, standby):
        name = shipment.name
        assert name not in self.open, f"{name} is opened twice"
        assert name not in self.certified, f"{name} is used again"
        assert len(standby) <= shipment.faulty_producers < len(shipment.producers) / 2, shipment
        assert shipment.faulty_consumers < len(shipment.consumers), shipment
        for side in (shipment.producers, shipment.consumers):
            assert len(set(side)) == len(side), shipment
        self.open[name] = Transfer(shipment, standby)

    def expect(self, expected):
        if transfer := self.open.get(expected.transfer):
            transfer.not_awaited = expected.standby + expected.excused_producers
            transfer.excused = expected.excused_consumers
            self._judge(transfer)

    def expire(self, name):
        if transfer := self.open.get(name):
            self._close(transfer)

    def offered(self, node, shipment):
        if not self.certified.get(shipment.name):
            node.producing[shipment.name] = shipment
            node.later(self.world.travel_s(), self._carry, shipment.name)

    def wanted(self, node, shipment):
        if not self.certified.get(shipment.name):
            node.consuming[shipment.name] = shipment
            node.later(self.world.travel_s(), self._carry, shipment.name)

    def _carry(self, name):
        if not (transfer := self.open.get(name)):
            return
        shipment, nodes, now = transfer.shipment, self.world.nodes, self.world.now
        members = [nodes[member] for member in (*shipment.producers, *shipment.consumers)]
        if pauses := [node.paused_until for node in members if node.paused_until > now]:
            self.world.at(min(pauses), self._carry, name)
        awake = [node for node in members if node.alive and node.paused_until <= now]
        producers = {node: None for node in awake if name in node.producing}
        for consumer in dict.fromkeys(node for node in awake if name in node.consuming):
            if consumer.lie(shipment.value) is not Lie.FEIGN:
                self._feed(transfer, consumer, list(producers))
        self._judge(transfer)

    def _feed(self, transfer, consumer, producers):
        shipment, value = transfer.shipment, transfer.shipment.value
        near = [node for node in producers if consumer.reaches(node)]
        sources = [n.name for n in near if n.produces(value, shipment.fingerprint)]
        if consumer.name not in transfer.reported:
            if len(sources) < len(shipment.producers) - shipment.faulty_producers:
                for node in producers:
                    if node not in near:
                        consumer.later(NOTICE_S, self._complain, consumer, node, shipment)
                return
            transfer.reported.add(consumer.name)
            consumer.receive(value, shipment.fingerprint)
        transfer.vouched.update(sources)
        right = (None, shipment.fingerprint)
        transfer.dissenters.update(n.name for n in near if n.computed.get(value) not in right)

    def _complain(self, consumer, peer, shipment):
        if shipment.name in consumer.consuming:
            consumer.say(ev.Unreachable(shipment.value, consumer.name, peer.name))

    def _judge(self, transfer):
        if transfer.certifiable and transfer.complete:
            self._close(transfer)

    def _close(self, transfer):
        shipment, world = transfer.shipment, self.world
        del self.open[shipment.name]
        certified = self.certified[shipment.name] = transfer.certifiable
        if certified:
            world.caller.paid(shipment)
            for member in (*shipment.producers, *shipment.consumers):
                world.nodes[member].leave(shipment.name)
        world.nodes[DRIVER].say(ev.TransferEnded(shipment.value, certified))
