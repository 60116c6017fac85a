"""`nbart ledger`"""

import json
from pathlib import Path
from typing import TYPE_CHECKING

import click

from nbart.cli.audit import (
    check_output,
    cores,
    observer_option,
    paths_argument,
    write_output,
)
from nbart.cli.common import PATH, Exit, cluster_argument, json_option, note, say

if TYPE_CHECKING:
    from nbart.audit import Ledger
    from nbart.audit.ledger_forms import By


@click.command()
@cluster_argument
@paths_argument
@click.option(
    "--by",
    type=click.Choice(["node", "owner"]),
    default="node",
    show_default=True,
    help="What each row is for.",
)
@click.option("--as", "member", metavar="NODE", help="Total only this node, from what it holds.")
@click.option("--pool-key", metavar="KEY", help="The public key to check a worker's statements by.")
@click.option("--since", metavar="DATE", help="The first month, day or time to count, in UTC.")
@click.option("--until", metavar="DATE", help="The last month or day to count, or a time to stop.")
@click.option(
    "--after",
    type=PATH,
    metavar="LEDGER.json",
    help="Count only what this earlier --json ledger did not, and check that its history stands.",
)
@click.option("--transfers", is_flag=True, help="List the transfers that are counted too.")
@click.option("--csv", type=PATH, metavar="FILE", help="Write the rows as CSV too.")
@click.option("--transfers-csv", type=PATH, metavar="FILE", help="Write the transfers as CSV too.")
@observer_option
@json_option
def ledger(
    cluster_path: Path,
    paths: tuple[Path, ...],
    by: "By",
    member: str | None,
    pool_key: str | None,
    since: str | None,
    until: str | None,
    after: Path | None,
    transfers: bool,
    csv: Path | None,
    transfers_csv: Path | None,
    observers: tuple[str, ...],
    as_json: bool,
) -> Exit:
    """Total each node's or owner's rewards and credit.

    A home may stand for CLUSTER and PATH, and covers all its runs. A worker's home, or its
    credit.txt, gives that worker's own credit.

    A transfer counts once, and only if its observer's log is complete. It exits with 0 if all
    count, 3 if such a log is open or was not given, and 1 on a fault in the observer's files.

    \b
    Examples:
      nbart ledger pool --by owner --until 2026-01 --json > january.json
      nbart ledger pool --by owner --after january.json --csv february.csv
      nbart ledger run/cluster.toml run/state/p0 --as p0
    """
    from nbart.audit.books import make_ledger
    from nbart.audit.homes import Given
    from nbart.audit.ledger_forms import transfers_table
    from nbart.audit.period import Period

    inputs = [cluster_path, *paths, *filter(None, [after])]
    check_output(csv, *inputs)
    check_output(transfers_csv, *inputs, *filter(None, [csv]))
    given, period = Given.of(cluster_path, paths or None), Period.of(since, until)
    totals = make_ledger(given, period, after, observers, cores(), member, pool_key)
    if as_json:
        _print_json(totals, by)
        for finding in totals.findings:  # standard output is on its way to a file
            note(f"! {finding}".replace("\n", "\\n"))
    else:
        if transfers and totals.transfers:
            say("\n".join([*transfers_table(totals), ""]))
        say(totals.table(by))
    if any(" is open: " in why for why in totals.skipped.values()):
        note(
            "A later ledger counts an open transfer once it has closed. If it never can, the "
            "home's next driver ends it, or outside a grid `nbart observe --abandon` does."
        )
    elif totals.log == "open" and not (totals.counted or totals.checkpoint.registers or member):
        note("To total a member's own certificates without the observer's logs, give --as NODE.")
    if csv:
        write_output(csv, totals.csv(by))
    if transfers_csv:
        write_output(transfers_csv, totals.transfers_csv())
    return {"complete": Exit.DONE, "open": Exit.NOT_FINISHED}.get(totals.log, Exit.FAILED)


def _print_json(totals: "Ledger", by: "By") -> None:
    """A transfer at a time, so that memory hardly grows with their number."""
    from nbart.audit.ledger_forms import lazy_document

    document = lazy_document(totals, by)
    transfers, checkpoint = document.pop("transfers"), document.pop("checkpoint")
    click.echo(json.dumps(document)[:-1] + ', "transfers": [', nl=False)
    for k, each in enumerate(transfers):
        click.echo(", " * bool(k) + json.dumps(each), nl=False)
    click.echo(f'], "checkpoint": {json.dumps(checkpoint)}}}')
