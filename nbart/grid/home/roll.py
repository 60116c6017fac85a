"""The running driver's view of its home: who has which name and key, and how each domain stands."""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from nbart.cluster import cluster_text
from nbart.crypto.keys import PublicKey
from nbart.errors import Error, UsageError
from nbart.grid.engine.effects import Standing, StandingChanged
from nbart.grid.engine.events import WorkerJoined
from nbart.grid.engine.snapshots import Snapshot
from nbart.grid.exchange import folders
from nbart.grid.home import disputes
from nbart.grid.home.home import (
    NAMED_DOMAINS,
    Home,
    WorkerRow,
    are_one_machine,
    has_named_domains,
    is_revoked,
    shown_domain,
)
from nbart.grid.steps import DRIVER
from nbart.model.terms import Member
from nbart.store import files, locks
from nbart.store.register_lines import REGISTER_FILE

SAVE_EVERY_S = 10.0  # for what can be lost without harm: agreements, and when a worker was seen

_log = logging.getLogger("nbart")


class Roll:
    """It holds the home against other drivers. After the start, it belongs to the engine's loop."""

    def __init__(self, home: Home, named_domains: bool) -> None:
        self.home, self._lock = home, _lock(home) if home.lasting else None
        try:
            with home.changing():
                home.set("runs", run := (home.get("runs") or 0) + 1)
                home.query("UPDATE workers SET present = 0")
                if named_domains:
                    home.set(NAMED_DOMAINS, 1)
            self.workers = {row.name: row for row in home.workers()}
            self._named = has_named_domains(home)
            self._one_machine = are_one_machine(self._named, self.workers.values())
            self.edition, self._revoked = home.edition(), home.revoked()
            self._standings = {row[0]: row[1:] for row in home.query("SELECT * FROM standings")}
            self.trusts = home.trusts()
        except BaseException:
            self._unlock()
            raise
        self.prefix = f"run{run}-" if home.lasting else ""  # no transfer's name is used twice
        self._next = max((int(name[1:]) + 1 for name in self.workers), default=0)
        self._keys: set[bytes] = set()
        for row in self.workers.values():
            self.claim_key(row.key)
        self._driver: Member | None = None
        self._unsaved_workers: set[str] = set()
        self._unsaved_voters: set[str] = set()
        self._unsaved_catches: set[str] = set()
        self._unsaved_disputes: deque[disputes.Dispute] = deque(maxlen=disputes.MAX_DISPUTES)
        self._new_names = self._urgent = self._warned = False
        self._saved_at = time.monotonic()

    def begin(self, driver: Member) -> None:
        self._driver = driver
        self.claim_key(driver.key)
        if self.home.lasting:  # a new folder for logs stays new until a worker has joined
            self._write_cluster_file()

    # Names and keys.

    def new_name(self) -> str:
        self._next += 1
        return f"w{self._next - 1}"

    def claim_key(self, key: str) -> bool:
        """Whether it is new. With half of another's key, a node could take its connection."""
        public = PublicKey.parse(key)
        halves = {public.verify_key, public.curve_key}
        new = not halves & self._keys
        self._keys |= halves if new else set()
        return new

    def release_key(self, key: str) -> None:
        public = PublicKey.parse(key)
        self._keys -= {public.verify_key, public.curve_key}

    def add(self, row: WorkerRow) -> None:
        is_new, self.workers[row.name] = row.name not in self.workers, row
        if is_new and (self._one_machine or len(self.workers) == 1):
            self._one_machine = are_one_machine(self._named, self.workers.values())
        self._new_names |= is_new
        self._unsaved_workers.add(row.name)
        self._urgent = True

    def domain_of(self, name: str) -> str:
        """As users see it, and so the worker's owner in a ledger."""
        return shown_domain(self.workers[name], self._one_machine)

    def domain_of_voter(self, voter: str) -> str:
        """Safe to call from any thread."""
        rows = (it for it in self.workers.copy().values() if f"{it.domain} {it.place}" == voter)
        return next((self.domain_of(row.name) for row in rows), voter)

    def joined(self, member: Member, joining: WorkerJoined) -> None:
        where = joining.domain, joining.place, member.key, member.endpoint
        self.add(WorkerRow(member.name, *where, joining.slots, time.time(), True))

    def seen(self, name: str, present: bool) -> None:
        if (row := self.workers[name]).present or present:
            self.add(row._replace(present=present, last_seen=time.time()))

    def is_revoked(self, domain: str, place: str) -> bool:
        return is_revoked(self._revoked, domain, place)

    def is_voter_revoked(self, voter: str) -> bool:
        """A voter is a domain, or a domain and a place in it. Safe to call from any thread."""
        return any(
            voter == f"{domain} {place}" if place else f"{voter} ".startswith(f"{domain} ")
            for domain, place in self._revoked
        )

    # Standings.

    def standings(self) -> dict[str, Standing]:
        now = time.time()
        return {
            voter: Standing(agreements, offences, max(0.0, until - now), streak)
            for voter, (agreements, offences, until, streak) in self._standings.items()
        }

    def note_standing(self, change: StandingChanged) -> None:
        voter, standing = change.voter, change.standing
        _, offences, _, streak = self._standings.get(voter, (0, 0, 0.0, 0))
        self._urgent |= standing.offences != offences or standing.streak < streak
        until = time.time() + standing.benched_s if standing.benched_s else 0.0
        self._standings[voter] = standing.agreements, standing.offences, until, standing.streak
        self._unsaved_voters.add(voter)

    def note_caught(self, voter: str) -> None:
        self.trusts.catch(voter)
        self._unsaved_catches.add(voter)
        self._urgent = True

    def note_dispute(self, dispute: disputes.Dispute) -> None:
        if self.home.lasting:
            self._unsaved_disputes.append(dispute)
            self._urgent = True

    def note_benched(self, snapshot: Callable[[], Snapshot]) -> None:
        """Whether an offender is benched changes as other workers come and go."""
        if any(standing.benched_s for standing in self.standings().values()):
            for worker in snapshot().workers:
                row, benched = self.workers.get(worker.name), worker.state == "benched"
                if row and worker.alive and row.benched != benched:
                    self.add(row._replace(benched=benched))

    # The disk.

    def save_names(self) -> None:
        """A log that names a worker cannot be audited without its key."""
        if self._new_names:
            self._new_names = False
            self._save(cluster_file=True)

    def restore(self) -> None:
        """Temporary logs may be swept away. Those that follow can still be audited."""
        if not self.home.lasting and self.workers and not self.home.cluster_file.exists():
            with self._warning():
                folders.restore(self.home.path)
                self._write_cluster_file()

    def look(self) -> list[str]:
        """Save what is due, and return the workers that have been revoked since the last look."""
        self.restore()
        if self._warned or self._urgent or time.monotonic() > self._saved_at + SAVE_EVERY_S:
            self._save(cluster_file=self._warned)
        with self._warning():
            if self.home.lasting and (edition := self.home.edition()) != self.edition:
                self._revoked, self.edition = self.home.revoked(), edition
                rows = self.workers.values()
                return [row.name for row in rows if self.is_revoked(row.domain, row.place)]
        return []

    def _save(self, cluster_file: bool) -> None:
        home, now = self.home, time.time()
        self._urgent, self._saved_at = False, time.monotonic()
        with self._warning():
            with home.changing():
                for name in self._unsaved_workers:
                    home.put_worker(self.workers[name])
                home.query("UPDATE workers SET last_seen = ? WHERE present", now)
                for voter in self._unsaved_voters:
                    row = voter, *self._standings[voter]
                    home.query("INSERT OR REPLACE INTO standings VALUES (?, ?, ?, ?, ?)", *row)
                for voter in self._unsaved_catches:
                    caught_at = self.trusts.of(voter).caught_at
                    home.query("INSERT OR REPLACE INTO caught VALUES (?, ?)", voter, caught_at)
                if self._unsaved_disputes:
                    disputes.save(home, self._unsaved_disputes)
            self._unsaved_workers, self._unsaved_voters, self._unsaved_catches = set(), set(), set()
            self._unsaved_disputes.clear()
            if cluster_file:
                self._write_cluster_file()
            self._warned = False

    def _write_cluster_file(self) -> None:
        assert self._driver
        # A port may be used again, and workers behind different NATs may have one address.
        members, endpoints = [], {self._driver.endpoint}
        for row in self.workers.values():
            taken = row.endpoint in endpoints or self.home.lasting
            members.append(Member(row.name, None if taken else row.endpoint, row.key))
            endpoints.add(row.endpoint)
        owners = {name: self.domain_of(name) for name in self.workers}
        text = cluster_text([*members, self._driver], {"observer": DRIVER}, owners)
        with files.failing_as("write", register := self.home.state / DRIVER / REGISTER_FILE):
            register.parent.mkdir(parents=True, exist_ok=True)
            register.open("ab").close()  # with it, a grid that has had no work has an empty ledger
        with files.failing_as("write", self.home.cluster_file):
            files.replace(self.home.cluster_file, text)
            files.sync_folder(self.home.path)

    @contextmanager
    def _warning(self) -> Iterator[None]:
        """A full disk must not stop the calls. It is tried again every second."""
        try:
            yield
        except Error as error:
            if not self._warned:
                _log.warning("the logs cannot be audited until this is mended: %s", error)
            self._warned = True

    def close(self) -> None:
        try:
            if self._driver:
                for name in self.workers:
                    self.seen(name, present=False)
                self._save(cluster_file=self._new_names or self._warned)
        finally:
            self._unlock()

    def _unlock(self) -> None:
        self.home.close()
        if self._lock:
            self._lock.release()


def _lock(home: Home) -> locks.Lock:
    try:
        return locks.Lock(home.path)
    except locks.Held as held:
        advice = f"If it has stopped on its host, delete {held.claim}." if held.claim else ""
        raise UsageError(
            f"another program is the driver of {home.path}, and a home has one at a time. "
            + (advice or "Wait for it to end, or stop it.")
        ) from None
    except OSError as error:
        raise UsageError(f"cannot lock {home.path}: {files.cause(error)}.") from None
