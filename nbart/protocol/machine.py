"""What the three roles share: the step, the replay, acknowledgements, and differing terms.

A step has two halves. `_on` and `_on_message` take the news: whatever must outlive a crash goes
through `_apply`, which checks it and logs it. `_advance` then looks at the state and does what is
due. A replay feeds log records to `_apply` alone, so it needs no secret key and sends nothing.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import ClassVar, TypeAlias

from nbart.crypto.keys import SecretKey
from nbart.errors import CheckFailed, Error, TransferFailed
from nbart.model.certificate import Certificate
from nbart.model.messages import Ack, Acknowledged, Hello, Message, Mismatch
from nbart.model.names import Party, Role, listed
from nbart.model.progress import Progress
from nbart.model.records import Opened, Record
from nbart.model.terms import Outline, Roster
from nbart.protocol.effects import Effect, EndRole, Log, Send
from nbart.protocol.events import Event, Received, Reconnected, Started
from nbart.protocol.outbox import Outbox
from nbart.protocol.stalls import Stalls

LINGER_S = 3.0  # how long a machine with nothing left to do waits for its last acknowledgements
# Most of a small transfer's messages are made needless by what comes a moment later. So reports
# and judgements gather news for this long, and acknowledgements and greetings wait a few times it.
GATHER_S = 0.1
GATHERS_PER_ACK, GATHERS_PER_GREETING = 5, 10

Refusal: TypeAlias = str | None  # the rule that a record breaks, if it breaks one


class Machine(ABC):
    role: ClassVar[Role]

    def __init__(
        self,
        roster: Roster,
        node: str,
        key: SecretKey | None,
        stalls: Stalls | None,
        gather_s: float,
    ) -> None:
        """`key` is None for a machine that only replays."""
        self.roster = roster
        self.node = node
        self.certificate: Certificate | None = None  # the latest that it holds
        self._secret = key
        self._stalls = stalls or Stalls()
        self._gather_s = gather_s
        self._now = 0.0
        self._greeting_due = math.inf
        self._opened = self._stopped = False
        self._effects: list[Effect] = []
        self._outbox = Outbox()
        self._other_terms: dict[Party, str] = {}

    def handle(self, event: Event, now: float) -> list[Effect]:
        """Take one event at time `now`, in seconds, and return what to do."""
        if self._stopped:
            return []
        self._now = now
        match event:
            case Received():
                self._receive(event)
            case Reconnected(node):
                for role in Role:
                    self._resend(Party(role, node))
            case Started():
                # A run that resumes has missed things, so it asks for them at once.
                wait_s = 0.0 if self._opened else GATHERS_PER_GREETING * self._gather_s
                self._greeting_due = now + wait_s
                self._record(Opened(self.roster.outline))
                self._on(event)
            case _:
                self._on(event)
        if not self._stopped:
            self._advance()
        if not self._stopped:
            if now >= self._greeting_due:
                self._greeting_due = math.inf
                for peer in self._unheard() if not self.closed else ():
                    self._send(peer, Hello())
            self._effects += self._outbox.due(now)
        return self._take_effects()

    def replay(self, record: Record) -> list[Record]:
        """What this machine logs when `record` happens: it and its consequences.

        Raises CheckFailed if the record is invalid, or is no news.
        """
        if refusal := self._record(record):
            raise CheckFailed(refusal)
        return [effect.record for effect in self._take_effects() if isinstance(effect, Log)]

    @property
    def deadline(self) -> float:
        """When the machine next wants a Tick."""
        if self._stopped:
            return math.inf
        return min(self._outbox.deadline, self._greeting_due, self._own_deadline())

    @property
    def closed(self) -> bool:
        return self.certificate is not None and self.certificate.closed

    @abstractmethod
    def progress(self) -> Progress: ...

    @abstractmethod
    def _apply(self, record: Record) -> Refusal:
        """If the record is valid and is news: log it, change state, and log what follows."""

    @abstractmethod
    def _on(self, event: Event) -> None: ...

    @abstractmethod
    def _on_message(self, sender: Party, message: Message) -> None: ...

    @abstractmethod
    def _advance(self) -> None: ...

    @abstractmethod
    def _own_deadline(self) -> float: ...

    @abstractmethod
    def _unheard(self) -> list[Party]:
        """Those who may have said something before this run was there to hear it."""

    def _record(self, record: Record) -> Refusal:
        if self.closed:
            return "it comes after the close, which is final"
        if self._opened:
            return self._apply(record)
        if record != Opened(self.roster.outline):
            return "a log must begin by opening its transfer, under its terms"
        self._opened = True
        self._log(record)
        self._open()
        return None

    def _out_of_place(self, record: Record) -> Refusal:
        if isinstance(record, Opened):
            return "it opens the transfer a second time"
        return f"it is not an event that the lines before it give this {self.role} cause to log"

    def _open(self) -> None:  # noqa: B027
        """The paper's `upon init`."""

    def _receive(self, event: Received) -> None:
        sender, message = event.sender, event.message
        is_peer = sender.role is not self.role and sender in self.roster.parties
        if event.terms_digest != self.roster.digest:
            if not isinstance(message, Mismatch) or message.wants_answer:
                self._send(sender, Mismatch(self.roster.outline, not isinstance(message, Mismatch)))
            if is_peer and isinstance(message, Mismatch):
                self._on_other_terms(sender, message.terms)
        elif is_peer:
            self._other_terms.pop(sender, None)
            if isinstance(message, Ack):
                if letter := self._outbox.awaiting(sender, message.digest):
                    self._on_ack(sender, letter, message)
                return
            if isinstance(message, Hello):
                self._resend(sender)
            self._on_message(sender, message)

    def _on_ack(self, peer: Party, letter: Acknowledged, ack: Ack) -> None:
        self._outbox.settle(peer)

    def _resend(self, peer: Party) -> None:
        self._outbox.hurry(peer, self._now)

    def _on_other_terms(self, peer: Party, theirs: Outline) -> None:
        """Stop on the observer's word, or on that of more peers than can all be lying."""
        self._other_terms[peer] = self.roster.outline.difference(theirs)
        shape = self.roster.shape
        tolerated = {Role.PRODUCER: shape.faulty_producers, Role.CONSUMER: shape.faulty_consumers}
        differing = [party.node for party in self._other_terms if party.role is peer.role]
        if len(differing) > tolerated.get(peer.role, 0) and not self.closed:
            self._stop(
                TransferFailed(
                    f"the terms of {self.roster.transfer} differ at {listed(differing)}: "
                    f"{self._other_terms[peer]}. Give every node the same terms, "
                    "and start again under a new transfer name."
                )
            )

    def _warnings(self) -> list[str]:
        return [f"{peer.node} has other terms: {how}" for peer, how in self._other_terms.items()]

    def _progress(
        self, state: str, what: str, nodes: Iterable[str], done_bytes: int = 0, total_bytes: int = 0
    ) -> Progress:
        """`what` says what the machine waits for, with {} where the nodes' names go."""
        nodes = tuple(nodes)
        warnings = tuple(self._warnings())
        if self.closed:
            return Progress("closed", done_bytes, total_bytes, warnings=warnings)
        waiting = f"waiting for {what.format(listed(nodes))}" if what else ""
        return Progress(state, done_bytes, total_bytes, nodes, waiting, warnings)

    @property
    def _awake(self) -> float:
        return self._stalls.awake(self._now)

    @property
    def _in_a_while(self) -> float:
        return self._now + GATHERS_PER_ACK * self._gather_s

    @property
    def _key(self) -> SecretKey:
        assert self._secret is not None, "a replay never signs"
        return self._secret

    def _signed_by(self, node: str, statement: bytes, signature: bytes) -> bool:
        return self.roster.keys[node].verify(statement, signature)

    def _log(self, record: Record) -> None:
        self._effects.append(Log(record))

    def _send(self, to: Party, message: Message) -> None:
        self._effects.append(Send(to, message))

    def _do(self, effect: Effect) -> None:
        self._effects.append(effect)

    def _stop(self, error: Error | None = None) -> None:
        self._stopped = True
        self._effects.append(EndRole(error))

    def _take_effects(self) -> list[Effect]:
        effects, self._effects = self._effects, []
        return effects
