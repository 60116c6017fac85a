"""Small values, where signatures, syncs and Python are the limit, and a node with nothing to do."""

import os
import time
from collections import deque
from pathlib import Path
from statistics import median
from types import SimpleNamespace

import nbart
from benchmarks.crew import crew, each
from benchmarks.nodes import Cluster
from benchmarks.report import ROUNDS, heading, show, target, write_value
from nbart.crypto import signatures
from nbart.model.shape import Shape

SHAPE = Shape.of(5, 3, 1, 1)
VALUE = bytes(range(256)) * 16
TRANSFERS, IN_FLIGHT = 300, 16
IDLE_S = 10


def throughput(folder: Path) -> None:
    heading(f"4 KiB values, 5×3, {IN_FLIGHT} in flight, closed and logged")
    rates = []
    with crew(5, 3) as workers:
        cluster = Cluster(workers, SHAPE, folder)
        for count in (IN_FLIGHT, *[TRANSFERS] * ROUNDS):
            each(workers.all, _take_terms, [cluster.terms() for _ in range(count)])
            started = time.monotonic()
            rates.append(count / (max(each(workers.all, _play_all)) - started))
        each(workers.all, _take_terms, [cluster.terms() for _ in range(TRANSFERS)])
        counts = [
            sum(column) / TRANSFERS for column in zip(*each(workers.all, _count_costs), strict=True)
        ]
    target("transfers", median(rates[1:]), "/s", least=50)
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
    heading("One 4 KiB value, 5×3, on warm connections")
    value = write_value(folder, len(VALUE))
    with crew(5, 3) as workers:
        cluster = Cluster(workers, SHAPE, folder)
        timings = [cluster.transfer(value, settle_s=0.05) for _ in range(60)][10:]
        target("consumed", median(t.consumed_s for t in timings) * 1000, " ms", most=20)
        show("closed", f"{median(t.closed_s for t in timings) * 1000:.1f} ms")
        show("slowest close of 50", f"{max(t.closed_s for t in timings) * 1000:.1f} ms")
        heading("The same nodes, connected and idle")
        target(
            "CPU of the busiest", max(each(workers.all, _idle_share)) * 100, "% of a core", most=1
        )


def _idle_share(_: SimpleNamespace) -> float:
    before = time.process_time()
    time.sleep(IDLE_S)
    return (time.process_time() - before) / IDLE_S
