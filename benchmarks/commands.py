"""What `nbart map` costs: beside xargs, over very many inputs, and for a very large one.

Run `python -m benchmarks.commands [INPUTS [MIB]]`.
"""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.report import MIB, heading, show, target, write_value

BUILD = Path(__file__).parents[1] / "build"


class Run(NamedTuple):
    seconds: float
    driver_mib: float  # at its peak
    largest_mib: float  # of any one process


def run(command: list[str], paths: list[Path]) -> Run:
    started, peaks = time.perf_counter(), dict[int, int]()
    with tempfile.TemporaryFile() as names:
        names.write("".join(f"{path}\n" for path in paths).encode())
        names.seek(0)
        process = psutil.Popen(command, stdin=names, stdout=subprocess.DEVNULL)
        while process.poll() is None:
            with suppress(psutil.Error):
                for it in (process, *process.children(recursive=True)):
                    peaks[it.pid] = max(peaks.get(it.pid, 0), it.memory_info().rss)
            time.sleep(0.1)
    assert process.returncode == 0
    sizes = peaks.get(process.pid, 0), max(peaks.values(), default=0)
    return Run(time.perf_counter() - started, sizes[0] / MIB, sizes[1] / MIB)


def mapped(paths: list[Path], output: Path) -> Run:
    words = "map", "--inputs-from", "-", "--output", str(output), "--", "cat"
    return run([sys.executable, "-m", "nbart", *words], paths)


def main(count: int = 100_000, size_mib: int = 2048) -> None:
    BUILD.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=BUILD) as name:
        paths = [Path(name, f"{number}.dat") for number in range(count)]
        for path in paths:
            path.write_text(path.name)
        heading(f"nbart map of `cat`, on 3 local workers, over {count:,} small inputs")
        few = mapped(paths[: count // 5], Path(name, "few"))
        many, again = (mapped(paths, Path(name, "many")) for _ in range(2))
        assert all(Path(name, "many", it.name, "stdout").read_text() == it.name for it in paths)
        xargs = run(["xargs", "-n1", "-P3", "cat"], paths)
        show("time, over that of xargs", f"{many.seconds / xargs.seconds:.1f}x")
        show("a second run, over the first", f"{again.seconds / many.seconds:.2f}x")
        target(
            "driver's memory, over that for a fifth", many.driver_mib / few.driver_mib, "x", 1.25
        )
        heading(f"and over one input of {size_mib:,} MiB")
        large = mapped([write_value(Path(name), size_mib * MIB)], Path(name, "large"))
        show("largest process", f"{large.largest_mib:.0f} MiB")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
