"""One run of the game: a deviation against a Byzantine behaviour, in the simulator's engine."""

from dataclasses import dataclass
from functools import partial

from nbart.crypto.hashes import tagged_hash
from nbart.crypto.keys import SecretKey
from nbart.crypto.signatures import SIGNATURE_BYTES
from nbart.model.limits import MAX_OFFER_BYTES
from nbart.model.messages import Envelope, Summary
from nbart.model.names import Party, Role
from nbart.model.terms import Roster
from nbart.protocol.machine import Machine
from nbart.sim.incentives import judgement
from nbart.sim.incentives.books import Account, Books
from nbart.sim.incentives.byzantine import Behaviour
from nbart.sim.incentives.deviations import Deviation
from nbart.sim.incentives.results import Prices
from nbart.sim.incentives.rules import CHUNK_BYTES, WITHOUT
from nbart.sim.incentives.symmetry import Nodes
from nbart.sim.incentives.tactics import Seat, ValueOrigin
from nbart.sim.incentives.timing import END_S, GATHER_S, GRACE_S, GameNetwork
from nbart.sim.world import World
from nbart.sim.world.disk import encoded
from nbart.wire.packets import encode


@dataclass(frozen=True)
class Play:
    utilities: dict[str, float]
    harm: str | None
    shirked: bool  # whether a member went without computing, or without consuming
    violation: str | None


class Game:
    """The value played is tiny. Its chunks are priced as their share of `prices.value_bytes`."""

    def __init__(self, roster: Roster, prices: Prices, without: str | None = None) -> None:
        self.roster = roster
        self.runs = 0
        self.kinds_played: set[str] = set()
        self._prices = prices
        self._removed = WITHOUT[without] if without else None
        # A small block rides along with its summary. Any other has a seal that is split.
        self._chunks_per_block = (
            1 if prices.value_bytes <= roster.shape.blocks * MAX_OFFER_BYTES else 2
        )
        chunks = roster.shape.blocks * self._chunks_per_block
        self._value = tagged_hash("game-value", length=chunks * CHUNK_BYTES)
        self._chunk_bytes = prices.value_bytes / chunks
        summary = Summary(encoded(roster, self._value)[0], bytes(SIGNATURE_BYTES))
        address = roster.transfer, roster.digest, Role.PRODUCER, Role.CONSUMER
        self._summary_bytes = len(encode(Envelope(*address, summary)))
        self._followed: dict[Behaviour, Play] = {}

    def follow(self, behaviour: Behaviour) -> Play:
        """The run in which only the Byzantine deviate. It serves every coalition."""
        if behaviour not in self._followed:
            self._followed[behaviour] = self.play(Deviation(), behaviour)
        return self._followed[behaviour]

    def play(self, deviation: Deviation, behaviour: Behaviour) -> Play:
        self.runs += 1
        for role, act in (("producer", behaviour.producers), ("consumer", behaviour.consumers)):
            self.kinds_played.update([f"{role} {act.kind.name}"] if act.nodes else [])
        wrap = partial(self._wrap, deviation, behaviour, {})
        world = World(
            self.roster,
            self._value,
            wraps=dict.fromkeys(self.roster.parties, wrap),
            chunk_bytes=CHUNK_BYTES,
            grace_s=GRACE_S,
            gather_s=GATHER_S,
        )
        world.site.network = GameNetwork(self.roster, behaviour.nodes)
        books = Books(self._chunks_per_block)
        world.watchers.append(books)
        if deviation.producers.tactic.source is ValueOrigin.MADE_UP:
            for producer in deviation.producers.nodes:
                world.hosts[Party(Role.PRODUCER, producer)].disk.value = bytes(len(self._value))
        _run_to_the_close(world)
        return self._settle(world, books, deviation, behaviour)

    def _wrap(
        self,
        deviation: Deviation,
        behaviour: Behaviour,
        shared: dict[str, Nodes],
        machine: Machine,
        key: SecretKey,
    ) -> Machine:
        if self._removed and self._removed[0] is machine.role:
            machine = self._removed[1](machine, key)
        for move in (deviation.producers, deviation.consumers):
            if machine.node in move.nodes and move.tactic.wrap:
                partners = deviation.producers.nodes
                seat = Seat(machine, key, move.targets, partners, self._value, shared)
                return move.tactic.wrap(seat).as_machine()
        for act in (behaviour.producers, behaviour.consumers):
            if machine.node in act.nodes:
                return act.kind.wrap(machine, key, act.targets).as_machine()
        return machine

    def _settle(
        self, world: World, books: Books, deviation: Deviation, behaviour: Behaviour
    ) -> Play:
        accounts, producers = books.accounts, deviation.producers.nodes
        books.note_sources(deviation)
        certified = judgement.certified(world)
        unfed = tuple(c for c in deviation.consumers.nodes if not judgement.delivered(world, c))
        harm = next(judgement.harms(world, deviation, behaviour.nodes), None)
        # Work can be shared, but some member has to do it.
        if producers and not (
            any(accounts[p].computed for p in producers)
            or any(self._value in judgement.delivered(world, c) for c in deviation.consumers.nodes)
        ):
            harm = harm or f"{producers[0]} signs a value that its coalition never had"
        return Play(
            {
                node: self._utility(node, accounts[node], node in certified)
                for node in (*self.roster.producers, *self.roster.consumers)
            },
            harm,
            bool(unfed) or not all(accounts[p].computed for p in producers),
            next(judgement.violations(world, behaviour.nodes, unfed), None),
        )

    def _utility(self, node: str, account: Account, certified: bool) -> float:
        prices = self._prices
        is_producer = node in self.roster.producers
        benefit = prices.producer_benefit if is_producer else prices.consumer_benefit
        moved_bytes = (
            len(account.chunks) * self._chunk_bytes + len(account.summaries) * self._summary_bytes
        )
        return (
            benefit * certified
            - prices.compute_cost * account.computed
            - prices.gigabyte_cost * moved_bytes / 1e9
            - prices.signature_cost * len(account.signatures)
        )


def _run_to_the_close(world: World) -> None:
    for host in world.hosts.values():
        host.start()
    observer = world.observer
    while world.agenda.step(END_S):
        if observer.certificate and observer.certificate.closed:
            return
