"""`nbart prune`"""

from pathlib import Path

import click

from nbart.cli.audit import cores
from nbart.cli.common import PATH, Exit, json_option, print_json, say


@click.command()
@click.argument("home", metavar="HOME|CLUSTER", type=PATH)
@click.option(
    "--paid",
    type=PATH,
    required=True,
    metavar="LEDGER.json",
    help="The ledger that you paid by, as `nbart ledger --json` printed it.",
)
@click.option(
    "--state",
    type=PATH,
    metavar="DIR",
    help="The folder of each node's state.  [default: state, beside the cluster file]",
)
@json_option
def prune(home: Path, paid: Path, state: Path | None, as_json: bool) -> Exit:
    """Remove the logs of the transfers that a ledger counted.

    Later ledgers and audits stay whole, and a worker's home keeps what proves its credit. It is
    safe beside a running driver or service, and can be run again if it is stopped.

    It exits with 1, and removes nothing, if the ledger is not true of this home. It also exits
    with 1 if it has left a transfer whose audit fails.

    \b
    Example:
      nbart prune pool --paid january.json
    """
    from nbart.audit import pruning
    from nbart.model.names import counted

    done = pruning.prune(home, paid, state, cores())
    left = done.in_use | done.faulty
    if as_json:
        print_json({"pruned": done.pruned, "left": left})
    else:
        for what, why in left.items():
            say(f"left {what}: {why}".replace("\n", "\\n"))
        say(f"{counted(done.pruned, 'transfer')} pruned")
    return Exit.FAILED if done.faulty else Exit.DONE
