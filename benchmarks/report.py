"""Taking medians, and printing figures beside their targets."""

import os
import random
from collections.abc import Callable, Mapping
from pathlib import Path
from statistics import median

MIB = 1024 * 1024
ROUNDS = int(os.environ.get("ROUNDS", "3"))


def write_value(folder: Path, size: int) -> Path:
    path, rng = folder / f"value-{size}", random.Random(size)
    with path.open("wb") as file:
        for offset in range(0, size, MIB):
            file.write(rng.randbytes(min(MIB, size - offset)))
        file.flush()
        os.fsync(file.fileno())
    return path


def medians(contenders: Mapping[str, Callable[[], float]]) -> dict[str, float]:
    """Seconds for each. They take turns, so that a drift of the machine falls on all alike."""
    rounds = [{name: run() for name, run in contenders.items()} for _ in range(ROUNDS)]
    for name in contenders:
        times = [times[name] for times in rounds]
        show(name, f"{median(times):.2f} s  ({min(times):.2f} to {max(times):.2f})")
    return {name: median(times[name] for times in rounds) for name in contenders}


def heading(text: str) -> None:
    print(f"\n{text}", flush=True)


def show(name: str, figure: str) -> None:
    print(f"  {name:<44}{figure}", flush=True)


def target(name: str, figure: float, unit: str, most: float = 0, least: float = 0) -> None:
    met = figure <= most if most else figure >= least
    bound = f"at most {most:g}" if most else f"at least {least:g}"
    show(name, f"{figure:.2f}{unit}  (target: {bound}{unit}, {'met' if met else 'MISSED'})")
