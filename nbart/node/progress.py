"""Saying how far each transfer is: in a file for `nbart status`, and on the logger."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from nbart.model.progress import Progress
from nbart.node.peers import Peers
from nbart.node.run import Run, RunName
from nbart.node.threads import Threads
from nbart.store.folder import StateFolder

PUBLISH_EVERY_S = 1.0
SAY_EVERY_S = 5.0

_log = logging.getLogger("nbart")


class ProgressReporter:
    def __init__(
        self, node: str, peers: Peers, folder: StateFolder, threads: Threads, now: float
    ) -> None:
        self._node, self._peers, self._folder, self._threads = node, peers, folder, threads
        self._next_publish = self._next_say = now + PUBLISH_EVERY_S / 4
        self._published: dict[RunName, Progress] = {}

    def of(self, run: Run) -> Progress:
        progress = run.progress()
        troubles = self._peers.troubles(run.roster, progress.waiting_for)
        return replace(progress, warnings=(*progress.warnings, *troubles))

    def publish(self, runs: Mapping[RunName, Run], now: float) -> None:
        if now < self._next_publish:
            return
        self._next_publish = now + PUBLISH_EVERY_S * max(1, len(runs) / 200)
        running = {name: self.of(run) for name, run in runs.items()}
        if running != self._published:
            self._published = running
            self._threads.submit(partial(self._folder.save_progress, running), lane="progress")
        if now >= self._next_say:
            self._next_say = now + SAY_EVERY_S
            for name, progress in running.items():
                if progress.waiting and now > runs[name].started + PUBLISH_EVERY_S:
                    news = "; ".join([progress.waiting, *progress.warnings])
                    _log.info("%s in %s, as %s: %s", self._node, *name, news)
