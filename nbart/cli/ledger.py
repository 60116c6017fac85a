"""`nbart ledger`"""

from pathlib import Path

import click

from nbart.cli.audit import check_output, cores, observer_option, paths_argument, write_output
from nbart.cli.common import PATH, Exit, cluster_argument, json_option, print_json, say


@click.command()
@cluster_argument
@paths_argument
@click.option("--csv", type=PATH, metavar="FILE", help="Write the rows as CSV too.")
@observer_option
@json_option
def ledger(
    cluster_path: Path,
    paths: tuple[Path, ...],
    csv: Path | None,
    observers: tuple[str, ...],
    as_json: bool,
) -> Exit:
    """Total each node's rewards over many transfers.

    A transfer counts once, and only if its observer's log is complete. It exits with 0 if all
    count, 3 if such a log is open or missing, and 1 if one is truncated or tampered.

    \b
    Example:
      nbart ledger run/cluster.toml run/state --csv rewards.csv
    """
    from nbart import audit as library

    check_output(csv, cluster_path, *paths)
    totals = library.ledger(cluster_path, paths, observers=observers, processes=cores())
    if as_json:
        print_json(totals.document())
    else:
        say(str(totals))
    if csv:
        write_output(csv, totals.csv())
    return {"complete": Exit.DONE, "open": Exit.NOT_FINISHED}.get(totals.log, Exit.FAILED)
