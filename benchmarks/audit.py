"""How long `nbart audit` takes over many transfers of 5×3, and in how much memory.

Run `python -m benchmarks.audit [TRANSFERS...]`. The simulator writes all nine logs of each transfer
first, which takes longer than the audit, and about 150 kB of disk a transfer.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import psutil

from nbart.cluster import cluster_text
from nbart.model.names import Party, Role
from nbart.model.shape import Shape
from nbart.sim.faults import Fault, misbehave
from nbart.sim.members import roster_of
from nbart.sim.world import World
from nbart.store.certificates import save_certificate

SHAPE = Shape.of(5, 3, 1, 1)
CORRUPT = {Party(Role.PRODUCER, "p1"): partial(misbehave, fault=Fault("corrupt-block"))}


def write_transfer(state: Path, number: int) -> None:
    """Each has its own name and value, so no signature is checked for two. One in ten is faulty."""
    roster = roster_of(SHAPE, f"t{number}")
    wraps = {} if number % 10 else CORRUPT
    world = World(roster, number.to_bytes(8), wraps=wraps, seed=number, logs=True)
    world.run()
    for (role, node), host in world.hosts.items():
        folder = state / node / roster.transfer
        folder.mkdir(parents=True)
        (folder / f"{role}.jsonl").write_bytes(b"".join(host.journal.lines))
        assert host.certificate is not None
        save_certificate(folder / "certificate.json", host.certificate)


def measure(cluster: Path, state: Path, transfers: int) -> tuple[float, float, float]:
    """Wall seconds, CPU seconds, and the most MiB that all of its processes held at once."""
    command = [sys.executable, "-m", "nbart", "audit", str(cluster), str(state)]
    with tempfile.TemporaryFile() as output:
        began, before, peak = time.perf_counter(), _children_cpu_s(), 0
        process = psutil.Popen(command, stdout=output)
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(each.memory_info().rss for each in family))
            time.sleep(0.05)
        wall_s = time.perf_counter() - began
        output.seek(0)
        if process.returncode or not output.read().endswith(b": %d complete\n" % transfers):
            raise subprocess.CalledProcessError(process.returncode, command)
    return wall_s, _children_cpu_s() - before, peak / 2**20


def _children_cpu_s() -> float:
    times = psutil.Process().cpu_times()
    return times.children_user + times.children_system


def main(counts: Sequence[int] = (1000, 10000)) -> None:
    print("| transfers | wall, s | CPU, s | memory, MiB |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        cluster, state = Path(folder, "cluster.toml"), Path(folder, "state")
        members = roster_of(SHAPE).members.values()
        cluster.write_text(cluster_text(members, {"observer": "observer"}))
        written = 0
        for count in sorted(counts):
            for number in range(written, count):
                write_transfer(state, number)
            written = count
            wall_s, cpu_s, mib = measure(cluster, state, count)
            print(f"| {count:,} | {wall_s:.1f} | {cpu_s:.1f} | {mib:.0f} |", flush=True)


if __name__ == "__main__":
    counts = [int(word) for word in sys.argv[1:]]
    main(counts) if counts else main()
