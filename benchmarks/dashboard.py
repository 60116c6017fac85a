"""What the live page costs the driver: with many workers, and with visitors who never pause.

Run `python -m benchmarks.dashboard`.
"""

import http.client
import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import replace
from urllib.parse import urlsplit

from benchmarks.report import heading, show, target
from nbart.grid import Grid
from nbart.grid.dashboard.dashboard import Site
from nbart.grid.dashboard.history import History
from nbart.grid.dashboard.report import Look
from nbart.grid.engine.engine import Engine
from nbart.grid.engine.events import WorkerJoined
from nbart.grid.engine.rules import Rules

WORKERS, VISITORS, SECONDS, PATHS = 500, 16, 5.0, ("/", "/status.json", "/metrics")


def _ms(job: Callable[[], object], times: int = 10) -> float:
    started = time.process_time()
    for _ in range(times):
        job()
    return 1000 * (time.process_time() - started) / times


def many_workers() -> None:
    heading(f"The live page of {WORKERS} workers: processor time in each second")
    engine, site = Engine(Rules()), Site()
    for number in range(WORKERS):
        engine.handle(WorkerJoined(f"w{number}", f"owner{number}", "0"), 0.0)
    look = Look("", 0, 0, engine.overview(0.0), 0, 0, (), History().advance(0, 0, 0), {}, 0, (), ())
    show("on the engine's loop", f"{_ms(lambda: engine.overview(0.0)):.1f} ms")
    for path in PATHS:

        def answer(path: str = path) -> None:
            site.look = replace(look)
            site.answer(path)

        show(f"if anyone asks for {path}", f"{_ms(answer):.1f} ms")


def _visit(address: str) -> None:
    def ask(number: int) -> None:
        while True:
            with suppress(OSError), closing(http.client.HTTPConnection(address)) as connection:
                connection.request("GET", PATHS[number % len(PATHS)])
                connection.getresponse().read()

    list(ThreadPoolExecutor(VISITORS).map(ask, range(VISITORS)))


def many_visitors() -> None:
    heading(f"An idle driver, with {VISITORS} visitors who never pause")
    with Grid(3, dashboard=0, progress=False) as grid:
        alone_ms = _ms(lambda: time.sleep(SECONDS), 1)
        address = urlsplit(grid.dashboard_url).netloc
        visitors = multiprocessing.get_context("spawn").Process(target=_visit, args=(address,))
        visitors.start()
        try:
            time.sleep(SECONDS)  # while that process starts
            visited_ms = _ms(lambda: time.sleep(SECONDS), 1)
        finally:
            visitors.kill()
            visitors.join()
    target("what they cost it, of one core", (visited_ms - alone_ms) / SECONDS / 10, "%", 5)


def main() -> None:
    many_workers()
    many_visitors()


if __name__ == "__main__":
    main()
