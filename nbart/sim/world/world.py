"""The engine: one transfer's hosts on one network, in virtual time. It judges nothing."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from random import Random

from nbart.crypto.keys import SecretKey
from nbart.model.messages import Chunk, Envelope, Message
from nbart.model.names import Party, Role
from nbart.model.terms import Roster
from nbart.protocol.consumer import Consumer
from nbart.protocol.effects import Send
from nbart.protocol.events import Received
from nbart.protocol.grace import GRACE_S, MIN_RATE_BYTES_PER_S
from nbart.protocol.machine import Machine
from nbart.protocol.observer import Observer
from nbart.protocol.producer import Producer
from nbart.sim.members import key_of
from nbart.sim.world.agenda import Agenda
from nbart.sim.world.host import Host, Watcher
from nbart.sim.world.network import Network, Weather
from nbart.wire.packets import encode

EPOCH_S = 1_700_000_000  # where virtual time starts, in rendered logs
CALM = Weather()

Wrap = Callable[[Machine, SecretKey], Machine]


class World:
    def __init__(
        self,
        roster: Roster,
        value: bytes,
        *,
        wraps: Mapping[Party, Wrap] | None = None,
        weather: Weather = CALM,
        seed: int = 0,
        chunk_bytes: int = 16,
        grace_s: float = GRACE_S,
        min_rate_bytes_per_s: float = MIN_RATE_BYTES_PER_S,
        logs: bool = False,
        measure: bool = False,
    ) -> None:
        """`roster` comes from `roster_of`. `wraps` turns the honest machines of some into others.

        `logs` renders real log lines. `measure` counts wire bytes and CPU time too.
        """
        self.roster, self.value, self.chunk_bytes, self.measure = (
            roster,
            value,
            chunk_bytes,
            measure,
        )
        self.keys = {node: key_of(node) for node in roster.members}
        self.rng = Random(seed)
        self.agenda = Agenda()
        self.network = Network(weather, self.rng)
        self.watchers: list[Watcher] = []
        self.log_clock: Callable[[], float] | None = (
            (lambda: EPOCH_S + self.agenda.now) if logs else None
        )
        self._wraps = wraps or {}
        self.grace_s, self.min_rate_bytes_per_s = grace_s, min_rate_bytes_per_s
        self.hosts = {p: Host(self, p, partial(self._machine, p)) for p in roster.parties}
        self.observer = self.hosts[roster.observer]

    def run(self, until_s: float = math.inf) -> None:
        """Start every host, and go on until nothing is left to happen, or until that time."""
        for host in self.hosts.values():
            host.start()
        while self.agenda.step(until_s):
            pass

    def send(self, host: Host, send: Send) -> None:
        counts, message = host.counts, send.message
        payload_bytes = len(message.payload) if isinstance(message, Chunk) else 0
        counts.messages += 1
        counts.payload_bytes += payload_bytes
        if self.measure:
            address = self.roster.transfer, self.roster.digest, host.party.role, send.to.role
            counts.wire_bytes += len(encode(Envelope(*address, message))) + payload_bytes
        self.carry(host.party, send.to, message, self.roster.digest)

    def carry(self, sender: Party, to: Party, message: Message, terms_digest: bytes) -> None:
        event = Received(sender, terms_digest, message)
        arrivals = self.network.arrivals(sender, to, self.agenda.now)
        for arrival in arrivals:
            self.agenda.at(arrival, self.hosts[to].handle, event)
        if not arrivals:
            self.note(self.hosts[sender], f"loses {type(message).__name__} to {to.node}")

    def note(self, host: Host, text: str) -> None:
        for watcher in self.watchers:
            watcher.note(host, text)

    def _machine(self, party: Party) -> Machine:
        key = self.keys[party.node]
        machine: Machine
        if party.role is Role.OBSERVER:
            machine = Observer(self.roster, key, self.grace_s, self.min_rate_bytes_per_s)
        else:
            honest = Producer if party.role is Role.PRODUCER else Consumer
            machine = honest(self.roster, party.node, key, chunk_bytes=self.chunk_bytes)
        return self._wraps[party](machine, key) if party in self._wraps else machine
