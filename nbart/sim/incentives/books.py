"""What each member spent in one run."""

from collections import defaultdict
from dataclasses import dataclass, field

from nbart.model.messages import Chunk, Report, Summary
from nbart.protocol.effects import Effect, Encode, Send
from nbart.protocol.events import Event, Received
from nbart.sim.host import Host
from nbart.sim.world import Watcher


@dataclass
class Account:
    """Sets, because a repeat is free: the paper's reliable channels say each thing once."""

    computed: bool = False
    chunks: set[tuple[str, int]] = field(default_factory=set)  # sent or received, by peer
    summaries: set[str] = field(default_factory=set)  # likewise
    signatures: set[str] = field(default_factory=set)  # its own, and one for each peer


class Books(Watcher):
    def __init__(self) -> None:
        self.accounts: defaultdict[str, Account] = defaultdict(Account)

    def event(self, host: Host, event: Event) -> None:
        if isinstance(event, Received):
            if isinstance(event.message, Chunk):
                self.accounts[host.party.node].chunks.add((event.sender.node, event.message.number))
            elif isinstance(event.message, Summary):
                self.accounts[host.party.node].summaries.add(event.sender.node)

    def effect(self, host: Host, effect: Effect) -> None:
        if isinstance(effect, Send):
            self._charge(host.party.node, effect)
        elif isinstance(effect, Encode):
            self.accounts[host.party.node].computed = True

    def _charge(self, node: str, send: Send) -> None:
        account, message, peer = self.accounts[node], send.message, send.to.node
        if isinstance(message, Chunk):
            account.chunks.add((peer, message.number))
            account.signatures.add(peer)
        elif isinstance(message, Summary):
            account.summaries.add(peer)
            account.signatures.add(node)
        elif isinstance(message, Report):
            # How vouches are batched into reports is timing, so each is charged as a report.
            account.signatures.update((node, *message.summaries, *message.seals))
            for producer in message.seals:  # a partner's seal may have come without a chunk
                self.accounts[producer].signatures.add(node)
