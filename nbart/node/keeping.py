"""Starting a keeper for each block that a node keeps: at a close, and after a restart."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from functools import partial
from weakref import WeakValueDictionary

from nbart.crypto.keys import SecretKey
from nbart.errors import Cancelled, Error
from nbart.model.control import NamedTerms
from nbart.model.layout import Layout
from nbart.model.names import Role
from nbart.model.terms import Roster
from nbart.node.loop import NodeLoop
from nbart.node.registry import Registry
from nbart.node.run import Run, keepers_name
from nbart.protocol.effects import Keep
from nbart.protocol.keeper import Keeper
from nbart.store.folder import StateFolder
from nbart.store.interrupt import Interrupt
from nbart.store.kept import FOR_EVER_MS, KeptBlock, KeptFolder, KeptNote
from nbart.store.register import signed_at
from nbart.store.source import Source

_log = logging.getLogger("nbart")


class Keeping:
    """For any thread but the loop's. `open` hands a run to the loop."""

    def __init__(
        self,
        node: str,
        key: SecretKey,
        folder: StateFolder,
        loop: NodeLoop,
        registry: Registry,
        open: Callable[[Run], object],
    ) -> None:
        self._node, self._key, self._folder = node, key, folder
        self._loop, self._registry, self._open = loop, registry, open
        self._kept = KeptFolder(folder.path, folder.durable)
        self._runs: WeakValueDictionary[str, Run] = WeakValueDictionary()
        self._has_kept = bool(self._kept.sweep())

    def keep(
        self, roster: Roster, source: Source, interrupt: Interrupt, keep_s: float, job: Keep
    ) -> None:
        """Keep a producer's block until `keep_s` after its close, in place of any earlier time."""
        transfer, closed_at = roster.transfer, time.time()
        with suppress(ValueError):  # a temporary log may not have been written yet
            ended = signed_at(str(self._folder.log(transfer, Role.PRODUCER)))
            closed_at = datetime.fromisoformat(ended).timestamp()
        until_ms = round(min((closed_at + keep_s) * 1000, FOR_EVER_MS))
        note = KeptNote(until_ms, NamedTerms.of(roster.terms), job.summary, job.certificate)
        if not keep_s or note.left_s <= 0:
            return self.drop(transfer)

        def read(number: int) -> bytes:
            interrupt.check()
            return bytes(source.read_chunk(number))

        self._has_kept = True
        self._stop(transfer)
        with self._registry.reserving(*keepers_name(transfer)):
            self._kept.save(note, map(read, range(source.layout.chunks)))
            self._serve(note, roster)

    def drop(self, transfer: str) -> None:
        if self._has_kept:  # or else each of a grid's small transfers would pay for the look
            self._stop(transfer)
            self._kept.remove(transfer)

    def resume(self, refresh: Callable[[NamedTerms], NamedTerms]) -> None:
        """Serve what earlier processes kept. `refresh` says where the members are today."""
        for note in self._kept.sweep():
            try:
                with self._registry.reserving(*keepers_name(note.terms.transfer)):
                    self._serve(note, Roster(refresh(note.terms).fill({}, {})))
            except Error as error:
                _log.warning("%s cannot keep %s: %s", self._node, note.terms.transfer, error)

    def _stop(self, transfer: str) -> None:
        if run := self._runs.get(transfer):
            run.promise.cancelled = True  # so that whoever wants its name waits for it to go
            self._loop.call(partial(self._loop.end, run, Cancelled("it was replaced.")))

    def _serve(self, note: KeptNote, roster: Roster) -> None:
        keeper = Keeper(roster, self._node, self._key, note.summary, note.certificate, note.left_s)
        run = Run(keeper, self._folder, self._key, self._loop.stalls, None)
        layout = Layout(note.summary.manifest.value_bytes, roster.shape.blocks)
        run.source = KeptBlock(self._kept, roster.transfer, layout)
        self._runs[roster.transfer] = run
        self._open(run)
