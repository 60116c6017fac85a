"""`nbart ledger`"""

import json
from pathlib import Path
from typing import TYPE_CHECKING

import click

from nbart.cli.audit import check_output, cores, observer_option, paths_argument, write_output
from nbart.cli.common import PATH, Exit, cluster_argument, json_option, note, say

if TYPE_CHECKING:
    from nbart.audit import Ledger


@click.command()
@cluster_argument
@paths_argument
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
    since: str | None,
    until: str | None,
    after: Path | None,
    transfers: bool,
    csv: Path | None,
    transfers_csv: Path | None,
    observers: tuple[str, ...],
    as_json: bool,
) -> Exit:
    """Total each node's rewards over many transfers.

    A transfer counts once, and only if its observer's log is complete. It exits with 0 if all
    count, 3 if such a log is open or was not given, and 1 on a fault in the observer's files.

    \b
    Examples:
      nbart ledger run/cluster.toml run/state --until 2026-01 --json > january.json
      nbart ledger run/cluster.toml run/state --after january.json --csv rewards.csv
    """
    from nbart import audit as library
    from nbart.audit.ledger_forms import transfers_table

    inputs = [cluster_path, *paths, *filter(None, [after])]
    check_output(csv, *inputs)
    check_output(transfers_csv, *inputs, *filter(None, [csv]))
    totals = library.ledger(
        cluster_path,
        paths,
        observers=observers,
        processes=cores(),
        since=since,
        until=until,
        after=after,
    )
    if as_json:
        _print_json(totals)
        for finding in totals.findings:  # standard output is on its way to a file
            note(f"! {finding}".replace("\n", "\\n"))
    else:
        if transfers and totals.transfers:
            say("\n".join([*transfers_table(totals), ""]))
        say(str(totals))
    if csv:
        write_output(csv, totals.csv())
    if transfers_csv:
        write_output(transfers_csv, totals.transfers_csv())
    return {"complete": Exit.DONE, "open": Exit.NOT_FINISHED}.get(totals.log, Exit.FAILED)


def _print_json(totals: "Ledger") -> None:
    """A transfer at a time, so that memory hardly grows with their number."""
    from nbart.audit.ledger_forms import lazy_document

    document = lazy_document(totals)
    transfers, checkpoint = document.pop("transfers"), document.pop("checkpoint")
    click.echo(json.dumps(document)[:-1] + ', "transfers": [', nl=False)
    for k, each in enumerate(transfers):
        click.echo(", " * bool(k) + json.dumps(each), nl=False)
    click.echo(f'], "checkpoint": {json.dumps(checkpoint)}}}')
