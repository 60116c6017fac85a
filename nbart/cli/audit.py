"""`nbart audit`"""

import json
import os
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

import click

from nbart.cli.common import PATH, Exit, cluster_argument, json_option, note, print_verdict, say
from nbart.errors import UsageError

if TYPE_CHECKING:
    from nbart.audit import TransferAudit

_MOST_PROCESSES = 8  # the one that reads their results keeps up with about this many

paths_argument = click.argument("paths", metavar="PATH...", nargs=-1, required=True, type=PATH)
observer_option = click.option(
    "--observer",
    "observers",
    multiple=True,
    metavar="NODE",
    help="Trust this node's verdicts too, beside those of the observer in [terms].",
)


@click.command()
@cluster_argument
@paths_argument
@click.option(
    "--certificate",
    "certificates",
    multiple=True,
    type=PATH,
    metavar="FILE",
    help="Hold the observer's log against this certificate too.",
)
@click.option("--html", type=PATH, metavar="FILE", help="Write the audit as one page.")
@click.option("--brief", is_flag=True, help="Print only the faults and the totals.")
@observer_option
@json_option
def audit(
    cluster_path: Path,
    paths: tuple[Path, ...],
    certificates: tuple[Path, ...],
    html: Path | None,
    brief: bool,
    observers: tuple[str, ...],
    as_json: bool,
) -> Exit:
    """Replay logs, and check that each verdict follows from its evidence.

    Each PATH is a log, or a folder to search for logs. It needs no secret key and no network.
    It exits with 0 if every log is complete, 3 if one is still open, and 1 on a fault.

    \b
    Example:
      nbart audit run/cluster.toml run/state --html audit.html
    """
    from nbart import audit as library
    from nbart.audit.results import is_faulty
    from nbart.model.names import counted

    check_output(html, cluster_path, *paths, *certificates)
    results = library.audit(
        cluster_path, paths, certificates=certificates, observers=observers, processes=cores()
    )
    tally: Counter[str] = Counter()
    kept, faulty, bad_certificates = [], False, 0
    for result in results:  # printed one by one, so that memory does not grow with their number
        if as_json:
            opening = ", " if tally else '{"transfers": ['
            click.echo(opening + json.dumps(result.verdict()), nl=False)
        else:
            _print(result, brief)
        tally[result.log] += 1
        faulty |= is_faulty(result)
        bad_certificates += sum(finding.kind == "bad_certificate" for finding in result.findings)
        kept += [result] if html else []
    counts = ", ".join(f"{tally[status]} {status}" for status in library.Status if tally[status])
    counts += f"; {counted(bad_certificates, 'bad certificate')}" if bad_certificates else ""
    say("]}" if as_json else f"{counted(tally.total(), 'transfer')}: {counts}")
    if html:
        write_output(html, library.html_page(kept))
    return Exit.FAILED if faulty else Exit.NOT_FINISHED if tally["open"] else Exit.DONE


def _print(result: "TransferAudit", brief: bool) -> None:
    from nbart.audit.results import standing

    faults = [*(log for log in result.logs if log.status != "complete"), *result.findings]
    if brief and not faults and result.confirmed:
        return
    doubtful = result.log in ("truncated", "tampered") and not result.confirmed
    if result.certificate and not brief and not doubtful:
        print_verdict(result.certificate.verdict(), as_json=False)
        say(f"  audit: {result.log}; {standing(result)}")
    else:
        say(f"transfer {result.transfer}: {result.log}; {standing(result)}")
    for fault in faults:
        say(f"  ! {fault}".replace("\n", "\\n"))  # a file's name must not pass for a line of ours
    if result.timeline and not brief:
        _print_timeline(result)


def _print_timeline(result: "TransferAudit") -> None:
    from nbart.audit.timeline import lanes

    say(f"  timeline, in seconds from {result.timeline[0].time:%Y-%m-%d %H:%M:%S} UTC:")
    rows = lanes(result)
    width = max(len(party.node) for party in rows)
    for party, moments in rows.items():
        latest = {moment.state: seconds for seconds, moment in moments}  # of several reports
        states = ", ".join(f"{state} {seconds:.3f}" for state, seconds in latest.items())
        say(f"    {party.node:{width}}  {states}")


def cores() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, _MOST_PROCESSES)


def check_output(path: Path | None, *inputs: Path) -> None:
    """Refuse before the work starts, and never write over the evidence."""
    if path is None:
        return
    if os.path.isdir(path) or not os.path.isdir(path.parent):
        why = "it is a folder" if os.path.isdir(path) else f"there is no folder {path.parent}"
        raise UsageError(f"cannot write {path}: {why}.")
    is_input = os.path.realpath(path) in map(os.path.realpath, inputs)
    if is_input or path.suffix == ".jsonl" or path.name == "certificate.json":
        raise UsageError(f"{path} is a name for what is audited. Write the result elsewhere.")


def write_output(path: Path, text: str) -> None:
    try:
        path.write_text(text, encoding="utf-8", newline="")
    except OSError as error:
        raise UsageError(f"cannot write {path}: {error.strerror}.") from None
    note(f"wrote {path}")
