"""`nbart status`."""

import itertools
import os
import shlex
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from nbart.cli.common import cluster_argument, json_option, print_json, say
from nbart.cli.roles import state_option
from nbart.errors import Error, NotFinished, UsageError

if TYPE_CHECKING:
    from nbart import Cluster, Progress
    from nbart.model.control import Overview, RoleName, RoleState
    from nbart.model.names import Party
    from nbart.store.folder import StateFolder


class _Row(NamedTuple):
    role: dict[str, Any]
    progress: "Progress"
    kept: list[str]  # what it keeps on the disk, which is no fault

    def document(self) -> dict[str, Any]:
        """In JSON, programs find what is kept among the warnings."""
        warnings = (*self.progress.warnings, *self.kept)
        return {**self.role, **asdict(self.progress), "warnings": warnings}


@click.command()
@cluster_argument
@click.option("--transfer", metavar="NAME", help="Show only this transfer.")
@click.option("--all", "everything", is_flag=True, help="Show a served node's whole past too.")
@state_option
@json_option
def status(
    cluster_path: Path, transfer: str | None, everything: bool, state: Path | None, as_json: bool
) -> None:
    """Show each local transfer, and whom it waits for.

    For a served node with a long past, it shows all that is open and what ended last.

    \b
    Example:
      nbart status cluster.toml
    """
    from nbart import Cluster
    from nbart.model.names import transfer_name
    from nbart.store.folder import StateFolder

    if os.path.isdir(cluster_path):
        _refuse_home(cluster_path)
    cluster = Cluster.load(cluster_path)
    if state and not state.is_dir():
        raise UsageError(f"there is no state folder {state}.")
    state = state or cluster_path.parent / "state"
    services, rows = [], list[_Row]()
    for node in cluster.members:
        folder = StateFolder(state, node)
        overview, service = _ask_service(state, node)
        bounded = bool(service) and not everything
        transfers = _transfers(folder, bounded) if transfer is None else [transfer_name(transfer)]
        held = {role.name: role for role in overview.roles} if overview else {}
        held = held if service else _accepted(state, node)
        rows += _survey(cluster, folder, transfers or [], held, transfer)
        if service:
            services.append({"node": node, **service, "whole_past": transfers is not None})
    rows.sort(key=lambda row: row.role["transfer"])
    if as_json:
        print_json({"transfers": [row.document() for row in rows], "services": services})
    else:
        _print(services, rows, state)


def _refuse_home(path: Path) -> None:
    from nbart.grid.home.home import Home

    if Home.is_at(path):
        raise UsageError(
            f"{path} is a grid's home. Run: nbart pool status {shlex.quote(str(path))}"
        )


def _print(services: list[dict[str, Any]], rows: list[_Row], state: Path) -> None:
    from nbart.cli.display import describe

    for service in services:
        more = "" if service["whole_past"] else " (--all shows its older transfers)"
        say(f"{service['node']} is served at {service['endpoint']}{more}")
        for warning in service["warnings"]:
            say(f"    warning: {warning}")
    if not rows:
        say(f"No transfers in {state}.")
    for row, progress, kept in rows:
        stopped = "" if row["running"] or row["closed"] else " (not running)"
        say(f"{row['transfer']}  {row['role']} {row['node']}{stopped}: {describe(progress)}")
        for warning in progress.warnings:
            say(f"    warning: {warning}")
        for line in kept:
            say(f"    {line}")


def _ask_service(state: Path, node: str) -> "tuple[Overview | None, dict[str, Any]]":
    from nbart.model.control import GetOverview
    from nbart.service import address

    folder = address.service_folder(state, node)
    if not (endpoint := address.find(folder)):
        return None, {}
    from nbart.service.channel import Channel

    try:
        with closing(Channel(folder)) as channel:
            overview = channel.ask(GetOverview()).result()
    except Error as error:
        return None, {"endpoint": endpoint, "pid": None, "warnings": [str(error)]}
    return overview, {"endpoint": endpoint, "pid": overview.pid, "warnings": overview.warnings}


def _accepted(state: Path, node: str) -> "dict[RoleName, RoleState]":
    """The roles that wait for a service that is not running."""
    from nbart.model.control import RoleState
    from nbart.service.folder import ServiceFolder

    why = NotFinished(f"its service has accepted it, and goes on once {node} is served again")
    with suppress(OSError):  # only the service's own user may look
        return {
            name: RoleState(name, error=why) for name in ServiceFolder(state, node).open_roles()
        }
    return {}


def _transfers(folder: "StateFolder", bounded: bool) -> list[str] | None:
    """None if they are too many for a glance."""
    from nbart.service.folder import LATEST_ROLES

    with suppress(OSError), os.scandir(folder.path) as entries:
        names = (entry.name for entry in entries if not entry.name.startswith("."))
        found = list(itertools.islice(names, LATEST_ROLES + 1 if bounded else None))
        return None if bounded and len(found) > LATEST_ROLES else found
    return []


def _survey(
    cluster: "Cluster",
    folder: "StateFolder",
    transfers: list[str],
    held: "dict[RoleName, RoleState]",
    only: str | None,
) -> Iterator[_Row]:
    """The roles that have a log in these transfers, and those that the service holds."""
    from nbart.model.control import RoleName
    from nbart.model.names import Party, Role

    node, running = folder.path.name, folder.load_progress()
    possible = (RoleName(transfer, role) for role in Role for transfer in transfers)
    logged = [name for name in possible if os.path.exists(folder.log(*name))]
    for name in dict.fromkeys([*logged, *(name for name in held if only in (None, name.transfer))]):
        transfer, role = name
        served = held.get(name)
        # The log knows whole blocks only. A running node also says how far the others are.
        live = served.progress if served else running.get(f"{transfer}/{role}")
        if not (served and live):
            progress = _replayed(cluster, folder.log(*name), Party(role, node))
            live = None if progress.state == "closed" and not _is_late(live) else live
        progress = live or progress
        closed = progress.state == "closed"
        if closed and served and not served.certificate:
            served = None  # it was finished later, without the service
        if served and (error := served.error or served.end_error):
            # A detached role has nobody else to tell.
            progress = replace(progress, warnings=(*progress.warnings, str(error)))
        where = {"transfer": transfer, "node": node, "role": str(role)}
        row = {**where, "closed": closed, "running": bool(live) and not closed}
        yield _Row(row, progress, _kept(folder, name))


def _is_late(live: "Progress | None") -> bool:
    """A late consumer runs on after its log has ended."""
    return live is not None and live.state == "late"


def _kept(folder: "StateFolder", name: "RoleName") -> list[str]:
    from nbart.service.folder import ServiceFolder
    from nbart.store.kept import KeptFolder

    found = []
    with suppress(Error):
        block = KeptFolder(folder.path).note(name.transfer) if name.role == "producer" else None
        if block and block.left_s > 0:
            found.append(f"{block}{'' if folder.locked() else ', once its node is served again'}")
    if name.role == "consumer":
        if draft := folder.draft(name.transfer):
            found.append(f"what has arrived is in {draft}")
        kept = ServiceFolder(folder.path.parent, folder.path.name).kept_value(name.transfer)
        if os.path.exists(kept):
            found.append(f"the value is kept in {kept} until a client releases it")
    return found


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
        roster = cluster._roster(entries[0].transfer, entries[0].record.terms)
        recovery = Recovery(keyless_machine(roster, party))
        for entry in entries:
            recovery.feed(entry)
    except FileNotFoundError:
        return Progress("opening")
    except (Error, OSError) as error:
        return Progress("unreadable", warnings=(f"{path}: {error}",))
    return recovery.machine.progress()
