"""What the commands share: options, exit codes and printing."""

import functools
import json
import math
import re
from collections.abc import Callable
from enum import IntEnum
from pathlib import Path
from typing import Any

import click

from nbart.cli import console
from nbart.errors import Error, NotFinished, UsageError

Command = Callable[..., Any]

ONLY_FOR_PEOPLE = "nbart.only_for_people"  # in click's `meta`: no script needs what is printed


class Exit(IntEnum):
    DONE = 0
    FAILED = 1
    USAGE = 2
    NOT_FINISHED = 3

    @classmethod
    def of(cls, error: Error) -> "Exit":
        if isinstance(error, UsageError):
            return cls.USAGE
        return cls.NOT_FINISHED if isinstance(error, NotFinished) else cls.FAILED


class Seconds(click.ParamType):  # type: ignore[type-arg]
    name = "seconds"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        seconds = float(click.FLOAT.convert(value, param, ctx))
        if math.isnan(seconds) or seconds < 0:
            self.fail(f"{value!r} is not a number of seconds, 0 or more.", param, ctx)
        return seconds


class Bytes(click.ParamType):  # type: ignore[type-arg]
    """A size, or with `/s` a rate: 1048576, 4KiB, 2.5 GB, 100Mbit/s."""

    name = "size"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        pattern = r"(\d+\.?\d*(?:e\d\d?)?) *(?:([kKMGT])(i?))?(B|bit|bps|)(?:/s)?"
        match = re.fullmatch(pattern, str(value).strip())
        if not match:
            self.fail(f"{value!r} is not like 1048576, 4KiB, 2GB or 100Mbit.", param, ctx)
        number, prefix, binary, unit = match.groups()
        scale = (1024 if binary else 1000) ** " KMGT".index((prefix or " ").upper())
        return float(float(number) * scale / (8 if unit.startswith("b") else 1))


PATH = click.Path(path_type=Path, readable=False)

cluster_argument = click.argument("cluster_path", metavar="CLUSTER", type=PATH)
json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print the result as one JSON document."
)

SHAPE_OPTIONS = {
    "producers": (5, "N_P: how many nodes compute the value."),
    "consumers": (3, "N_C: how many nodes receive it."),
    "faulty_producers": (1, "F_P: how many producers may lie."),
    "faulty_consumers": (1, "F_C: how many consumers may lie."),
    "blocks": (None, "B: how many blocks rebuild the value.  [default: N_P - F_P]"),
}


def shape_options(command: Command) -> Command:
    """Add the SHAPE options, and pass the command one checked `shape` in their place."""

    @functools.wraps(command)
    def with_shape(**options: Any) -> Any:
        from nbart.model.shape import Shape

        return command(shape=Shape.of(*map(options.pop, SHAPE_OPTIONS)), **options)

    for name, (default, text) in reversed(SHAPE_OPTIONS.items()):
        flag = "--" + name.replace("_", "-")
        click.option(flag, type=int, default=default, show_default=True, metavar="N", help=text)(
            with_shape
        )
    return with_shape


def printable(text: str) -> str:
    """Text that cannot drive a terminal, whoever wrote it."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def say(text: str) -> None:
    """A result, on standard output."""
    click.echo(printable(text))


def note(text: str) -> None:
    """Progress or a warning, on standard error."""
    click.echo(printable(text), err=True)


def output_lost() -> bool:
    """Whether standard output has failed to take something that was printed."""
    return console.output_error() is not None


def print_json(document: object) -> None:
    click.echo(json.dumps(document))


def print_verdict(verdict: dict[str, Any], as_json: bool) -> None:
    if as_json:
        return print_json(verdict)
    how = "closed, as abandoned" if verdict.get("abandoned") else "closed"
    say(f"transfer {verdict['transfer']}: {how if verdict['closed'] else 'still open'}")
    for role in ("producers", "consumers"):
        say(f"  certified {role}: {', '.join(verdict[f'certified_{role}']) or 'none'}")
    for role in ("producer", "consumer"):
        for name, reason in verdict[f"withheld_{role}s"].items():
            say(f"  withheld from {role} {name}: {reason}")
