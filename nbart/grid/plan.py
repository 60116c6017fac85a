"""A job is a list of replicated tasks, joined by transfers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from nbart.model.terms import Terms

DRIVER = "driver"

# Takes a file for each input and an empty folder, and returns a value for each output.
Compute: TypeAlias = Callable[[Sequence[Path], Path], Sequence[Any]]


@dataclass(frozen=True, eq=False)
class Task:
    """Each of its workers consumes the inputs, computes, and produces the outputs.

    A task comes after those that feed it. Without `compute`, its workers keep the inputs.
    """

    title: str  # as messages call it: "map task 3"
    workers: tuple[str, ...]
    faulty: int
    inputs: tuple[Terms, ...] = ()
    outputs: tuple[Terms, ...] = ()
    compute: Compute | None = None
    code: str = "function"  # the user's, which is suspected when replicas disagree
