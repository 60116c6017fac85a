"""`nbart map`."""

import itertools
import json
import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO

import click

from nbart.cli.common import PATH, Exit, Seconds, json_option, note, say
from nbart.errors import UsageError

MAX_PATH_BYTES = 2**16

_WORDS = "nbart.map.words"  # in click's `meta`

dashboard_option = click.option(
    "--dashboard",
    metavar="[HOST:]PORT",
    help="Serve a live page, by default on loopback. 0 is any free port.",
)


class _WithCommand(click.Command):
    """All after `--` is the command. click would take it for more inputs."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        end = args.index("--") if "--" in args else len(args)
        ctx.meta[_WORDS] = args[end + 1 :]
        return super().parse_args(ctx, args[:end])

    def collect_usage_pieces(self, ctx: click.Context) -> list[str]:
        return [*super().collect_usage_pieces(ctx), "-- COMMAND..."]


@click.command("map", cls=_WithCommand)
@click.argument("inputs", metavar="[INPUT]...", nargs=-1)
@click.option("--output", required=True, type=PATH, metavar="DIR", help="Where the results go.")
@click.option(
    "--inputs-from",
    "lines",
    type=click.File("rb"),
    metavar="FILE",
    help="Take inputs from this list, one on each line. - is standard input.",
)
@click.option("--null", "-0", is_flag=True, help="The list has a NUL after each, as from -print0.")
@click.option(
    "--ship",
    multiple=True,
    metavar="PATH",
    help="A program, file or folder for the command's working folder. May be repeated.",
)
@click.option("--pool", type=PATH, metavar="POOL", help="Run on this pool.")
@click.option("--dask", metavar="ADDRESS", help="Run on the cluster of this Dask scheduler.")
@click.option(
    "--workers",
    type=click.IntRange(1),
    metavar="N",
    help="Run on so many local processes.  [default: 3, or as many as --faulty takes]",
)
@click.option(
    "--faulty",
    type=click.IntRange(0, 127),
    default=1,
    show_default=True,
    metavar="N",
    help="How many owners or machines may lie.",
)
@click.option("--time-limit", type=Seconds(), help="How long the command may take for one input.")
@click.option(
    "--credit", type=float, default=1.0, metavar="N", help="What each input earns.  [default: 1]"
)
@click.option(
    "--check",
    type=float,
    default=1.0,
    metavar="SHARE",
    help="The share of trusted domains' work that is checked, such as 0.1.  [default: 1]",
)
@dashboard_option
@json_option
def map(
    inputs: tuple[str, ...],
    output: Path,
    lines: BinaryIO | None,
    null: bool,
    ship: tuple[str, ...],
    pool: Path | None,
    dask: str | None,
    workers: int | None,
    faulty: int,
    time_limit: float | None,
    credit: float,
    check: float,
    dashboard: str | None,
    as_json: bool,
) -> Exit:
    """Run COMMAND for each INPUT on several workers, and keep what they agree on.

    {} in COMMAND is the input's path, which otherwise comes last. No shell is involved. For an
    input a.dat, DIR/a.dat/ gets the file `stdout` and the files that the command made. Run it
    again, and it does only what is missing or has changed.

    \b
    Examples:
      nbart map data/*.dat --output results --pool pool --ship solver -- ./solver {}
      find data -type f -print0 | nbart map --inputs-from - -0 --output sums -- sha256sum
    """
    from nbart.grid.commands.mapping import Mapping, Request
    from nbart.grid.driver.options import CallOptions

    words = click.get_current_context().meta[_WORDS]
    if not words or not words[0]:
        raise UsageError("there is no command. Give it after --, as in: -- wc -l {}")
    if not inputs and lines is None:
        raise UsageError("there is no input. Name some before --, or pass --inputs-from.")
    if null and lines is None:
        raise UsageError("--null is for a list. Pass that with --inputs-from.")
    if len(places := [it for it in (pool, dask, workers) if it is not None]) > 1:
        raise UsageError("give only one of --pool, --dask and --workers.")
    if time_limit == 0:
        raise UsageError("--time-limit must be above 0. Leave it out to have none.")
    time_limit = None if time_limit == float("inf") else time_limit
    options = CallOptions(faulty, time_limit, credit=credit, check=check)
    if workers is not None and workers < options.team_size:
        raise UsageError(
            f"it takes {options.team_size} workers to tolerate {faulty} faulty. "
            "Raise --workers, or lower --faulty."
        )
    where = places[0] if places else max(3, options.team_size)
    # The grid's warnings are shown with its progress, and logging would show them a second time.
    logging.getLogger("nbart").addHandler(logging.NullHandler())
    with ExitStack() as stack:
        run = Mapping(Request(words, ship, output, options, where, dashboard), stack)
        run.run(itertools.chain(inputs, _listed(lines, b"\0" if null else b"\n") if lines else ()))
        counts = {"inputs": run.total, "made": run.made, "unchanged": run.unchanged}
        if as_json:
            _print_json(counts, run.failures())
        else:
            for path, why in run.failures():
                note(f"failed: {path}: {why.splitlines()[0]}")
            say(f"{run.made} made, {run.unchanged} unchanged, {run.failed} failed")
    return Exit.FAILED if run.failed else Exit.DONE


def _listed(file: BinaryIO, end: bytes) -> Iterator[str]:
    rest = b""
    while piece := file.read(MAX_PATH_BYTES):
        *paths, rest = (rest + piece).split(end)
        if end != b"\0" and b"\0" in piece:
            raise UsageError("the list of inputs has a NUL in it. If one ends each, pass --null.")
        if len(rest) > MAX_PATH_BYTES:
            raise UsageError("the list of inputs has an entry that is too long to be a path.")
        yield from (os.fsdecode(path) for path in paths if path)
    if rest:
        yield os.fsdecode(rest)


def _print_json(counts: dict[str, int], failures: Iterator[tuple[str, str]]) -> None:
    """In pieces, since every input may have failed."""
    click.echo(json.dumps(counts)[:-1] + ', "failed": [', nl=False)
    for place, (path, why) in enumerate(failures):
        click.echo(", " * bool(place) + json.dumps({"input": path, "why": why}), nl=False)
    click.echo("]}")
