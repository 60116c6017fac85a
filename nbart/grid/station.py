"""The worker's side: its node, which outlives the grid's tasks, and the steps of a job."""

import os
import shutil
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from blake3 import blake3

from nbart.errors import Cancelled, Error, UsageError
from nbart.grid import addresses
from nbart.grid.calls import Failure, current_worker
from nbart.grid.plan import Compute
from nbart.model.terms import Member, Terms
from nbart.node.handle import Handle
from nbart.node.node import Node
from nbart.store import files

# No step waits longer for other workers, so a job that fails leaves no worker blocked.
WAIT_S = 0.5
LAST_CERTIFICATES_S = 2.0

_stations: dict[tuple[str, str | None], "Station"] = {}


@dataclass(frozen=True)
class Setup:
    """What every node of a grid starts with."""

    grid: str  # tells apart the Grids that share a worker
    advertise: addresses.Advertise
    scratch: str | None
    logs: str | None

    @property
    def prefix(self) -> str:
        return f"nbart-{self.grid}-"

    def sweep(self) -> None:
        """Remove what dead workers have left on this machine."""
        for folder in Path(self.scratch or tempfile.gettempdir()).glob(f"{self.prefix}*"):
            shutil.rmtree(folder, ignore_errors=True)


@dataclass
class _Job:
    folder: Path
    inputs: dict[str, Handle[Path]] = field(default_factory=dict)
    outputs: list[Handle[Any]] = field(default_factory=list)


class Station:
    def __init__(
        self, setup: Setup, name: str, kind: Callable[..., Node], bind: str | None, host: str | None
    ) -> None:
        if setup.scratch:
            with files.failing_as("make the scratch folder", Path(setup.scratch)):
                os.makedirs(setup.scratch, exist_ok=True)
        self._scratch = tempfile.TemporaryDirectory(
            prefix=setup.prefix, dir=setup.scratch, ignore_cleanup_errors=True
        )
        self._folder = Path(self._scratch.name).absolute()
        self.node = kind(name, bind=bind, advertise=host, state=setup.logs or self._folder / "logs")
        self._key = setup.grid, name
        self._jobs: dict[str, _Job] = {}
        self._unended: list[Handle[Any]] = []  # of jobs that are over
        self._lock = threading.Lock()  # some grids run several tasks at once on a worker
        _stations[self._key] = self

    def open(self, job: str, inputs: Sequence[Terms], kept: Sequence[Terms]) -> None:
        """Consume from the start, so that values arrive while this worker's own tasks run."""
        with self._lock:
            state = self._jobs[job] = _Job(self._folder / job)
            state.folder.mkdir()
            for folder, transfers in ((state.folder, inputs), (self._folder, kept)):
                for terms in transfers:
                    output = folder / f"{terms.name}.value"
                    state.inputs[terms.name] = self.node.consume(terms, output)

    def has(self, job: str, transfers: Sequence[str]) -> bool:
        """Whether these values have all come."""
        deadline = time.monotonic() + WAIT_S
        for handle in map(self._job(job).inputs.__getitem__, transfers):
            with suppress(Error):
                handle.result(max(0.0, deadline - time.monotonic()))
            if not handle.done():
                return False
            handle.result()
        return True

    def compute(
        self, job: str, compute: Compute, inputs: Sequence[str], outputs: Sequence[Terms]
    ) -> bytes:
        """Returns a digest of the outputs, by which the driver sees replicas disagree."""
        state = self._job(job)
        paths = [state.inputs[transfer].result() for transfer in inputs]
        values = compute(paths, Path(tempfile.mkdtemp(dir=state.folder)))
        digest = blake3(b"".join(map(_digest, values))).digest()
        for path in paths:
            path.unlink()
        with self._lock:
            self._job(job).outputs.extend(map(self.node.produce, outputs, values))
        return digest

    def ping(self) -> None:
        """Fails if the grid has replaced this worker's process."""

    def forget(self, job: str, failed: bool) -> None:
        with self._lock:
            if state := self._jobs.pop(job, None):
                handles = [*state.inputs.values(), *state.outputs]
                for handle in handles if failed else ():
                    handle.cancel()
                self._unended = [h for h in (*self._unended, *handles) if not h.ended()]
                shutil.rmtree(state.folder, ignore_errors=True)

    def kept(self, transfer: str) -> Path | None:
        with self._lock:
            handles = [*self._unended, *(h for j in self._jobs.values() for h in j.inputs.values())]
        for handle in handles:
            if handle.transfer == transfer:  # its report can overtake the renaming of its file
                with suppress(Error):
                    handle.result()
        path = self._folder / f"{transfer}.value"
        return path if path.exists() else None

    def stop(self) -> None:
        _stations.pop(self._key, None)
        deadline = time.monotonic() + LAST_CERTIFICATES_S
        for handle in self._unended:
            with suppress(Error):
                handle.certificate(max(0.0, deadline - time.monotonic()))
        self.node.close(wait=False)
        self._scratch.cleanup()

    def _job(self, job: str) -> _Job:
        if job not in self._jobs:
            raise Cancelled(f"{job} is over.")
        return self._jobs[job]


def start(setup: Setup) -> Member:
    bind, host = addresses.choose(setup.advertise)
    return Station(setup, current_worker() or "", Node, bind, host).node.member


def step(grid: str, method: str, *args: Any) -> Any:
    if (station := _stations.get((grid, current_worker()))) is None:
        return Failure("its node is gone: the grid has replaced its process", gone=True)
    return getattr(station, method)(*args)


def find_kept(grid: str, transfer: str) -> Path | None:
    """A user's own task has no worker's name. Any copy in this process serves it."""
    for (owner, name), station in list(_stations.items()):
        mine = owner == grid and current_worker() in (name, None)
        if mine and (path := station.kept(transfer)):
            return path
    return None


def _digest(value: Any) -> bytes:
    if isinstance(value, os.PathLike):
        return blake3().update_mmap(os.fspath(value)).digest()
    try:
        view = memoryview(value)
    except (TypeError, ValueError):
        raise UsageError(
            f"the function returned a {type(value).__name__}. "
            "It must return bytes, another buffer, or a pathlib.Path."
        ) from None
    return blake3(view.cast("B") if view.c_contiguous and view.nbytes else view.tobytes()).digest()
