"""A job, as `run` and `mapreduce` describe it: steps that pass files to each other."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

DRIVER = "driver"

# Takes a file for each input and an empty folder, and returns a buffer or a file for each output.
Compute: TypeAlias = Callable[[Sequence[Path], Path], Sequence[Any]]


@dataclass(frozen=True)
class Step:
    """One task of a job. It comes after the steps whose outputs it takes."""

    title: str  # as messages call it: "map task 3"
    compute: Compute
    outputs: tuple[str, ...]  # their transfers' names, after the job's own
    inputs: tuple[str, ...] = ()
    faulty: int = 1
    replicas: int = 3
    consumers: tuple[str, ...] = ()  # or else the team of the step that takes the output
    code: str = "function"  # the user's, which is suspected when replicas disagree
    faulty_consumers: int = 0
    producers: tuple[str, ...] = ()  # or else whoever is free
    earning_calls: int = 1  # that it is credited as


def call_alone(function: Callable[..., Any], args: Sequence[Any], *_: object) -> list[Any]:
    """A function of the caller's, as a step's `compute`."""
    return [function(*args)]
