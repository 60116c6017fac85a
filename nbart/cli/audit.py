"""`nbart audit`"""

import json
import os
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from nbart.cli.common import PATH, Exit, cluster_argument, json_option, note, print_verdict, say
from nbart.errors import UsageError

if TYPE_CHECKING:
    from nbart.audit import TransferAudit
    from nbart.model.terms import Outline

_EVIDENCE = (
    "certificate.json",
    ".register",
    ".pruned",
    "cluster.toml",
    "worker.toml",
    "home.db",
    "credit.txt",
)
_MOST_PROCESSES = 8  # the one that reads their results keeps up with about this many

paths_argument = click.argument("paths", metavar="PATH...", nargs=-1, type=PATH)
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

    Each PATH is a log, or a folder to search for logs. A home may stand for CLUSTER and its state,
    and then needs no PATH. A worker's home is held against the register, and against any
    LEDGER.json that is given. It needs no secret key and no network.

    It exits with 0 if every log is complete, 3 if one is still open, and 1 on a fault.

    \b
    Examples:
      nbart audit pool --brief
      nbart audit pool alice-home
      nbart audit alice-home january.json
      nbart audit run/cluster.toml run/state --html audit.html
    """
    from nbart import audit as library
    from nbart.audit.books import make_ledger
    from nbart.audit.checks.coverage import coverage
    from nbart.audit.homes import Given
    from nbart.audit.period import Period
    from nbart.audit.results import OTHER_FILES, is_faulty
    from nbart.model.names import counted

    check_output(html, cluster_path, *paths, *certificates)
    results = library.audit(
        cluster_path,
        paths or None,
        certificates=certificates,
        observers=observers,
        processes=cores(),
    )
    tally: Counter[str] = Counter()
    kept, faulty, bad_certificates, pruned = [], False, 0, 0
    if as_json:
        click.echo('{"transfers": [', nl=False)
    for k, result in enumerate(results):  # printed one by one, so that memory stays flat
        if as_json:
            click.echo(", " * bool(k) + json.dumps(result.verdict()), nl=False)
        else:
            _print(result, brief)
        tally[result.log] += result.transfer != OTHER_FILES
        faulty |= is_faulty(result)
        bad_certificates += sum(finding.kind == "bad_certificate" for finding in result.findings)
        pruned += result.pruned
        kept += [result] if html else []
    counts = ", ".join(f"{tally[status]} {status}" for status in library.Status if tally[status])
    counts += f"; {counted(bad_certificates, 'bad certificate')}" if bad_certificates else ""
    counts += f"; {pruned} pruned" if pruned else ""
    given, ledgers = Given.for_audit(cluster_path, paths or None)
    homes = [holder for holder in given.holders if holder.name and given.cluster is None]
    own = make_ledger(Given(None, [], homes), Period()) if homes else None
    if as_json:
        say(f'], "rows": {json.dumps(own.document()["rows"])}}}' if own else "]}")
    else:
        say(str(own or f"{counted(tally.total(), 'transfer')}: {counts}".removesuffix(": ")))
    for sentence in coverage(given, ledgers):
        note(sentence.replace("\n", "\\n"))
    faulty |= own is not None and own.log is not library.Status.COMPLETE
    if html:
        write_output(html, library.html_page(kept))
    return Exit.FAILED if faulty else Exit.NOT_FINISHED if tally["open"] else Exit.DONE


def _print(result: "TransferAudit", brief: bool) -> None:
    from nbart.audit.results import OTHER_FILES, facts, reliability

    faults = [*(log for log in result.logs if log.status != "complete"), *result.findings]
    if brief and not faults and result.confirmed and not result.weaker_terms:
        return
    doubtful = result.log in ("truncated", "tampered") and not result.confirmed
    if result.certificate and not brief and not doubtful:
        print_verdict(result.certificate.verdict(), as_json=False)
        say(f"  audit: {result.log}; {reliability(result)}")
    elif any(finding.kind == "unpaid_credit" for finding in result.findings):
        say(f"{result.transfer}: {reliability(result)}")
    else:
        name = result.transfer if result.transfer == OTHER_FILES else f"transfer {result.transfer}"
        say(f"{name}: {result.log}; {reliability(result)}".replace("\n", "\\n"))
    if facts(result) and not brief:
        say(f"  {facts(result)}")
    if result.terms and (result.weaker_terms or not brief):
        print_terms(result.terms, result.weaker_terms)
    for fault in faults:
        say(f"  ! {fault}".replace("\n", "\\n"))  # a file's name must not pass for a line of ours
    if result.timeline and not brief:
        _print_timeline(result)


def print_terms(terms: "Outline", weaknesses: Iterable[str]) -> None:
    from nbart.audit.results import terms_in_words

    say(f"  terms: {terms_in_words(terms)}")
    for weakness in weaknesses:
        say(f"  ! its terms tolerate less than the cluster file's: {weakness}")


def _print_timeline(result: "TransferAudit") -> None:
    from nbart.audit.timeline import lanes, origin

    say(f"  timeline, in seconds from {origin(result)[1]}:")
    rows = lanes(result)
    width = max(len(party.node) for party in rows)
    for party, moments in rows.items():
        latest = {moment.state: seconds for seconds, moment in moments}  # of several reports
        states = ", ".join(f"{state} {seconds:z.3f}" for state, seconds in latest.items())
        say(f"    {party.node:{width}}  {states}")


def cores() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, _MOST_PROCESSES)


def check_output(path: Path | None, *inputs: Path) -> None:
    """Refuse before the work starts, and never write over the evidence."""
    from nbart.cli.outputs import is_stream

    if path is None or is_stream(path):
        return
    if os.path.isdir(path) or not os.path.isdir(path.parent):
        why = "it is a folder" if os.path.isdir(path) else f"there is no folder {path.parent}"
        raise UsageError(f"cannot write {path}: {why}.")
    is_input = os.path.realpath(path) in map(os.path.realpath, inputs)
    if is_input or path.suffix == ".jsonl" or path.name in _EVIDENCE:
        raise UsageError(f"{path} is a name for what is audited. Write the result elsewhere.")


def write_output(path: Path, text: str) -> None:
    from nbart.cli.outputs import is_stream, write_document

    write_document(path, text)
    if not is_stream(path):
        note(f"wrote {path}")
