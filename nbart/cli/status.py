"""`nbart status`."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from nbart.cli.common import cluster_argument, json_option, print_json, say
from nbart.cli.roles import state_option
from nbart.errors import Error, UsageError

if TYPE_CHECKING:
    from nbart import Cluster, Progress
    from nbart.model.names import Party


@click.command()
@cluster_argument
@state_option
@json_option
def status(cluster_path: Path, state: Path | None, as_json: bool) -> None:
    """Show each local transfer, and whom it waits for.

    \b
    Example:
      nbart status cluster.toml
    """
    from nbart import Cluster
    from nbart.cli.display import describe

    cluster = Cluster.load(cluster_path)
    if state and not state.is_dir():
        raise UsageError(f"there is no state folder {state}.")
    state = state or cluster_path.parent / "state"
    rows = sorted(_survey(cluster, state), key=lambda row: row[0]["transfer"])
    if as_json:
        print_json({"transfers": [{**row, **asdict(progress)} for row, progress in rows]})
        return
    if not rows:
        say(f"No transfers in {state}.")
    for row, progress in rows:
        stopped = "" if row["running"] or row["closed"] else " (not running)"
        say(f"{row['transfer']}  {row['role']} {row['node']}{stopped}: {describe(progress)}")
        for warning in progress.warnings:
            say(f"    warning: {warning}")


def _survey(cluster: "Cluster", state: Path) -> "Iterator[tuple[dict[str, Any], Progress]]":
    from nbart.model.names import Party, Role
    from nbart.store.folder import StateFolder

    for node in cluster.members:
        folder = StateFolder(state, node)
        running = folder.load_progress()
        for role in Role:
            for path in folder.path.glob(f"*/{role}.jsonl"):
                transfer = path.parent.name
                progress = _replayed(cluster, path, Party(role, node))
                closed = progress.state == "closed"
                # The log knows whole blocks only. A running node also says how far the others are.
                live = None if closed else running.get(f"{transfer}/{role}")
                where = {"transfer": transfer, "node": node, "role": str(role)}
                yield {**where, "closed": closed, "running": bool(live)}, live or progress


def _replayed(cluster: "Cluster", path: Path, party: "Party") -> "Progress":
    from nbart import Progress
    from nbart.model.records import Opened
    from nbart.protocol.replay import keyless_machine
    from nbart.store.log import LineSplitter, read_entries
    from nbart.store.recovery import Recovery

    try:
        with path.open("rb") as file:
            entries = list(read_entries(LineSplitter(file)))
        if not entries or not isinstance(entries[0].record, Opened):
            return Progress("opening")
        roster = entries[0].record.terms.fill(entries[0].transfer, cluster.members)
        recovery = Recovery(keyless_machine(roster, party))
        for entry in entries:
            recovery.feed(entry)
    except (Error, OSError) as error:
        return Progress("unreadable", warnings=(f"{path}: {error}",))
    return recovery.machine.progress()
