"""Paying for a month: a ledger by owner over ten runs of one home, and what pruning leaves.

Run `python -m benchmarks.credit [CALLS]`. Real grids make the home, in tasks of 100 calls. A
million calls take some minutes, and 260 MB of disk until they are pruned.
"""

import json
import os
import shutil
import sys
import tempfile
from pathlib import Path
from statistics import median

from benchmarks.audit import cost
from benchmarks.report import ROUNDS, heading, show, target
from nbart.grid import Grid

RUNS, CALLS_PER_TASK = 10, 100


def run(home: Path, calls: int) -> None:
    with Grid(3, home=home, domain=lambda it: f"owner{it.backend_name}", progress=False) as grid:
        total = sum(grid.map(abs, range(calls), chunksize=CALLS_PER_TASK))
    assert total == calls * (calls - 1) // 2


def by_owner(home: Path, ledger: Path, calls: int) -> tuple[float, float]:
    """Processor seconds and peak MiB. Two or three of the owners compute each call."""
    figures = cost(ledger, "ledger", home, "--by", "owner", "--json")
    earned = sum(row["calls"] for row in json.loads(ledger.read_text())["rows"])
    assert 2 * calls <= earned <= 3 * calls
    return figures


def size_bytes(folder: Path) -> int:
    """The blocks that it takes on the disk, with those of its folders."""
    return sum(os.lstat(path).st_blocks * 512 for path in (folder, *folder.rglob("*")))


def main(folder: Path, calls: int = 1_000_000) -> None:
    heading(f"Credit for {calls:,} calls, over {RUNS} runs of one home")
    home, tenth, ledger = folder / "home", folder / "tenth", folder / "ledger.json"
    for number in range(RUNS):
        run(home, calls // RUNS)
        if not number:
            shutil.copytree(home, tenth)
    rounds = [by_owner(tenth, ledger, calls // RUNS) for _ in range(ROUNDS)]
    tenth_s, tenth_mib = map(median, zip(*rounds, strict=True))
    whole_s, whole_mib = by_owner(home, ledger, calls)  # which is long enough to need no rounds
    paid = json.loads(ledger.read_text())
    transfers = len(paid["transfers"])
    show("ledger by owner, of the first run", f"{tenth_s:.1f} s, {tenth_mib:.0f} MiB")
    show(f"of all {transfers:,} transfers", f"{whole_s:.1f} s, {whole_mib:.0f} MiB")
    target("its time, against a tenth's", whole_s / tenth_s, "×", most=10)
    target("its memory, against a tenth's", whole_mib / tenth_mib, "×", most=1.25)

    show("on disk for each transfer", f"{size_bytes(home) / transfers / 1000:.1f} KB")
    prune_s, prune_mib = cost(folder / "pruned.txt", "prune", home, "--paid", ledger)
    show("prune", f"{prune_s:.1f} s, {prune_mib:.0f} MiB")
    target("left for each transfer", size_bytes(home) / transfers / 1000, " KB", most=1)
    after_s, after_mib = by_owner(home, ledger, calls)
    assert json.loads(ledger.read_text())["rows"] == paid["rows"]
    show("the same ledger, after pruning", f"{after_s:.1f} s, {after_mib:.0f} MiB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary), *map(int, sys.argv[1:]))
