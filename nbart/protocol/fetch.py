"""From an agreed manifest to a delivered value, within one run of a consumer.

The order is what makes the output whole or absent: verify B blocks, drain the writes, rebuild and
sync, log the receipt, and only then deliver. Times here are awake times, so that the node's
own pause does not pass for a slow producer.
"""

from collections.abc import Callable, Collection
from enum import Enum, auto

from nbart.errors import Error, TransferFailed
from nbart.model import statements
from nbart.model.layout import Layout
from nbart.model.manifest import Manifest, receipt_signer
from nbart.model.messages import Chunk, Message, Sent
from nbart.model.records import BlockRejected, BlockVerified, Record, ValueCommitted
from nbart.model.terms import Roster
from nbart.protocol.downloads import Download, Downloads
from nbart.protocol.effects import Deliver, Effect, Rebuild, Recheck
from nbart.protocol.events import Bookmark, ChunkStored, Delivered, Event, Rebuilt, Rechecked

SURPLUS_WAIT_S = 1.0


class _Stage(Enum):
    RESUMED = auto()
    RECHECKING = auto()
    PULLING = auto()
    REBUILDING = auto()
    DELIVERING = auto()
    DELIVERED = auto()


class Fetch:
    def __init__(
        self,
        roster: Roster,
        node: str,
        manifest: Manifest,
        layout: Layout,
        resumed: bool,
        now: float,
        do: Callable[[Effect], None],
        record: Callable[[Record], object],
        stop: Callable[[Error], None],
    ) -> None:
        self.layout = layout
        self.downloads = Downloads(layout, do)
        self.is_late = False  # the log has ended, so it will hold no receipt
        self._roster, self._node, self._manifest = roster, node, manifest
        self._do, self._record, self._stop = do, record, stop
        self._stage = _Stage.RESUMED if resumed else _Stage.PULLING
        self._began = self._last_chunk = now
        self._took_s = 0.0  # so far, for the blocks that the value needs
        self._bookmarks: dict[int, Bookmark] = {}
        self._on_disk: dict[int, bytes] = {}  # the fingerprints of verified blocks

    @property
    def working(self) -> bool:
        """Whether the disk, and no longer any peer, is what the value waits for."""
        if self._stage is _Stage.PULLING:
            return not self._lacking
        return self._stage is not _Stage.DELIVERED

    @property
    def is_resuming(self) -> bool:
        """Whether the next `advance` looks at what an earlier run left."""
        return self._stage is _Stage.RESUMED

    @property
    def taken_from(self) -> set[str]:
        """The producers whose blocks it has."""
        return {p for p, block in self._roster.producers.items() if block in self._on_disk}

    def senders(self, now: float) -> Collection[str]:
        """Whose chunks are still to be expected.

        On a slow link a surplus chunk can be long in coming, but hardly twice as long as the value.
        """
        wait_s = max(SURPLUS_WAIT_S, 2 * self._took_s)
        return self.downloads.active if self._lacking or now < self._last_chunk + wait_s else ()

    @property
    def done_bytes(self) -> int:
        layout = self.layout
        partial = sorted((d.stored for d in self.downloads.active.values()), reverse=True)
        held = len(self._on_disk) * layout.block_bytes
        return min(layout.value_bytes, held + sum(map(layout.offset, partial[: self._lacking])))

    @property
    def _lacking(self) -> int:
        """How many more blocks the value needs."""
        if self._stage in (_Stage.DELIVERING, _Stage.DELIVERED):
            return 0
        return max(0, self.layout.data_blocks - len(self._on_disk))

    def advance(
        self,
        sources: list[str],
        sealed: Collection[str],
        offered: dict[str, Chunk],
        consumed: bool,
        now: float,
    ) -> None:
        """`offered` holds the blocks that rode along with summaries. Those it uses, it removes."""
        blocks = self._roster.producers
        if consumed and self._stage in (_Stage.RESUMED, _Stage.REBUILDING):
            self._begin(_Stage.DELIVERING, Deliver(self._manifest, self.is_late))
        elif self._stage is _Stage.RESUMED:
            # Blocks are not synced one by one: a crash may have lost what the log calls verified.
            whole = tuple(blocks[p] for p in sealed)
            begun = tuple(blocks[p] for p in sources if p not in sealed)
            self._begin(_Stage.RECHECKING, Recheck(self.layout, whole, begun))
        # Drain first, or a liar's late chunk could land on rebuilt bytes.
        if self._stage is _Stage.PULLING and not self._lacking and not self.downloads.writing:
            chosen = sorted(self._on_disk)[: self.layout.data_blocks]
            self._begin(_Stage.REBUILDING, Rebuild(self.layout, tuple(chosen)))
        if self._stage is _Stage.RECHECKING:
            return
        for producer in sources:
            # Surplus blocks are pulled too: their producers earn their seals no other way.
            if producer in sealed and (blocks[producer] in self._on_disk or not self._lacking):
                self.downloads.drop(producer)
            elif producer not in self.downloads.active:
                block, self._last_chunk = blocks[producer], now
                self.downloads.start(producer, block, self._bookmarks.pop(block, None))
                if (chunk := offered.pop(producer, None)) and self.layout.chunks == 1:
                    self.downloads.active[producer].asked = 1
                    self.on_message(producer, chunk, now)
        # Only once the value is safe does the surplus get its turn. Delivering can take long.
        safe = self._stage in (_Stage.DELIVERING, _Stage.DELIVERED)
        self.downloads.pull(len(sources) if safe else self._lacking, now)

    def on_message(self, producer: str, message: Message, now: float) -> bool:
        """Whether the message brought new bytes."""
        if isinstance(message, Sent):
            self.downloads.note_sent(producer, message.chunks)
        elif isinstance(message, Chunk) and self.downloads.expects(producer, message.number):
            if len(message.payload) == self.layout.length(message.number):
                self._last_chunk = now
                if self._lacking:
                    self._took_s = now - self._began
                self.downloads.take(producer, message, keep=self._lacking > 0, now=now)
                return True
            self.downloads.drop(producer)
            self._record(BlockRejected(producer))
        return False

    def on_result(self, event: Event) -> None:
        match event:
            case ChunkStored():
                if (download := self.downloads.note_stored(event)) and event.fingerprint:
                    self._check_block(download, event.fingerprint)
            case Rechecked(fingerprints, bookmarks):
                self._bookmarks = dict(bookmarks)
                # One that fails is fetched again. The fault may be this disk's, so no blame.
                self._on_disk = {
                    b: f for b, f in fingerprints.items() if self._manifest.lists(b, f)
                }
                self._stage = _Stage.PULLING
            case Rebuilt(fingerprints):
                self._commit({**self._on_disk, **fingerprints})
            case Delivered():
                self._stage = _Stage.DELIVERED

    def _check_block(self, download: Download, fingerprint: bytes) -> None:
        producer = download.producer
        self.downloads.drop(producer)
        statement = statements.seal(self._roster, self._manifest.digest, self._node)
        sealed = self._roster.keys[producer].verify(statement, download.seal)
        if sealed and self._manifest.lists(download.block, fingerprint):
            if self._lacking:  # so every chunk of it was kept
                self._on_disk[download.block] = fingerprint
            self._record(BlockVerified(producer, download.seal))
        elif not download.resumed_at:  # else the fault may be this disk's, and it starts again
            self._record(BlockRejected(producer))

    def _commit(self, fingerprints: dict[int, bytes]) -> None:
        """The receipt key comes out right only if every data block did: an end-to-end check."""
        data = [fingerprints[block] for block in range(self.layout.data_blocks)]
        signer = receipt_signer(data)
        if signer.verify_key == self._manifest.receipt_key and all(
            self._manifest.lists(block, fingerprint) for block, fingerprint in enumerate(data)
        ):
            statement = statements.receipt(self._roster, self._manifest.digest, self._node)
            self._record(ValueCommitted(signer.sign(statement)))
        else:
            self._stop(
                TransferFailed(
                    f"{self._roster.transfer}: the rebuilt value does not match the manifest. "
                    "Either this disk changed verified blocks, and running again mends that, "
                    "or more producers lie than the terms tolerate."
                )
            )

    def _begin(self, stage: _Stage, job: Effect) -> None:
        self._stage = stage
        self._do(job)
