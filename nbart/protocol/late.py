"""A consumer that, if the close comes before the value, asks the producers that keep it.

The closing certificate names the manifest, and the manifest each block, so no vote is needed and no
liar is believed. Its log has ended with that certificate, so none of this is logged, reported or
rewarded. `keeper.py` is the producer's side.
"""

import math
from typing import Any

from nbart.model.certificate import Certificate, Outcome
from nbart.model.manifest import Manifest
from nbart.model.messages import Hello, Message, Summary
from nbart.model.names import Party, Role
from nbart.model.progress import Progress
from nbart.model.records import BlockRejected, BlockVerified, Record, ValueCommitted
from nbart.protocol.consumer import Consumer
from nbart.protocol.events import Event, TimedOut
from nbart.protocol.machine import Refusal
from nbart.protocol.outbox import Retry
from nbart.protocol.participant import GONE_S

ANSWER_S = 5.0  # for enough producers to say that they keep the value
STALL_S = 60.0  # for the next chunk, once they have


class LateConsumer(Consumer):
    """Until the close it is any consumer, but that it takes the certificate from producers too."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.rebuilt_earlier: Manifest | None = None  # by a late run, which may have delivered it
        self._relayed: dict[str, bytes] = {}  # the digest of each producer's certificate
        self._late = self._rebuilt = False
        self._late_manifest: Manifest | None = None
        self._verified: set[str] = set()
        self._rejected: set[str] = set()
        self._moved_at = 0.0  # in awake time: the last new chunk, or the last new keeper

    @property
    def missed_the_value(self) -> bool:
        """Whether the transfer has closed with a value that this consumer's log lacks."""
        failed = self.certificate is None or self.certificate.outcome is Outcome.FAILED
        return not (failed or self._receipt or self._broken)

    # What it learns.

    def _record(self, record: Record) -> Refusal:
        """Its `Fetch` says these things, having checked them against the manifest."""
        if not self._late:
            return super()._record(record)
        match record:
            case BlockVerified(producer):
                self._verified.add(producer)
            case BlockRejected(producer):
                self._rejected.add(producer)
            case ValueCommitted():
                self._rebuilt = True
        return None

    @property
    def _keepers(self) -> list[str]:
        """Those that have shown the closing certificate, and have sent no bad block."""
        assert self.certificate
        bad = self._bad_blocks | self._rejected
        shown = self._relayed.items()
        return [p for p, digest in shown if digest == self.certificate.digest and p not in bad]

    # What it hears.

    def _on_message(self, sender: Party, message: Message) -> None:
        if sender.role is Role.PRODUCER and isinstance(message, Certificate):
            self._on_relayed(sender.node, message)
        elif not self._late:
            super()._on_message(sender, message)
        elif isinstance(message, Summary):
            self._take_manifest(message.manifest)
        elif self._fetch and self._fetch.on_message(sender.node, message, self._awake):
            self._last_news = self._moved_at = self._awake

    def _on_relayed(self, producer: str, certificate: Certificate) -> None:
        """A liar could show a genuine certificate, from an earlier use of the name and the terms.

        So the observer's own word comes first, and then that of more producers than can be lying.
        Once the observer seems gone, B producers are enough too, since they can give the value.
        """
        if producer not in self._relayed:
            self._moved_at = self._awake
        self._relayed[producer] = certificate.digest
        shape, needed = self.roster.shape, math.inf
        if self._observer_silent_s >= GONE_S:
            needed = min(shape.blocks, shape.faulty_producers + 1)
        elif self._heard_observer is None:
            needed = shape.faulty_producers + 1
        alike = sum(digest == certificate.digest for digest in self._relayed.values())
        if alike >= needed and not (self._offered or self.closed or self._flaw(certificate)):
            self._offered = certificate

    def _take_manifest(self, manifest: Manifest) -> None:
        assert self.certificate
        if manifest.digest == self.certificate.manifest_digest and manifest.fits(self.roster.shape):
            self._late_manifest = manifest

    def _on(self, event: Event) -> None:
        if isinstance(event, TimedOut) and self._late and not self._rebuilt:
            self._give_up("timed out")
        else:
            super()._on(event)

    def _resend(self, peer: Party) -> None:
        super()._resend(peer)
        missed_greeting = self._heard_observer is None and self._greeting_due == math.inf
        wanted = self._late or (missed_greeting and not self._votes.heard_from(peer.node))
        if wanted and peer.role is Role.PRODUCER and peer in self.roster.parties:
            self._send(peer, Hello())

    # What it does about it.

    def _ask_for_news(self) -> None:
        if not self._late:
            super()._ask_for_news()
        lacks_only_the_close = self._receipt and self._heard_observer is None
        if self._late or lacks_only_the_close or self._observer_silent_s >= GONE_S:
            known = self._keepers if self._late_manifest else ()
            for producer in (p for p in self.roster.producers if p not in known):
                self._send(Party(Role.PRODUCER, producer), Hello())

    def _stays(self) -> bool:
        """With too few keepers it ends without the value, which is a failure to its caller."""
        if not self._late and self.missed_the_value:
            self._begin()
        if not self._late or self._working:
            return self._late
        if self._rebuilt:
            return False
        if self._now >= self._gives_up_at and self._has_enough_keepers:
            self._give_up("has stopped getting the value from the producers that keep it")
        return self._stopped or self._now < self._gives_up_at

    def _begin(self) -> None:
        self._late, self._moved_at, self._poll = True, self._awake, Retry(self._now)
        self._last_news = self._awake
        for manifest in filter(None, (self.rebuilt_earlier, *self._votes.manifests())):
            self._take_manifest(manifest)
        self._rebuilt = bool(self.rebuilt_earlier and self.rebuilt_earlier == self._late_manifest)
        if self._late_manifest != self.manifest:  # only beyond the bounds can it have begun another
            self._fetch = None
        self._fetch_on()

    def _work(self) -> None:
        super()._work()
        if self._late:
            self._fetch_on()

    def _fetch_on(self) -> None:
        if self._late_manifest is None:
            return
        fetch = self._fetch = self._fetch or self._new_fetch(self._late_manifest, resumed=True)
        fetch.is_late = True
        sealed = self._verified.union(self._seals)
        # An earlier run may have begun any producer's block.
        sources = list(self.roster.producers) if fetch.is_resuming else self._keepers
        if self._rebuilt:  # surplus blocks would earn nobody anything
            sources = []
            for producer in list(fetch.downloads.active):
                fetch.downloads.drop(producer)
        fetch.advance(sources, sealed, {}, self._rebuilt, self._awake)

    @property
    def _has_enough_keepers(self) -> bool:
        on_disk = self._fetch.taken_from if self._fetch else set()
        return len(on_disk.union(self._keepers)) >= self.roster.shape.blocks

    @property
    def _gives_up_at(self) -> float:
        wait_s = STALL_S if self._has_enough_keepers else ANSWER_S
        return self._stalls.real(self._moved_at + min(wait_s, self._patience_s))

    def _own_deadline(self) -> float:
        waits = self._late and not self._working
        return min(super()._own_deadline(), self._gives_up_at if waits else math.inf)

    def progress(self) -> Progress:
        if not self._late or (self._stopped and self._rebuilt):
            return super().progress()
        total = self._late_manifest.value_bytes if self._late_manifest else 0
        done = self._fetch.done_bytes if self._fetch else 0
        waiting = "waiting for the producers that keep the value, since the transfer has closed"
        return Progress("late", done, total, (), "" if self._working else waiting)
