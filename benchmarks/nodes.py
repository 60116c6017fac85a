"""nbart itself, one node in each worker."""

import itertools
import os
import time
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import psutil
from blake3 import blake3

import nbart
from benchmarks.crew import Crew, Worker, each
from benchmarks.report import MIB
from nbart.model.shape import Shape

_serials = itertools.count()


@dataclass(frozen=True)
class Timing:
    consumed_s: float  # until the last consumer's output is synced
    closed_s: float
    wire_bytes: int  # on loopback, headers included


class Cluster:
    def __init__(self, crew: Crew, shape: Shape, folder: Path) -> None:
        self.crew, self._shape, self._folder = crew, shape, folder
        self._members: dict[str, nbart.Member] = {}
        self.restart(crew.all)

    def restart(self, workers: list[Worker], fault: str = "") -> None:
        """Give these workers new nodes, honest or with a fault."""
        self._members |= {
            m.name: m for m in each(workers, _start_node, self._folder / "state", fault)
        }

    def terms(self) -> nbart.Terms:
        members, shape = list(self._members.values()), self._shape
        sides = members[: shape.producers], members[shape.producers : -1], members[-1]
        bounds = shape.faulty_producers, shape.faulty_consumers, shape.blocks
        return nbart.Terms(f"t{time.time_ns()}-{next(_serials)}", *sides, *bounds)

    def transfer(self, value: Path | bytes, grace_s: float = 30.0, settle_s: float = 0.2) -> Timing:
        """A file goes to a file, and bytes to memory."""
        crew, terms = self.crew, self.terms()
        each([crew.observer], _observe, terms, grace_s)
        each(crew.consumers, _consume, terms, value)
        time.sleep(settle_s)
        wire_bytes, started = _loopback_bytes(), time.monotonic()
        for producer in crew.producers:
            producer.start(_produce, terms, value)
        *consumed, closed = each([*crew.consumers, crew.observer], _await_result)
        for producer in crew.producers:
            producer.result()
        wire_bytes = _loopback_bytes() - wire_bytes
        each(crew.consumers, _check, value)
        return Timing(max(consumed) - started, closed - started, wire_bytes)


def _loopback_bytes() -> int:
    return int(psutil.net_io_counters(pernic=True)["lo"].bytes_sent)


def _start_node(own: SimpleNamespace, state: Path, fault: str) -> nbart.Member:
    if hasattr(own, "node"):
        own.node.close(wait=False)
    options = {"name": own.name, "bind": f"tcp://{own.host}:0", "state": state}
    if fault:
        from nbart.sim.faults.faulty_node import Liar

        own.node = Liar(fault, **options)
    else:
        own.node = nbart.Node(**options)
    return own.node.member


def _observe(own: SimpleNamespace, terms: nbart.Terms, grace_s: float) -> None:
    own.handle = own.node.observe(terms, grace=grace_s)


def _consume(own: SimpleNamespace, terms: nbart.Terms, value: Path | bytes) -> None:
    output = value.with_name(f"{own.name}.copy") if isinstance(value, Path) else None
    own.handle = own.node.consume(terms, output)


def _produce(own: SimpleNamespace, terms: nbart.Terms, value: Path | bytes) -> None:
    own.handle = own.node.produce(terms, value)


def _await_result(own: SimpleNamespace) -> float:
    own.handle.result()
    return time.monotonic()


def _check(own: SimpleNamespace, value: Path | bytes) -> None:
    output = own.handle.result()
    assert own.name in own.handle.certificate().certified_consumers
    if isinstance(value, Path):
        assert _digest(output, uncached=True) == _digest(value, uncached=False)
        output.unlink()
    else:
        assert output == value


def _digest(path: Path, uncached: bool) -> bytes:
    """Pages that a check had filled and freed would be a gift to the next contender.

    A virtual machine gets memory from its host at first touch, which is slow.
    """
    hasher = blake3()
    with path.open("rb", buffering=0) as file:
        while piece := file.read(8 * MIB):
            hasher.update(piece)
            if uncached:
                os.posix_fadvise(file.fileno(), 0, file.tell(), os.POSIX_FADV_DONTNEED)
    return hasher.digest()
