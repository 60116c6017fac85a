"""What each call on a handle asks of the loop."""

import threading
from collections.abc import Iterable
from concurrent.futures import Future
from functools import partial
from typing import Any

from nbart.errors import Error
from nbart.model.names import Role
from nbart.model.progress import Progress
from nbart.node import arguments
from nbart.node.handle import Handle
from nbart.node.loop import NodeLoop
from nbart.node.run import Run
from nbart.protocol.events import Abandon, Event, Excuse, StandBy, TimedOut


def handle_of(run: Run, loop: NodeLoop) -> Handle[Any]:
    roster = run.roster

    def feed(event: Event) -> None:
        loop.call(partial(loop.feed, run, event))

    def stop(error: Error) -> None:
        loop.call(partial(loop.end, run, error))

    def stand_by(producers: Iterable[str]) -> None:
        feed(StandBy(arguments.standbys(roster, producers)))

    def excuse(producers: Iterable[str], consumers: Iterable[str]) -> None:
        members = arguments.named(roster, Role.PRODUCER, producers)
        feed(Excuse(members | arguments.named(roster, Role.CONSUMER, consumers)))

    progress, expire = partial(_progress, run, loop), partial(feed, TimedOut())
    observes = run.machine.role is Role.OBSERVER
    operator = (stand_by, excuse, partial(feed, Abandon())) if observes else ()
    return Handle(roster.transfer, run.promise, progress, stop, expire, *operator)


def _progress(run: Run, loop: NodeLoop) -> Progress:
    answer: Future[Progress] = Future()

    def ask() -> None:
        try:
            answer.set_result(loop.progress.of(run))
        except Exception as error:
            answer.set_exception(error)

    if threading.current_thread() is loop.thread or not loop.call(ask):
        return loop.progress.of(run)
    return answer.result()
