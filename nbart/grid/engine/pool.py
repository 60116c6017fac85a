"""The workers, indexed so that choosing one costs the same however many there are."""

from collections import Counter, OrderedDict, defaultdict
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass

from nbart.grid.engine.records import Worker
from nbart.grid.steps import DRIVER

BENCH_S = 60.0


class Ring:
    """Workers by domain, taken in turn."""

    def __init__(self) -> None:
        self.domains: OrderedDict[str, OrderedDict[str, Worker]] = OrderedDict()
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Worker]:
        return (worker for workers in self.domains.values() for worker in workers.values())

    def __contains__(self, worker: Worker) -> bool:
        return worker.name in self.domains.get(worker.domain, ())

    def voters(self, apart: bool) -> int:
        return len(self.domains) if apart else self._count

    def put(self, worker: Worker, belongs: bool) -> None:
        if belongs == (worker in self):
            return
        if belongs:
            self.domains.setdefault(worker.domain, OrderedDict())[worker.name] = worker
        elif len(self.domains[worker.domain]) > 1:
            del self.domains[worker.domain][worker.name]
        else:
            del self.domains[worker.domain]
        self._count += 1 if belongs else -1

    def turn(self, worker: Worker) -> None:
        """Send it, and its domain, to the back."""
        if worker in self:
            self.domains[worker.domain].move_to_end(worker.name)
            self.domains.move_to_end(worker.domain)

    def choose(
        self, taken: Collection[Worker], share: bool, fits: Callable[[Worker], bool]
    ) -> Worker | None:
        """The next from a domain that is not taken, or with `share`, from the least taken."""
        used = Counter(worker.domain for worker in taken)
        for domain, workers in self.domains.items():
            if domain not in used and (found := next(filter(fits, workers.values()), None)):
                return found
        seats = {worker.seat for worker in taken}
        for domain in sorted(used, key=used.__getitem__) if share else ():
            for worker in self.domains.get(domain, {}).values():
                if worker.seat not in seats and fits(worker):
                    return worker
        return None


@dataclass
class Record:
    """What is held against a domain, or against a seat where domains are too few."""

    offences: int = 0
    until: float = 0.0


class Pool:
    def __init__(self, team_size: int, always_apart: bool) -> None:
        self._team_size, self._always_apart = team_size, always_apart
        self.workers: dict[str, Worker] = {}  # all that have ever joined
        self.living = Ring()
        # By kind, and under None for all kinds. The usable answer, and are not benched.
        self.usable: defaultdict[str | None, Ring] = defaultdict(Ring)
        self.free: defaultdict[str | None, Ring] = defaultdict(Ring)
        self.kinds: dict[str, None] = {}
        self._last_of_domain: dict[str, Worker] = {}
        self._last_of_seat: dict[str, Worker] = {}
        self._groups: defaultdict[str, dict[str, Worker]] = defaultdict(dict)  # domains and seats
        self._records: defaultdict[str, Record] = defaultdict(Record)
        self.benched: dict[str, Record] = {}

    def add(self, worker: Worker) -> None:
        self.workers[worker.name] = worker
        self._last_of_domain[worker.domain] = self._last_of_seat[worker.seat] = worker
        self.kinds[worker.kind] = None
        for group in (worker.domain, worker.seat):
            self._groups[group][worker.name] = worker
        self.refresh(worker)

    def remove(self, worker: Worker) -> None:
        worker.alive = False
        for group in (worker.domain, worker.seat):
            self._groups[group].pop(worker.name, None)
        self.refresh(worker)

    def refresh(self, worker: Worker) -> None:
        """Call this after any change to a worker's load or health."""
        if worker.name == DRIVER:
            return
        usable = worker.responsive and not self.is_benched(worker)
        self.living.put(worker, worker.alive)
        for kind in (None, worker.kind):
            self.usable[kind].put(worker, usable)
            self.free[kind].put(worker, usable and worker.free)

    def turn(self, worker: Worker, ran: bool = True) -> None:
        """One that only stands by, or holds a copy, keeps its place in the queue for work."""
        for kind in (None, worker.kind):
            self.usable[kind].turn(worker)
            if ran:
                self.free[kind].turn(worker)

    def apart(self, team_size: int) -> bool:
        """Domains that have died still count, or killing them would give a liar more votes."""
        return self._always_apart or len(self._last_of_domain) >= team_size

    def seen(self, apart: bool) -> Collection[Worker]:
        """The latest worker of each voter that the grid has ever had."""
        return (self._last_of_domain if apart else self._last_of_seat).values()

    def has_living(self, voter: str) -> bool:
        return bool(self._groups.get(voter))

    def is_benched(self, worker: Worker) -> bool:
        return worker.domain in self.benched or worker.seat in self.benched

    def bench(self, voter: str, now: float) -> float:
        """For how many seconds. A function that is not deterministic outvotes the honest too, so
        it is 0 if the grid cannot spare the voter. Lies told before it was benched add nothing.
        """
        if voter in self.benched or not self.has_living(voter):
            return 0.0
        largest = self._largest_kind()
        record = self.benched[voter] = self._records[voter]
        self._refresh_group(voter)
        if self._overdrawn() or self._largest_kind() < self._team_size <= largest:
            self.lift(voter)
            return 0.0
        seconds = BENCH_S * 2.0 ** min(record.offences, 30)
        record.offences, record.until = record.offences + 1, now + seconds
        return seconds

    def lift(self, voter: str) -> None:
        del self.benched[voter]
        self._refresh_group(voter)

    def rebalance(self) -> None:
        """Others have left, so some who were benched may be needed again."""
        while self.benched and self._overdrawn():
            self.lift(next(iter(self.benched)))

    def _overdrawn(self) -> bool:
        apart = self.apart(self._team_size)
        too_few = self.usable[None].voters(apart) < self._team_size
        return too_few or 2 * len(self.benched) > self.living.voters(apart)

    def _largest_kind(self) -> int:
        apart = self.apart(self._team_size)
        return max(self.usable[kind].voters(apart) for kind in self.kinds)

    def _refresh_group(self, voter: str) -> None:
        for worker in self._groups[voter].values():
            self.refresh(worker)
