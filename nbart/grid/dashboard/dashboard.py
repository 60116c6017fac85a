"""A grid's live page: the engine's loop publishes looks, and the server answers from the last."""

import json
import threading
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from nbart.errors import UsageError
from nbart.grid.dashboard import metrics, page
from nbart.grid.dashboard.history import History
from nbart.grid.dashboard.paces import Paces
from nbart.grid.dashboard.report import Look, report
from nbart.grid.dashboard.server import Answer, Server
from nbart.grid.driver.driver import Driver
from nbart.grid.driver.progress import Tally
from nbart.model.endpoint import Endpoint

MAX_DISPUTES = 10
MAX_SHARE = 0.02  # of the engine's loop. A grid of thousands of workers is looked at less often.


def endpoint_of(where: object) -> Endpoint:
    """A port alone is on loopback."""
    text = str(where) if type(where) is int else where
    try:
        if isinstance(text, str):
            return Endpoint.parse(text if ":" in text else f"127.0.0.1:{text}")
    except UsageError:
        pass
    raise UsageError(
        f"the dashboard takes a port up to 65535, or 0 for any free one, or HOST:PORT. "
        f"It was given {where!r:.80}."
    )


class Dashboard:
    """It takes its port at once, so that a port which is in use stops a grid before it starts."""

    def __init__(self, where: object) -> None:
        self._server = Server(endpoint_of(where))
        self.url, self.close = self._server.url, self._server.close
        self.site = Site()
        self._paces, self._history = Paces(), History()
        self._started, self._age_s, self._since = time.time(), 0.0, time.monotonic()
        self._next_at = 0.0

    def watch(self, driver: Driver) -> None:
        driver.loop.call(partial(self._look, driver, ()))
        driver.on_look = partial(self._look_if_due, driver)
        self._server.serve(self.site.answer)

    def _look_if_due(self, driver: Driver, tallies: Sequence[Tally]) -> None:
        if (now := time.monotonic()) >= self._next_at:
            started = time.thread_time()
            self._look(driver, tallies)
            self._next_at = now + (time.thread_time() - started) / MAX_SHARE

    def _look(self, driver: Driver, tallies: Sequence[Tally]) -> None:
        """On the engine's loop, which shares no lock with the visitors."""
        before_s, self._age_s = self._age_s, time.monotonic() - self._since
        overview, home = driver.overview(), driver.members.roll.home
        lacks_workers = bool(overview.snapshot.awaited_team)
        calls, disputes = driver.unfinished.done, driver.disputes.count
        self.site.look = Look(
            home.path.name if home.lasting else "",
            self._started,
            time.time(),
            overview,
            calls,
            driver.unfinished.calls,
            self._paces.advance(self._age_s - before_s, tallies, lacks_workers),
            self._history.advance(self._age_s, calls, disputes),
            {name: float(it.credit) for name, it in driver.crediting.sums.items()},
            disputes,
            tuple(driver.disputes.latest(MAX_DISPUTES)),
            tuple(driver.warnings),
        )


class Site:
    """Each answer is made once for each look, however many ask for it."""

    look: Look

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._shown: Look | None = None
        self._report: dict[str, Any] = {}
        self._answers: dict[str, Answer] = {}
        registry = metrics.registry_for(lambda: self._report)
        self._makers: dict[str, Callable[[], Answer]] = {
            "/": lambda: page.with_report(self._json()),
            "/status.json": lambda: Answer("application/json", self._json().encode()),
            "/metrics": lambda: Answer(CONTENT_TYPE_LATEST, generate_latest(registry)),
        }

    def answer(self, path: str) -> Answer | None:
        if path not in self._makers:
            return None
        with self._lock:
            if (look := self.look) is not self._shown:
                self._shown, self._report, self._answers = look, report(look), {}
            if path not in self._answers:
                self._answers[path] = self._makers[path]()
            return self._answers[path]

    def _json(self) -> str:
        return json.dumps(self._report, separators=(",", ":"))
