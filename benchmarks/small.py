"""Small values, where signatures, syncs and Python are the limit, and a node with nothing to do."""

import os
import time
from collections import defaultdict, deque
from pathlib import Path
from statistics import median
from types import SimpleNamespace

import nbart
from benchmarks import baselines
from benchmarks.crew import Crew, crew, each
from benchmarks.floor import Floor
from benchmarks.nodes import Cluster
from benchmarks.report import ROUNDS, heading, show, write_value
from nbart.crypto import signatures
from nbart.model.shape import Shape

SHAPE = Shape.of(5, 3, 1, 1)
VALUE = bytes(range(256)) * 16
TRANSFERS, IN_FLIGHT = 300, 16
SETTLE_S, IDLE_S = 0.02, 10


def _round(cluster: Cluster, count: int) -> tuple[float, float]:
    """Transfers a second, and the CPU seconds of each over all nine nodes."""
    workers = cluster.crew.all
    each(workers, _take_terms, [cluster.terms() for _ in range(count)])
    cpu_s, started = sum(each(workers, _cpu_s)), time.monotonic()
    rate = count / (max(each(workers, _play_all)) - started)
    return rate, (sum(each(workers, _cpu_s)) - cpu_s) / count


def _cpu_s(_: SimpleNamespace) -> float:
    return time.process_time()


def throughput(folder: Path) -> None:
    heading(f"4 KiB values, 5×3, {IN_FLIGHT} in flight, closed and logged")
    with crew(5, 3) as nodes:
        cluster, workers = Cluster(nodes, SHAPE, folder), nodes.all
        rounds = [_round(cluster, count) for count in (IN_FLIGHT, *[TRANSFERS] * ROUNDS)][1:]
        rate, cpu_s = map(median, zip(*rounds, strict=True))
        show("nbart", f"{rate:.0f} a second, {cpu_s * 1000:.1f} ms of CPU each")
        each(workers, _take_terms, [cluster.terms() for _ in range(TRANSFERS)])
        counts = [sum(c) / TRANSFERS for c in zip(*each(workers, _count_costs), strict=True)]
    floor_s = sum(count * cost for count, cost in zip(counts, _unit_costs(folder), strict=True))
    show("each takes", "{:.0f} signatures, {:.0f} checks and {:.0f} syncs".format(*counts))
    cores = len(os.sched_getaffinity(0))
    show("which alone would allow", f"{cores / floor_s:.0f}/s  ({floor_s * 1000:.1f} ms of CPU)")


def _take_terms(own: SimpleNamespace, terms: list[nbart.Terms]) -> None:
    own.terms = terms


def _play_all(own: SimpleNamespace) -> float:
    node, flying = own.node, deque[nbart.Handle]()

    def land() -> None:
        handle = flying.popleft()
        assert handle.certificate().outcome == "complete"
        assert own.name[0] != "c" or handle.result() == VALUE

    for terms in own.terms:
        if len(flying) == IN_FLIGHT:
            land()
        if own.name[0] == "p":
            flying.append(node.produce(terms, VALUE))
        else:
            flying.append(node.consume(terms) if own.name[0] == "c" else node.observe(terms))
    while flying:
        land()
    return time.monotonic()


def _count_costs(own: SimpleNamespace) -> list[int]:
    """Play again, counting the calls that no tuning could remove."""
    counts = [0, 0, 0]
    for k, place in enumerate(
        [(signatures, "crypto_sign"), (signatures, "crypto_sign_open"), (os, "fsync")]
    ):

        def counted(*arguments: object, k: int = k, real: object = getattr(*place)) -> object:
            counts[k] += 1
            return real(*arguments)

        setattr(*place, counted)
    _play_all(own)
    return counts


def _unit_costs(folder: Path) -> list[float]:
    """CPU seconds for one signature, one check, and one sync of an appended line."""
    signer, digests = signatures.Signer(bytes(32)), [os.urandom(32) for _ in range(500)]
    marks = [time.process_time()]
    signed = [signer.sign(digest) for digest in digests]
    marks.append(time.process_time())
    assert all(map(signatures.verify, [signer.verify_key] * 500, digests, signed))
    marks.append(time.process_time())
    with (folder / "synced").open("wb", buffering=0) as file:
        for _ in digests:
            file.write(bytes(500))
            os.fsync(file.fileno())
    marks.append(time.process_time())
    return [(marks[k + 1] - marks[k]) / 500 for k in range(3)]


def latency(folder: Path) -> None:
    with crew(5, 3) as nodes, crew(5, 3) as bare, crew(5, 3) as plain:
        cluster, floor = (
            Cluster(nodes, SHAPE, folder / "nbart"),
            Floor(bare, SHAPE, folder / "floor"),
        )
        baselines.connect(plain)
        for where, value in (("memory", VALUE), ("a file", write_value(folder, len(VALUE)))):
            heading(f"One 4 KiB value into {where}, 5×3, on warm connections")
            _one_at_a_time(cluster, floor, plain, value)
        heading("The same nodes, connected and idle")
        show("nbart", f"{max(each(nodes.all, _idle_share)):.2%} of a core, at the busiest")


def _one_at_a_time(cluster: Cluster, floor: Floor, plain: Crew, value: Path | bytes) -> None:
    timings, others = [], defaultdict[str, list[float]](list)
    for _ in range(60):
        timings.append(cluster.transfer(value, settle_s=SETTLE_S))
        others["the floor"].append(floor.transfer(value, SETTLE_S))
        if isinstance(value, Path):
            others["fetch"].append(baselines.copies(plain, value, 1))
    consumed_s = median(it.consumed_s for it in timings[10:])
    closed_s = [it.closed_s for it in timings[10:]]
    show(
        "nbart",
        f"consumed in {consumed_s * 1000:.1f} ms, closed in "
        f"{median(closed_s) * 1000:.1f} ms (the slowest of 50: {max(closed_s) * 1000:.0f})",
    )
    for name, times in others.items():
        other_s = median(times[10:])
        show(name, f"{other_s * 1000:.1f} ms, and nbart takes {consumed_s / other_s:.1f}× that")


def _idle_share(_: SimpleNamespace) -> float:
    before = time.process_time()
    time.sleep(IDLE_S)
    return (time.process_time() - before) / IDLE_S
