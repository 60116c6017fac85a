"""What a folder costs in memory and time: `python -m benchmarks.folders [FILES [MIB]]`."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.report import MIB, heading, show, target, write_value
from nbart.cli.init import local_cluster, write_cluster
from nbart.cli.ports import reserved_ports
from nbart.model.shape import Shape


def main(files: int = 100_000, mib: int = 2048) -> None:
    for title, count, size in ((f"{files:,} small files", files, 0), (f"{mib} MiB", 0, mib * MIB)):
        heading(f"A folder of {title}, from one producer to one consumer that unpacks it")
        with tempfile.TemporaryDirectory() as name:
            (value := Path(name, "value")).mkdir()
            write_value(value, size)
            for number in range(count):  # in one listing, which is the worst case
                (value / f"result-{number}.txt").write_text(f"{number}\n" * 20)
            _transfer(Path(name))
            subprocess.run(["diff", "-r", "value", "copy"], cwd=name, check=True)


def _transfer(folder: Path) -> None:
    roles = {
        "producer": "produce cluster.toml value --as p0",
        "consumer": "consume cluster.toml --as c0 --output copy --unpack",
        "observer": "observe cluster.toml",
    }
    with reserved_ports(3) as ports:
        write_cluster(folder, *local_cluster(Shape.of(1, 1, 0, 0, None), ports))
        started = time.monotonic()
        processes = {
            role: subprocess.Popen(
                [sys.executable, "-m", "nbart", *words.split(), "--transfer", "t"],
                cwd=folder,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
            for role, words in roles.items()
        }
        for role, process in processes.items():
            _, status, usage = os.wait4(process.pid, 0)
            process.returncode = os.waitstatus_to_exitcode(status)
            assert process.returncode == 0, f"the {role} failed"
            target(f"the {role}'s peak memory", usage.ru_maxrss / 1024, " MiB", most=80)
            show(f"the {role}'s CPU", f"{usage.ru_utime + usage.ru_stime:.1f} s")
    show("until all have ended", f"{time.monotonic() - started:.1f} s")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
