"""What the driver needs from whoever submits a task, and how a task's arguments become its work."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import CancelledError, Future
from functools import partial
from typing import Any

from nbart.grid import explain, values
from nbart.grid.engine.effects import Agreed, Fault
from nbart.grid.errors import JobFailed
from nbart.grid.loop import Loop
from nbart.grid.references import Parcel, Source
from nbart.grid.values import Classes
from nbart.grid.worker.work import Part, Work


class Submission:
    """All of it is called on the engine's loop, so none of it may run the caller's code."""

    def work(self) -> Work:
        """Called once, when the first replica starts."""
        raise NotImplementedError

    def agreed(self, agreed: Agreed, seconds: float, traces: Mapping[int, str]) -> None:
        """`seconds` is what the slowest of the agreeing replicas took."""

    def ready(self, value: str) -> None:
        pass

    def failed(self, value: str, fault: Fault) -> None:
        pass

    def note(self, text: str) -> str:
        """A line of progress, as it is shown."""
        return text


def when_known(loop: Loop, sources: Sequence[Source], then: Callable[[], None]) -> None:
    """Call `then` on the loop once every source is known, or one has failed."""
    waiting = {source.known for source in sources if not source.known.done()}
    if not waiting or upstream_error(sources):
        then()
        return
    pending = [then]  # a future keeps its callbacks, and must not keep other inputs through them

    def one_done(known: Future[Any]) -> None:
        waiting.discard(known)
        if pending and (not waiting or known.cancelled() or known.exception()):
            waiting.clear()
            pending.pop()()

    for known in list(waiting):
        Future.add_done_callback(known, partial(loop.post, one_done))


def upstream_error(sources: Iterable[Source]) -> BaseException | None:
    for source in sources:
        for future in filter(None, (source.known, source.ended)):
            if future.cancelled():
                return CancelledError()
            if future.done() and (error := future.exception()):
                return error
    return None


def error_of(fault: Fault, sources: Iterable[Source]) -> BaseException:
    """The exception of a kept call is raised by all that depend on it."""
    for source in sources:
        ended = source.ended if source.argument.form == fault.input else None
        if ended and ended.done() and not ended.cancelled() and (error := ended.exception()):
            return error
    return JobFailed(explain.fault(fault))


def inputs_of(parcels: Iterable[Parcel]) -> tuple[str, ...]:
    forms = (source.argument.form for parcel in parcels for source in parcel.sources)
    return tuple(dict.fromkeys(form for form in forms if isinstance(form, str)))


def input_classes(parcels: Iterable[Parcel]) -> Classes:
    sources = (source for parcel in parcels for source in parcel.sources)
    return {number: kind for source in sources for number, kind in source.argument.classes.items()}


def work_of(
    task: str, outputs: tuple[str, ...], parcels: Sequence[Parcel], files: tuple[str, ...] | None
) -> Work:
    parts = tuple(
        Part(p.data, tuple(source.argument.form for source in p.sources)) for p in parcels
    )
    classes = input_classes(parcels)
    shipped = values.ship(None, classes)[0] if classes else b""
    return Work(task, outputs, parts, shipped, files is not None, files or ())
