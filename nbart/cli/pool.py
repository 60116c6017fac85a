"""`nbart pool`."""

import shlex
import time
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import click

from nbart.cli.common import PATH, json_option, note, print_json, say
from nbart.model.names import counted, listed

if TYPE_CHECKING:
    from nbart.grid.pool.operating import HomeReport, WorkerReport


@click.group()
def pool() -> None:
    """Run a grid on machines of other owners: invite them, and see how they stand.

    \b
    Example:
      nbart pool init pool --address lab.example.org:7400
    """


@pool.command()
@click.argument("path", metavar="POOL", type=PATH)
@click.option("--address", required=True, metavar="HOST:PORT", help="Where workers reach it.")
@click.option("--bind", metavar="HOST:PORT", help="Where it listens, behind a forwarded port.")
@json_option
def init(path: Path, address: str, bind: str | None, as_json: bool) -> None:
    """Make a pool in the folder POOL. A program then runs on it with Grid(POOL).

    \b
    Example:
      nbart pool init pool --address lab.example.org:7400
    """
    from nbart.grid.pool import operating

    driver = operating.init(path, address, bind)
    if as_json:
        return print_json({"address": driver.endpoint, "key": driver.key})
    say(f"{path} is a pool at {driver.endpoint}")
    note(f"Invite each machine with: nbart pool invite {shlex.quote(str(path))} OWNER")


@pool.command()
@click.argument("path", metavar="POOL", type=PATH)
@click.argument("owner")
@click.option(
    "--days",
    type=click.FloatRange(0, 3650, min_open=True),
    default=7,
    show_default=True,
    help="How long it can be used.",
)
@json_option
def invite(path: Path, owner: str, days: float, as_json: bool) -> None:
    """Print an invitation for one machine of OWNER.

    All the machines of one owner have one vote, so give each owner one name. Send the invitation
    privately: whoever uses it first gets the place.

    \b
    Example:
      nbart pool invite pool north-lab
    """
    from nbart.grid.pool import operating

    invitation = operating.invite(path, owner, days * 24 * 3600)
    if as_json:
        text, expires = invitation.reveal(), invitation.expires
        return print_json({"invitation": text, "owner": owner, "expires": expires})
    say(invitation.reveal())
    note(
        f"It is good for one machine of {owner}, until {_when(invitation.expires)}. "
        "There, run: nbart work INVITATION --home DIR"
    )


@pool.command()
@click.argument("path", metavar="HOME", type=PATH)
@click.argument("name")
@click.option("--undo", is_flag=True, help="Let it in again.")
@json_option
def revoke(path: Path, name: str, undo: bool, as_json: bool) -> None:
    """Shut out an owner, a domain or a worker, also from a running driver.

    What it has earned, and its standing, stay on record.

    \b
    Example:
      nbart pool revoke pool w3
    """
    from nbart.grid.pool import operating

    workers = operating.revoke(path, name, undo)
    if as_json:
        return print_json({"name": name, "revoked": not undo, "workers": workers})
    others = f", with {listed(workers)}" if workers and workers != [name] else ""
    say(f"{name} is {'let in again' if undo else 'shut out'}{others}")
    if undo and workers:
        note("A worker that stopped when it was revoked must be started again by its owner.")


@pool.command()
@click.argument("path", metavar="HOME", type=PATH)
@json_option
def status(path: Path, as_json: bool) -> None:
    """Show who is there or was last seen, and how each stands.

    \b
    Example:
      nbart pool status pool
    """
    from nbart.grid.pool import operating

    report = operating.status(path)
    if as_json:
        print_json(asdict(report))
    else:
        say("\n".join(_lines(report)))


@pool.command()
@click.argument("path", metavar="HOME", type=PATH)
@json_option
def disputes(path: Path, as_json: bool) -> None:
    """Show the latest calls whose results differed: when, on which machine, and where.

    \b
    Example:
      nbart pool disputes pool
    """
    from nbart.grid.home import disputes
    from nbart.grid.home.home import Home

    with closing(Home.open(path)) as home:
        found = disputes.load(home)
    if as_json:
        return print_json({"disputes": [asdict(it) for it in found]})
    for it in found:
        places = dict.fromkeys(zip(it.domains, it.machines, strict=True))
        where = listed(f"{domain} on {machine}" for domain, machine in places)
        who = f"{listed(it.outvoted)} was outvoted" if it.outvoted else "no result was agreed"
        say(f"{_when(it.time)}  {it.function}({it.arguments}): {who} ({where})")
        say(f"  {it.difference}")
    if not found:
        say("no dispute is on record")


def _lines(report: "HomeReport") -> list[str]:
    what, who = (f"a pool at {report.address}", "owner") if report.address else ("a home", "domain")
    rows = [["name", who, "state", "slots", "last seen", "agreements", "offences", "standing"]]
    for it in report.workers:
        seen = "now" if it.state == "present" else _when(it.last_seen) or "never"
        counts = it.slots, seen, it.agreements, it.offences, _standing(it)
        rows.append([it.name, it.domain, it.state, *map(str, counts)])
    earned = [[it.owner, str(it.calls), f"{it.credit:.15g}"] for it in report.owners]
    table = [*_table(rows), "", *_table([[who, "calls", "credit"], *earned])]
    lines = [f"{what}, {'whose driver is running' if report.running else 'with no driver now'}"]
    why = ": machines join only while a driver runs" * (not report.running)
    lines += table if report.workers else [f"no worker has joined yet{why}"]
    if report.invitations:
        owners = listed(dict.fromkeys(it.owner for it in report.invitations))
        lines.append(f"{counted(len(report.invitations), 'unused invitation')}, for {owners}")
    return lines


def _table(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _standing(worker: "WorkerReport") -> str:
    if worker.benched_until:
        return f"benched until {_when(worker.benched_until)}"
    return f"distrusted until {_when(worker.distrusted_until)}" if worker.distrusted_until else ""


def _when(seconds: float | None) -> str:
    return time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(seconds)) if seconds else ""
