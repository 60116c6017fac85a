"""What `nbart audit` and `nbart ledger` cost over many transfers of 5×3, in time and memory.

Run `python -m benchmarks.audit [--quick] [TRANSFERS...]`. The simulator writes all nine logs of
each transfer first, which takes longer than the audit, and 150 kB of disk a transfer. `--quick`
takes transfers of 1×1, and only ledgers. `start` opens the observer's register, as a node does, and
`ledger --after` counts 100 more transfers.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from unittest.mock import patch

from nbart.cluster import cluster_text
from nbart.model.names import Party, Role
from nbart.model.shape import Shape
from nbart.sim.faults import Fault, misbehave
from nbart.sim.members import key_of, roster_of
from nbart.sim.world import EPOCH_S, World
from nbart.store.certificates import save_certificate
from nbart.store.register import Closed, Observing, Register

SHAPE = Shape.of(5, 3, 1, 1)
CORRUPT = {Party(Role.PRODUCER, "p1"): partial(misbehave, fault=Fault("corrupt-block"))}
TRANSFERS, NEW_TRANSFERS = (400, 4000), 100
# The command reports its own peak: the one that a parent is told includes the parent's.
MEASURED = """
import os, re, runpy, sys, time
os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
try:
    runpy.run_module("nbart", run_name="__main__")
finally:
    peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
    print(time.process_time(), peak, file=sys.stderr)
"""


def write_transfer(state: Path, register: Register, shape: Shape, number: int) -> None:
    """Each has its own name and value, so no signature is checked for two. One in ten is faulty."""
    roster = roster_of(shape, f"t{number}")
    wraps = {} if number % 10 else CORRUPT
    world = World(roster, number.to_bytes(8), wraps=wraps, seed=number, logs=True)
    with patch("nbart.sim.world.world.EPOCH_S", EPOCH_S + 60 * number):
        world.run()
    register.write([Observing(roster.transfer, roster.digest, (), new_log=True)])
    for (role, node), host in world.hosts.items():
        folder = state / node / roster.transfer
        folder.mkdir(parents=True)
        (folder / f"{role}.jsonl").write_bytes(b"".join(host.journal.lines))
        assert host.certificate is not None
        with patch("os.fsync"):
            save_certificate(folder / "certificate.json", host.certificate)
    assert world.observer.certificate is not None
    register.write([Closed(world.observer.certificate, 8)])


def cost(output: Path, *words: object) -> tuple[float, float]:
    """CPU seconds, and the peak MiB, of a command that is held to one core and so one process."""
    command = [sys.executable, "-c", MEASURED, *map(str, words)]
    with output.open("w") as file:
        result = subprocess.run(command, stdout=file, stderr=subprocess.PIPE, text=True, check=True)
    cpu_s, kib = result.stderr.split()[-2:]
    return float(cpu_s), int(kib) / 1024


def measure(output: Path, *words: object) -> str:
    cpu_s, mib = cost(output, *words)
    return f"{cpu_s:.1f} s, {mib:.0f} MiB"


def open_register(state: Path) -> Register:
    return Register(state / "observer", "observer", key_of("observer"), durable=False)


def main(counts: Sequence[int] = TRANSFERS, shape: Shape = SHAPE, audit: bool = True) -> None:
    print("| transfers | start | ledger | ledger --after | audit |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        cluster, state = Path(folder, "cluster.toml"), Path(folder, "state")
        earlier, output = Path(folder, "earlier.json"), Path(folder, "output")
        members = roster_of(shape).members.values()
        cluster.write_text(cluster_text(members, {"observer": "observer"}))
        (state / "observer").mkdir(parents=True)
        register, written = open_register(state), 0
        for count in sorted(counts):
            for number in range(written, count):
                write_transfer(state, register, shape, number)
            began, register = time.process_time(), open_register(state)
            cells = [f"{count:,}", f"{(time.process_time() - began) * 1000:.1f} ms"]
            cells.append(measure(earlier, "ledger", cluster, state, "--json"))
            whole = measure(output, "audit", cluster, state) if audit else ""
            start, written = max(written, count), max(written, count) + NEW_TRANSFERS
            for number in range(start, written):
                write_transfer(state, register, shape, number)
            cells.append(measure(output, "ledger", cluster, state, "--json", "--after", earlier))
            print(f"| {' | '.join(cells)} | {whole} |", flush=True)


if __name__ == "__main__":
    quick = "--quick" in sys.argv
    counts = [int(word) for word in sys.argv[1:] if word != "--quick"] or TRANSFERS
    main(counts, Shape.of(1, 1, 0, 0) if quick else SHAPE, audit=not quick)
