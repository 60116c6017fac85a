"""Large values on loopback, where the CPUs are the limit."""

import resource
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from types import SimpleNamespace

from benchmarks import baselines
from benchmarks.crew import crew, each
from benchmarks.nodes import Cluster, Timing
from benchmarks.report import MIB, heading, medians, show, target, write_value
from nbart.model.shape import Shape

VALUE_BYTES = 480 * MIB


def against_baselines(folder: Path) -> dict[str, dict[str, float]]:
    value = write_value(folder, VALUE_BYTES)
    seconds = {
        f"{n} producers, {f} faulty": _compare(folder, value, n, f)
        for n, f in [(5, 1), (7, 2), (15, 5)]
    }
    value.unlink()
    return seconds


def _compare(folder: Path, value: Path, producers: int, faulty: int) -> dict[str, float]:
    heading(f"480 MiB, {producers} producers, F_P = {faulty}, 3 consumers")
    shape, timings = Shape.of(producers, 3, faulty, 1), list[Timing]()
    with crew(producers, 3) as workers:
        baselines.connect(workers)
        cluster = Cluster(workers, shape, folder)
        cluster.transfer(value)  # connections, and the page cache, are then warm for all

        def nbart() -> float:
            timings.append(cluster.transfer(value))
            return timings[-1].consumed_s

        contenders: dict[str, Callable[[], float]] = {
            "wire": partial(baselines.wire, workers, shape, value),
            "fetch": partial(baselines.copies, workers, value, 1),
            "nbart": nbart,
            "replicate": partial(baselines.copies, workers, value, faulty + 1),
        }
        for fault in ("lies", "stalls") if producers == 7 else ():
            contenders[f"fetch, whose producer {fault}"] = partial(
                baselines.copies, workers, value, 1, fault
            )
        seconds = medians(contenders)
    show("nbart / fetch", f"{seconds['nbart'] / seconds['fetch']:.2f}×")
    show("nbart, to the close", f"{median(t.closed_s for t in timings):.2f} s")
    copies = median(t.wire_bytes for t in timings) / VALUE_BYTES / 3
    show(
        "nbart, on the wire",
        f"{copies:.3f} copies per consumer (ideal: {producers / shape.blocks:.3f})",
    )
    over_wire, speedup = seconds["nbart"] / seconds["wire"], seconds["replicate"] / seconds["nbart"]
    if producers == 7:
        target("nbart / wire", over_wire, "×", most=2.0)
    else:
        show("nbart / wire", f"{over_wire:.2f}×")
    if least := {7: 1.5, 15: 2.0}.get(producers):
        target("replicate / nbart", speedup, "×", least=least)
    else:
        show("replicate / nbart", f"{speedup:.2f}×")
    return seconds


def with_faults(folder: Path) -> None:
    heading("480 MiB, 7 producers, 3 consumers; p0 and p1, who hold data blocks, are faulty")
    value, tiny = write_value(folder, VALUE_BYTES), write_value(folder, 1)
    with crew(7, 3) as workers:
        cluster = Cluster(workers, Shape.of(7, 3, 2, 1), folder)
        cluster.transfer(value)

        def nbart(fault: str) -> float:
            cluster.restart(workers.producers[:2], fault)
            cluster.transfer(tiny, grace_s=1)  # connects the new nodes
            return cluster.transfer(value, grace_s=1).consumed_s

        faults = ("silent", "slow", "corrupt-block")
        seconds = medians({fault or "no fault": partial(nbart, fault) for fault in ("", *faults)})
    for fault in faults:
        target(f"{fault} / no fault", seconds[fault] / seconds["no fault"], "×", most=1.5)
    value.unlink()


def memory(folder: Path) -> None:
    heading("Peak resident memory of any one node, 7 producers, F_P = 2, 3 consumers")
    for size in (VALUE_BYTES, 10 * VALUE_BYTES):
        value = write_value(folder, size)
        with crew(7, 3) as workers:
            Cluster(workers, Shape.of(7, 3, 2, 1), folder).transfer(value)
            for role, group in (("producer", workers.producers), ("consumer", workers.consumers)):
                target(f"{role}, {size // MIB} MiB", max(each(group, _peak_mib)), " MiB", most=80)
        value.unlink()


def _peak_mib(_: SimpleNamespace) -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
