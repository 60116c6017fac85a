"""One transfer's hosts, in virtual time. It judges nothing."""

import math
from collections.abc import Callable, Mapping
from functools import partial

from nbart.crypto.keys import SecretKey
from nbart.model.certificate import Pair
from nbart.model.limits import MAX_OFFER_BYTES
from nbart.model.messages import Chunk, Envelope, Message, Offer
from nbart.model.names import Party, Role
from nbart.model.terms import Roster
from nbart.protocol.consumer import Consumer
from nbart.protocol.effects import Send
from nbart.protocol.events import Received, StandBy
from nbart.protocol.grace import GRACE_S, MIN_RATE_BYTES_PER_S
from nbart.protocol.machine import GATHER_S, Machine
from nbart.protocol.observer import Observer
from nbart.protocol.participant import PATIENCE_S
from nbart.protocol.predicates import BUDGET_STEPS, qualifying_pairs
from nbart.protocol.producer import Producer
from nbart.sim.members import key_of
from nbart.sim.world.host import Host, Watcher
from nbart.sim.world.network import Weather
from nbart.sim.world.site import CALM, Site
from nbart.wire.packets import encode

EPOCH_S = 1_700_000_000  # where virtual time starts, in rendered logs

Wrap = Callable[[Machine, SecretKey], Machine]


def chunk_in(message: Message) -> Chunk | None:
    if isinstance(message, Offer):
        return message.chunk
    return message if isinstance(message, Chunk) else None


class _Observer(Observer):
    """Evidence small enough to simulate is only ever peeled on a smaller budget."""

    budget_steps: float = BUDGET_STEPS

    def _judge_now(self) -> tuple[Pair, ...] | None:
        return qualifying_pairs(self.evidence.snapshot(), self._pairs, self.budget_steps)


class World:
    def __init__(
        self,
        roster: Roster,
        value: bytes,
        *,
        wraps: Mapping[Party, Wrap] | None = None,
        site: Site | None = None,
        weather: Weather = CALM,
        seed: int = 0,
        chunk_bytes: int = 16,
        offer_bytes: int = MAX_OFFER_BYTES,
        grace_s: float = GRACE_S,
        min_rate_bytes_per_s: float = MIN_RATE_BYTES_PER_S,
        gather_s: float = GATHER_S,
        budget_steps: float = BUDGET_STEPS,
        logs: bool = False,
        measure: bool = False,
    ) -> None:
        """`roster` comes from `roster_of`. `wraps` turns the honest machines of some into others.

        Worlds on one `site` share its nodes and links. Without one, `weather` and `seed` make it.
        `logs` renders real log lines. `measure` counts wire bytes and CPU time too.
        """
        self.roster, self.value, self.measure = roster, value, measure
        self.chunk_bytes, self.offer_bytes = chunk_bytes, offer_bytes
        self.grace_s, self.min_rate_bytes_per_s = grace_s, min_rate_bytes_per_s
        self.gather_s, self.budget_steps = gather_s, budget_steps
        self.standby: frozenset[str] = frozenset()
        self.site = site or Site(weather, seed)
        self.agenda = self.site.agenda
        self.watchers: list[Watcher] = []
        self.log_clock: Callable[[], float] | None = self._wall_clock if logs else None
        self._wraps = wraps or {}
        self.hosts = {p: Host(self, p, partial(self._machine, p)) for p in roster.parties}
        self.observer = self.hosts[roster.observer]

    def run(self, until_s: float = math.inf) -> None:
        """Start every host, and go on until nothing is left to happen, or until that time."""
        for host in self.hosts.values():
            if not self.stands_by(host.party):
                host.start()
        while self.agenda.step(until_s):
            pass

    def stand_by(self, producers: frozenset[str]) -> None:
        """The operator's word, which it also gives to any later run of the observer."""
        self.standby = producers
        self.observer.handle(StandBy(producers))

    def stands_by(self, party: Party) -> bool:
        return party.role is Role.PRODUCER and party.node in self.standby

    def send(self, host: Host, send: Send) -> None:
        counts, message, digest = host.counts, send.message, self.roster.digest
        chunk = chunk_in(message)
        payload_bytes = len(chunk.payload) if chunk else 0
        counts.messages += 1
        counts.payload_bytes += payload_bytes
        if self.measure:
            address = self.roster.transfer, digest, host.party.role, send.to.role
            counts.wire_bytes += len(encode(Envelope(*address, message)))
            counts.wire_bytes += payload_bytes if chunk is message else 0  # a frame of its own
        if self.site.limited:
            then = partial(self.carry, host.party, send.to, message, digest)
            self.site.transmit(host.party.node, send.to.node, payload_bytes, then)
        else:
            self.carry(host.party, send.to, message, digest)

    def carry(self, sender: Party, to: Party, message: Message, terms_digest: bytes) -> None:
        """From one end of the network to the other, past the links' rates."""
        event = Received(sender, terms_digest, message)
        arrivals = self.site.network.arrivals(sender, to, self.agenda.now)
        for arrival in arrivals:
            self.agenda.at(arrival, self.hosts[to].handle, event)
        if not arrivals:
            self.note(self.hosts[sender], f"loses {type(message).__name__} to {to.node}")

    def note(self, host: Host, text: str) -> None:
        for watcher in self.watchers:
            watcher.note(host, text)

    def _wall_clock(self) -> float:
        return EPOCH_S + self.agenda.now

    def _machine(self, party: Party) -> Machine:
        key, computer = key_of(party.node), self.site.computers[party.node]
        machine: Machine
        if party.role is Role.OBSERVER:
            closing = self.grace_s, self.min_rate_bytes_per_s, self.standby, computer.workload
            machine = _Observer(self.roster, key, *closing, computer.stalls, self.gather_s)
            machine.budget_steps = self.budget_steps
        else:
            member = self.roster, party.node, key, PATIENCE_S, self.chunk_bytes, computer.stalls
            if party.role is Role.PRODUCER:
                machine = Producer(*member, self.gather_s)
            else:
                machine = Consumer(*member, self.gather_s, computer.inflow)
        return self._wraps[party](machine, key) if party in self._wraps else machine
