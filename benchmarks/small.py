"""Small values, where signatures, syncs and Python are the limit, and a node with nothing to do."""

import os
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from types import SimpleNamespace

import nbart
from benchmarks.crew import as_release, crew, each
from benchmarks.floor import Floor
from benchmarks.nodes import Cluster
from benchmarks.report import ROUNDS, heading, show, target, write_value
from nbart.crypto import signatures
from nbart.model.shape import Shape

SHAPE = Shape.of(5, 3, 1, 1)
VALUE = bytes(range(256)) * 16
TRANSFERS, IN_FLIGHT = 300, 16
SETTLE_S, IDLE_S = 0.02, 10


@contextmanager
def _both_releases(folder: Path) -> Iterator[dict[str, Cluster]]:
    with crew(5, 3, prefix=as_release(1, folder)) as old, crew(5, 3) as new:
        yield {
            "release 1": Cluster(old, SHAPE, folder / "old"),
            "nbart": Cluster(new, SHAPE, folder / "new"),
        }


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
    with _both_releases(folder) as clusters:
        rounds = [
            {name: _round(cluster, count) for name, cluster in clusters.items()}
            for count in (IN_FLIGHT, *[TRANSFERS] * ROUNDS)
        ][1:]
        rates = {name: median(figures[name][0] for figures in rounds) for name in clusters}
        for name, rate in rates.items():
            cpu_s = median(figures[name][1] for figures in rounds)
            show(name, f"{rate:.0f} a second, {cpu_s * 1000:.1f} ms of CPU each")
        workers = clusters["nbart"].crew.all
        each(workers, _take_terms, [clusters["nbart"].terms() for _ in range(TRANSFERS)])
        counts = [sum(c) / TRANSFERS for c in zip(*each(workers, _count_costs), strict=True)]
    target("against release 1", rates["nbart"] / rates["release 1"], "×", least=2.5)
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
    with _both_releases(folder) as clusters, crew(5, 3) as bare:
        floor = Floor(bare, SHAPE, folder / "floor")
        for where, value in (("memory", VALUE), ("a file", write_value(folder, len(VALUE)))):
            heading(f"One 4 KiB value into {where}, 5×3, on warm connections")
            _one_at_a_time(clusters, floor, value)
        heading("The same nodes, connected and idle")
        for name, cluster in clusters.items():
            show(name, f"{max(each(cluster.crew.all, _idle_share)):.2%} of a core, at the busiest")


def _one_at_a_time(clusters: dict[str, Cluster], floor: Floor, value: Path | bytes) -> None:
    rounds, floor_s = [], []
    for _ in range(60):
        rounds.append({name: c.transfer(value, settle_s=SETTLE_S) for name, c in clusters.items()})
        floor_s.append(floor.transfer(value, SETTLE_S))
    del rounds[:10], floor_s[:10]
    consumed_s = {name: median(timings[name].consumed_s for timings in rounds) for name in clusters}
    for name in clusters:
        closed_s = [timings[name].closed_s for timings in rounds]
        show(
            name,
            f"consumed in {consumed_s[name] * 1000:.1f} ms, closed in "
            f"{median(closed_s) * 1000:.1f} ms (the slowest of 50: {max(closed_s) * 1000:.0f})",
        )
    target("against release 1", consumed_s["nbart"] / consumed_s["release 1"], "×", most=0.5)
    share = median(floor_s) / consumed_s["release 1"]
    show("the floor", f"{median(floor_s) * 1000:.1f} ms, {share:.2f}× release 1")


def _idle_share(_: SimpleNamespace) -> float:
    before = time.process_time()
    time.sleep(IDLE_S)
    return (time.process_time() - before) / IDLE_S
