"""The ways in which a grid ends. None of this refers to the Grid, which may be gone by then."""

import atexit
import os
import threading
from contextlib import ExitStack, suppress
from pathlib import Path

from nbart.grid.driver import lifetime
from nbart.grid.driver.driver import Driver
from nbart.grid.errors import Closed
from nbart.grid.exchange import folders


class Ending:
    def __init__(self, driver: Driver, stack: ExitStack) -> None:
        """`stack` stops the nodes and removes the files."""
        self._driver, self._stack, self._pid = driver, stack, os.getpid()
        self._closing = threading.Lock()
        self.closed = False
        self.given: set[Path] = set()  # temporary folders that the caller knows of
        atexit.register(self.abandon)

    def finish(self, grace_s: float) -> None:
        """Wait for the calls, and then close."""
        try:
            self._driver.unfinished.wait()
        except BaseException:
            self.abandon()
            raise
        self.close(grace_s)
        with suppress(RuntimeError):  # a callback has shut the grid down
            self._driver.callbacks.shutdown()

    def forgotten(self) -> None:
        """Nothing refers to the Grid. A finalizer calls this, so it may take no lock."""
        if os.getpid() == self._pid:
            thread = threading.Thread(target=self._finish_forgotten, name="nbart-end", daemon=True)
            self._driver.loop.post(_start, thread)

    def _finish_forgotten(self) -> None:
        """Nobody has asked for the end, so the files that the caller was given must outlast it."""
        holdings = self._driver.exchange.holdings
        self._driver.unfinished.wait()
        if holdings.spare_given():
            self.given.add(holdings.folder)
        for folder in self.given:
            folders.spare(folder)
        self.finish(self._driver.options.grace_s)

    def abandon(self) -> None:
        self.close(None)

    def close(self, grace_s: float | None) -> None:
        """With None, it waits only briefly, and only for the transfers that are under way."""
        if os.getpid() != self._pid:  # a forked child has none of its threads
            return
        self._driver.unfinished.refuse_more(Closed())
        with self._closing:
            if self.closed:
                return
            try:
                with self._stack:
                    lifetime.settle(self._driver, grace_s)
            finally:
                self.closed = True
                self._driver.callbacks.shutdown(wait=False)
                atexit.unregister(self.abandon)


def _start(thread: threading.Thread) -> None:
    with suppress(RuntimeError):  # the interpreter is exiting, which closes the grid as well
        thread.start()
