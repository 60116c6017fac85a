"""What a pool's operator does to its home, with or without a running driver."""

import os
import secrets
import time
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from nbart.errors import UsageError
from nbart.grid.credit.sums import Sum, sums_of
from nbart.grid.home.home import (
    Home,
    WorkerRow,
    are_one_machine,
    has_named_domains,
    is_revoked,
    shown_domain,
)
from nbart.grid.pool.invitation import Invitation
from nbart.grid.steps import DRIVER
from nbart.model.endpoint import Endpoint
from nbart.model.names import listed
from nbart.model.terms import Member
from nbart.store import locks
from nbart.store.register_lines import REGISTER_FILE

MAX_OWNER_CHARS = 100


def open_pool(path: str | os.PathLike[str]) -> Home:
    home = Home.open(path)
    if home.get("address") is None:
        home.close()
        raise UsageError(
            f"{home.path} is the home of another kind of grid, and not a pool. Continue it with "
            "Grid(client, home=...), or make a pool in a new folder with `nbart pool init`."
        )
    return home


def init(path: Path, address: str, bind: str | None) -> Member:
    """Returns the pool's driver, as workers will know it. Of a pool, only `bind` can change."""
    endpoint = Endpoint.parse(address)
    if endpoint.wildcard or not endpoint.port:
        raise UsageError(
            f"nobody can dial {address}. Give the host and port at which workers reach the driver."
        )
    settings = {"address": str(endpoint)} | ({"bind": str(Endpoint.parse(bind))} if bind else {})
    known = Home.is_at(path)
    with closing(Home.open_or_make(path, **settings)) as home:
        if known and (home.get("address") != str(endpoint) or not bind):
            raise UsageError(
                f"{home.path} is already a {'pool' if home.get('address') else 'home'}. Name a new "
                "folder. To change where a pool listens, give its own address again, with --bind."
            )
        if known:
            home.set("bind", settings["bind"])
        return driver_of(home)


def driver_of(home: Home) -> Member:
    key = home.key()
    assert key
    return Member(DRIVER, home.get("address"), str(key.public))


def invite(path: Path, owner: str, valid_s: float) -> Invitation:
    """Only its public half stays in the home."""
    if not 0 < len(owner) <= MAX_OWNER_CHARS or not owner.isprintable() or owner != owner.strip():
        raise UsageError(
            f"{owner!r:.80} cannot name an owner. Use up to {MAX_OWNER_CHARS} printable "
            "characters, with no space at either end."
        )
    if owner == DRIVER or (owner[0] == "w" and owner[1:].isdigit()):
        raise UsageError(f"{owner} is the kind of name that nbart gives a node. Choose another.")
    with closing(open_pool(path)) as home, home.changing():
        if is_revoked(home.revoked(), owner, ""):
            raise UsageError(
                f"{owner} has been revoked. `nbart pool revoke --undo` lets an owner in again."
            )
        # One owner under two names would have two votes.
        for known in _owners(home) - {owner}:
            if known.casefold() == owner.casefold():
                raise UsageError(f"the pool knows this owner as {known}. Spell it that way.")
        expires = int(min(time.time() + valid_s, 2**40)) + 1
        invitation = Invitation(driver_of(home), expires, secrets.token_bytes(32))
        row = str(invitation.key.public), owner, expires
        home.query("INSERT INTO invitations VALUES (?, ?, ?, NULL)", *row)
    return invitation


def _owners(home: Home) -> set[str]:
    return {owner for (owner,) in home.query("SELECT DISTINCT owner FROM invitations")}


def revoke(path: Path, name: str, undo: bool = False) -> list[str]:
    """Returns the workers that this bears on."""
    with closing(Home.open(path)) as home, home.changing():
        workers = home.workers()
        targets = {domain: (domain, "") for domain in _owners(home)}
        for row in workers:
            targets[row.name] = targets[f"{row.domain}/{row.place}"] = row.domain, row.place
        targets |= {row.domain: (row.domain, "") for row in workers}
        if (target := targets.get(name)) is None:
            domains = sorted({domain for domain, _ in targets.values()})
            raise UsageError(
                f"{home.path} knows no owner, domain or worker called {name!r:.80}. "
                f"It has {listed(domains) or 'none yet'}; `nbart pool status` lists the workers."
            )
        if not undo:
            home.query("INSERT OR IGNORE INTO revoked VALUES (?, ?)", *target)
        elif target[1] and (target[0], "") in home.revoked():
            raise UsageError(f"all of {target[0]} has been revoked. Undo that.")
        else:
            home.query("DELETE FROM revoked WHERE domain = ? AND place = ?", *target)
        revoked = home.revoked() if undo else frozenset()
    return [
        row.name
        for row in workers
        if is_revoked(frozenset([target]), row.domain, row.place)
        and not is_revoked(revoked, row.domain, row.place)
    ]


@dataclass(frozen=True)
class WorkerReport:
    name: str
    domain: str  # on a pool, its owner
    state: str  # present, away or revoked
    slots: int
    last_seen: float | None
    agreements: int  # these four are its domain's
    offences: int
    distrusted_until: float | None
    benched_until: float | None  # the same, unless the grid could not spare the worker
    calls: int  # these two are its own, of all runs
    credit: float


@dataclass(frozen=True)
class OwnerReport:
    owner: str
    calls: int
    credit: float


@dataclass(frozen=True)
class OpenInvitation:
    owner: str
    expires: float


@dataclass(frozen=True)
class HomeReport:
    address: str | None  # of a pool
    key: str
    running: bool  # whether it has a driver
    workers: tuple[WorkerReport, ...]
    owners: tuple[OwnerReport, ...]
    invitations: tuple[OpenInvitation, ...]


def status(path: Path) -> HomeReport:
    now = time.time()
    with closing(Home.open(path)) as home:
        running, revoked, rows = locks.is_held(home.path), home.revoked(), home.workers()
        query = "SELECT voter, agreements, offences, benched_until FROM standings"
        standings = {voter: rest for voter, *rest in home.query(query)}
        unused = home.query("SELECT owner, expires FROM invitations WHERE worker IS NULL")
        driver = driver_of(home)
        sums = sums_of(home.state / DRIVER / REGISTER_FILE, home.path)
        one_machine = are_one_machine(has_named_domains(home), rows)
    by_owner: dict[str, Sum] = {}
    for row in rows:
        owner = shown_domain(row, one_machine)
        by_owner[owner] = by_owner.get(owner, Sum()).plus(sums.get(row.name, Sum()))
    owners = tuple(OwnerReport(name, it.calls, float(it.credit)) for name, it in by_owner.items())

    def report(row: WorkerRow) -> WorkerReport:
        # Where a grid has too few domains for a team, each place has a standing of its own.
        own = [standings.get(it, (0, 0, 0.0)) for it in (row.domain, f"{row.domain} {row.place}")]
        agreements, offences, until = zip(*own, strict=True)
        distrusted_until = max(until) if max(until) > now else None
        earned = sums.get(row.name, Sum())
        state = "present" if running and row.present else "away"
        return WorkerReport(
            row.name,
            shown_domain(row, one_machine),
            "revoked" if is_revoked(revoked, row.domain, row.place) else state,
            row.slots,
            row.last_seen,
            sum(agreements),
            sum(offences),
            distrusted_until,
            distrusted_until if row.benched else None,
            earned.calls,
            float(earned.credit),
        )

    invitations = tuple(
        OpenInvitation(owner, expires)
        for owner, expires in unused
        if expires > now and not is_revoked(revoked, owner, "")
    )
    workers = tuple(map(report, rows))
    return HomeReport(driver.endpoint, driver.key, running, workers, owners, invitations)
