"""`nbart simulate`"""

import time
from collections import Counter

import click

from nbart.cli.common import SHAPE_OPTIONS, Command, Exit, json_option, note, print_json, say
from nbart.model.names import counted

PROGRESS_EVERY_S = 10.0
TRACE_TAIL_LINES = 40
MAX_FAILURES_SHOWN = 10


def _flag(field: str) -> str:
    return "--" + field.replace("_", "-")


def _open_shape_options(command: Command) -> Command:
    """SHAPE without its defaults: what is not given is left to the seed."""
    for field, (_, text) in reversed(SHAPE_OPTIONS.items()):
        text = f"{text.partition('  [')[0]}  [default: the seed picks]"
        click.option(_flag(field), type=int, metavar="N", help=text)(command)
    return command


def _count_option(flag: str, least: int, default: int | None, text: str) -> Command:
    return click.option(flag, type=click.IntRange(least), default=default, metavar="N", help=text)


@click.command()
@_open_shape_options
@_count_option("--seed", 0, None, "The first seed.  [default: 0]")
@_count_option("--runs", 1, None, "How many seeds in a row.  [default: 100, or 1 with --seed]")
@_count_option("--jobs", 1, 1, "How many processes share the runs.  [default: 1]")
@click.option("--trace", is_flag=True, help="Print every step of one seed.")
@json_option
def simulate(
    seed: int | None, runs: int | None, jobs: int, trace: bool, as_json: bool, **given: int | None
) -> Exit:
    """Check the paper's properties on seeded runs with faults.

    Each seed picks a shape, faulty nodes, a bad network and crashes, and runs the real state
    machines in virtual time. Exits 1 if any run breaks a promise.

    \b
    Examples:
      nbart simulate --runs 1000 --jobs 2
      nbart simulate --producers 7 --faulty-producers 3 --seed 42 --trace
    """
    from nbart.sim import run
    from nbart.sim.checks.many_seeds import run_many

    runs = runs or (100 if seed is None and not trace else 1)
    if trace and runs > 1:
        raise click.UsageError("--trace shows one seed. Leave out --runs.")
    seeds = range(seed or 0, (seed or 0) + runs)
    shape = {field: number for field, number in given.items() if number is not None}
    outcomes: Counter[str] = Counter()
    failures: dict[int, str] = {}
    began = noted = time.monotonic()
    for done, tally in enumerate(run_many(seeds, shape, jobs), 1):
        outcomes[tally.outcome] += 1
        if tally.violation:
            failures[tally.seed] = tally.violation
            note(f"seed {tally.seed} fails")
        if time.monotonic() > noted + PROGRESS_EVERY_S:
            noted = time.monotonic()
            note(f"{done} of {runs} runs, {len(failures)} failed")
    seconds = time.monotonic() - began
    traced = next(iter(failures), seeds[0])
    lines = run(traced, shape, trace=True).trace if trace or failures else []
    if as_json:
        print_json(
            {
                "seed": seeds[0],
                "runs": runs,
                "shape": shape,
                "outcomes": dict(sorted(outcomes.items())),
                "failures": [{"seed": s, "violation": how} for s, how in failures.items()],
                "trace": lines,
                "seconds": round(seconds, 3),
            }
        )
    else:
        _print_trace(traced, lines, shape, whole=trace)
        for failed, violation in list(failures.items())[:MAX_FAILURES_SHOWN]:
            say(f"seed {failed} breaks {violation}")
        ends = ", ".join(f"{count} {outcome}" for outcome, count in sorted(outcomes.items()))
        verdict = f"{len(failures)} failed" if failures else "every promise held"
        say(f"{counted(runs, 'run')} from seed {seeds[0]} in {seconds:.1f} s ({ends}): {verdict}")
    return Exit.FAILED if failures else Exit.DONE


def _print_trace(seed: int, lines: list[str], shape: dict[str, int], whole: bool) -> None:
    if not whole and len(lines) > 2 * TRACE_TAIL_LINES:
        flags = "".join(f" {_flag(field)} {number}" for field, number in shape.items())
        cut = f"... for all {len(lines)} lines, run: nbart simulate{flags} --seed {seed} --trace"
        scenario = lines.index("")
        lines = [*lines[: scenario + 1], cut, *lines[-TRACE_TAIL_LINES:]]
    if lines:
        say("\n".join([f"seed {seed}:", *lines]))
