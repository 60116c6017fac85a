"""`nbart incentives`"""

import time
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import asdict
from typing import TYPE_CHECKING

import click

from nbart.cli.common import (
    Bytes,
    Command,
    Exit,
    json_option,
    note,
    print_json,
    say,
    shape_options,
)
from nbart.model.names import counted, listed

if TYPE_CHECKING:
    from nbart.model.shape import Shape
    from nbart.sim.incentives import Analysis, Finding

PROGRESS_EVERY_S = 10.0
MAX_STORIES = 2
_WORST_FIRST = ("pays", "riskless", "ties", "loses")
_PRICES = {
    "--producer-benefit": "What a certified producer earns.  [default: 100]",
    "--consumer-benefit": "What a certified consumer earns.  [default: 100]",
    "--compute-cost": "What computing the value costs.  [default: 20]",
    "--gigabyte-cost": "What a GB costs, sent or received.  [default: 10]",
    "--signature-cost": "What a signature costs.  [default: 0.01]",
}


def _price_options(command: Command) -> Command:
    for flag, text in reversed(_PRICES.items()):
        click.option(flag, type=float, metavar="PRICE", help=text)(command)
    return command


def _coalition_option(role: str, letter: str) -> Command:
    text = f"The most {role} in one coalition."
    return click.option(
        f"--coalition-{role}", default=1, show_default=True, metavar=letter, help=text
    )


@click.command()
@shape_options
@_coalition_option("producers", "X")
@_coalition_option("consumers", "Y")
@_price_options
@click.option("--size", "value_bytes", type=Bytes(), help="The value's size.  [default: 100MB]")
@click.option("--tactic", "tactics", multiple=True, metavar="NAME", help="Try only these tactics.")
@click.option("--without", metavar="RULE", help="Take a rule out, to see what it is for.")
@click.option("--samples", type=int, metavar="N", help="Sample N deviations, whatever the shape.")
@click.option("--seed", default=0, show_default=True, metavar="N", help="The seed of a sample.")
@click.option("--all", "show_all", is_flag=True, help="Give every deviation a row of its own.")
@json_option
def incentives(
    shape: "Shape",
    coalition_producers: int,
    coalition_consumers: int,
    tactics: tuple[str, ...],
    without: str | None,
    samples: int | None,
    seed: int,
    show_all: bool,
    as_json: bool,
    **given: float | None,
) -> Exit:
    """Look for a deviation that pays a selfish node or coalition.

    Plays each deviation through the real state machines, against Byzantine nodes that try to
    punish it. Exits 1 if a non-compliant one pays. It is a check, not a proof.

    \b
    Examples:
      nbart incentives --coalition-producers 2 --coalition-consumers 1
      nbart incentives --producers 3 --consumers 2
    """
    from nbart.sim.incentives import Prices, analyse

    prices = Prices(**{name: price for name, price in given.items() if price is not None})
    coalition = {
        "coalition_producers": coalition_producers,
        "coalition_consumers": coalition_consumers,
    }
    analysis = analyse(
        **asdict(shape),
        coalition_producers=coalition_producers,
        coalition_consumers=coalition_consumers,
        prices=prices,
        tactics=tactics,
        without=without,
        samples=samples,
        seed=seed,
        progress=_progress(),
    )
    if as_json:
        print_json(
            {
                "shape": asdict(shape),
                **coalition,
                "prices": asdict(prices),
                "without": without,
                "search": "full" if analysis.seed is None else "sampled",
                **asdict(analysis),
                "counterexamples": [asdict(finding) for finding in analysis.counterexamples],
            }
        )
    else:
        _print_table(analysis.findings if show_all else _best_of_each(analysis.findings))
        _print_search(analysis, show_all)
        _print_conclusion(analysis)
        more = zip(shape.shortfall(**coalition), ("producer", "consumer"), strict=True)
        if add := [counted(count, role) for count, role in more if count]:
            say(f"The paper's bounds for this coalition ask you to add {listed(add)}.")
    return Exit.FAILED if analysis.counterexamples else Exit.DONE


def _progress() -> Callable[[int, int], None]:
    noted = time.monotonic()

    def tell(done: int, total: int) -> None:
        nonlocal noted
        if time.monotonic() > noted + PROGRESS_EVERY_S:
            noted = time.monotonic()
            note(f"{done} of {total} deviations")

    return tell


def _danger(finding: "Finding") -> tuple[bool, int, int]:
    harmless = finding.compliance != "non-compliant"
    return harmless, _WORST_FIRST.index(finding.verdict), len(finding.stakes)


def _best_of_each(findings: Iterable["Finding"]) -> list["Finding"]:
    """Each tactic in its most tempting form, and the combinations that tempt more than it does."""
    best: dict[tuple[str, ...], Finding] = {}
    for finding in findings:
        best[finding.tactics] = min(best.get(finding.tactics, finding), finding, key=_danger)
    return [
        finding
        for tactics, finding in best.items()
        if len(tactics) == 1
        or (
            finding.verdict in ("pays", "riskless")
            and all(_danger(finding)[:2] < _danger(best[t,])[:2] for t in tactics if (t,) in best)
        )
    ]


def _print_table(findings: Iterable["Finding"]) -> None:
    rows = [("deviation", "by", "kind", "verdict", "for", "follow", "deviate", "worst case")]
    for finding in findings:
        pick = min if finding.verdict == "loses" else max
        stake = pick(finding.stakes, key=lambda stake: stake.gain)
        rows.append(
            (
                " + ".join(finding.tactics),
                listed(member.node for member in finding.stakes),
                finding.compliance,
                finding.verdict,
                stake.node,
                f"{stake.following:.2f}",
                f"{'<= ' if finding.stopped_early else ''}{stake.deviating:z.2f}",
                stake.worst_case,
            )
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = zip(row, "<<<<<>><", widths, strict=True)
        say("  ".join(f"{cell:{side}{width}}" for cell, side, width in cells).rstrip())


def _print_search(analysis: "Analysis", show_all: bool) -> None:
    how = "Searched in full" if analysis.seed is None else f"Sampled from seed {analysis.seed}"
    verdicts = Counter[str](finding.verdict for finding in analysis.findings)
    tally = ", ".join(f"{verdict}: {verdicts[verdict]}" for verdict in _WORST_FIRST)
    deviations = counted(len(analysis.findings), "deviation")
    say(f"\n{how}: {deviations} in {counted(analysis.runs, 'run')} ({tally}).")
    if not show_all:
        say("Each row is a tactic in its most tempting form. --all lists every deviation.")
    for role in ("producer", "consumer"):
        kinds = [kind.split()[1] for kind in analysis.behaviours if kind.startswith(role)]
        say(f"Byzantine {role}s, in concert: {', '.join(kinds) or 'none'}.")


def _plainness(finding: "Finding") -> tuple[int, float, int]:
    """One tactic, a large gain and few members make a story that is easy to follow."""
    return len(finding.tactics), -max(s.gain for s in finding.stakes), len(finding.stakes)


def _print_conclusion(analysis: "Analysis") -> None:
    findings, found = analysis.findings, analysis.counterexamples
    plainest: dict[tuple[str, ...], Finding] = {}
    for finding in sorted(found, key=_plainness):
        plainest.setdefault(finding.tactics, finding)
    for finding in list(plainest.values())[:MAX_STORIES]:
        _tell("Counterexample", finding)
    if found:
        say(f"\nThe incentives fail: {counted(len(found), 'counterexample')}.")
        return
    cheats = [f for f in findings if f.compliance == "non-compliant"]
    if riskless := [f for f in cheats if f.verdict == "riskless"]:
        _tell("Caution: this gains nothing in the worst case, but risks nothing", riskless[0])
    say("")
    if any(f.compliance == "unseen" and f.verdict == "pays" for f in findings):
        say("Partners can share work unseen: a certificate proves delivery, not computation.")
    if any(f.compliance == "compliant" for f in findings):
        say("NBART 1 to 7 held in every run of every compliant deviation.")
    say("No non-compliant deviation pays. This is a check, not a proof.")


def _tell(heading: str, finding: "Finding") -> None:
    say(f"\n{heading}\n  The plan. {finding.description}.")
    if finding.harm:
        say(f"  The harm: {finding.harm}.")
    if finding.violation:
        say(f"  What breaks: {finding.violation}.")
    for stake in finding.stakes:
        say(
            f"  {stake.node} is sure of {stake.following:.2f} by following, and of "
            f"{stake.deviating:z.2f} this way ({stake.gain:+.3g}). "
            f"Its worst case: {stake.worst_case}."
        )
