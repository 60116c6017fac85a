"""What each member spent in one run."""

from collections import defaultdict
from dataclasses import dataclass, field

from nbart.model.messages import Report, Summary
from nbart.protocol.effects import Effect, Encode, Send
from nbart.protocol.events import Delivered, Event, Received
from nbart.sim.incentives.deviations import Deviation
from nbart.sim.incentives.tactics import ValueOrigin
from nbart.sim.world import Watcher, chunk_in
from nbart.sim.world.host import Host


@dataclass
class Account:
    """Sets, because a repeat is free: the paper's reliable channels say each thing once."""

    computed: bool = False
    fed_before: tuple[str, ...] = ()  # the consumers that had the value when it began to compute
    chunks: set[tuple[str, int]] = field(default_factory=set)  # sent or received, by peer
    summaries: set[str] = field(default_factory=set)  # likewise
    signatures: set[str] = field(default_factory=set)  # its own, and one for each peer


class Books(Watcher):
    def __init__(self, chunks_per_block: int) -> None:
        self._chunks_per_block = chunks_per_block
        self.accounts: defaultdict[str, Account] = defaultdict(Account)
        self._fed: tuple[str, ...] = ()

    def event(self, host: Host, event: Event) -> None:
        if isinstance(event, Received):
            if chunk := chunk_in(event.message):
                self.accounts[host.party.node].chunks.add((event.sender.node, chunk.number))
            if isinstance(event.message, Summary):
                self.accounts[host.party.node].summaries.add(event.sender.node)
        elif isinstance(event, Delivered):
            self._fed += (host.party.node,)

    def effect(self, host: Host, effect: Effect) -> None:
        if isinstance(effect, Send):
            self._charge(host.party.node, effect)
        elif isinstance(effect, Encode):
            account = self.accounts[host.party.node]
            account.computed, account.fed_before = True, self._fed

    def note_sources(self, deviation: Deviation) -> None:
        """The engine encodes for every producer. Strike out the computations that were spared."""
        source, producers = deviation.producers.tactic.source, deviation.producers.nodes
        for producer in producers:
            account = self.accounts[producer]
            if source is ValueOrigin.MADE_UP:
                account.computed = False
            elif source is ValueOrigin.FIRST_PARTNER and producer != producers[0]:
                self._hand_block(producers[0], producer)
            elif source is ValueOrigin.CONSUMER_PARTNER and (
                givers := [c for c in deviation.consumers.nodes if c in account.fed_before]
            ):
                self._hand_block(givers[0], producer)

    def _hand_block(self, giver: str, taker: str) -> None:
        """It does not cross the simulated network, but has its price."""
        self.accounts[taker].computed = False
        for node in (giver, taker):
            self.accounts[node].summaries.add(f"for {taker}")
            chunks = ((f"for {taker}", k) for k in range(self._chunks_per_block))
            self.accounts[node].chunks.update(chunks)

    def _charge(self, node: str, send: Send) -> None:
        account, message, peer = self.accounts[node], send.message, send.to.node
        if chunk := chunk_in(message):
            account.chunks.add((peer, chunk.number))
            account.signatures.add(peer)
        if isinstance(message, Summary):
            account.summaries.add(peer)
            account.signatures.add(node)
        elif isinstance(message, Report):
            # How vouches are batched into reports is timing, so each is charged as a report.
            account.signatures.update((node, *message.summaries, *message.seals))
            for producer in message.seals:  # a partner's seal may have come without a chunk
                self.accounts[producer].signatures.add(node)
