"""The workers, indexed so that choosing one costs the same however many there are."""

from collections import Counter, OrderedDict, defaultdict
from collections.abc import Callable, Collection, Iterator

from nbart.grid.engine.core.records import Worker
from nbart.grid.steps import DRIVER


class Ring:
    """Workers by domain, taken in turn."""

    def __init__(self) -> None:
        self.domains: OrderedDict[str, OrderedDict[str, Worker]] = OrderedDict()
        self._members: set[Worker] = set()

    def __len__(self) -> int:
        return len(self._members)

    def __iter__(self) -> Iterator[Worker]:
        return (worker for workers in self.domains.values() for worker in workers.values())

    def __contains__(self, worker: Worker) -> bool:
        return worker in self._members

    def voters(self, apart: bool) -> int:
        return len(self.domains if apart else self._members)

    def put(self, worker: Worker, belongs: bool) -> None:
        if belongs == (worker in self._members):
            return
        if belongs:
            self._members.add(worker)
            self.domains.setdefault(worker.domain, OrderedDict())[worker.name] = worker
            return
        self._members.remove(worker)
        if len(self.domains[worker.domain]) > 1:
            del self.domains[worker.domain][worker.name]
        else:
            del self.domains[worker.domain]

    def turn(self, worker: Worker) -> None:
        """Send it, and its domain, to the back."""
        if worker in self._members:
            self.domains[worker.domain].move_to_end(worker.name)
            self.domains.move_to_end(worker.domain)

    def choose(
        self, taken: Collection[Worker], share: bool, fits: Callable[[Worker], bool]
    ) -> Worker | None:
        """The next from a domain that is not taken, or with `share`, from the least taken."""
        used = [worker.domain for worker in taken]
        for domain, workers in self.domains.items():
            if domain not in used and (found := next(filter(fits, workers.values()), None)):
                return found
        places = {worker.place for worker in taken}
        for domain in sorted(dict.fromkeys(used), key=used.count) if share else ():
            for worker in self.domains.get(domain, {}).values():
                if worker.place not in places and fits(worker):
                    return worker
        return None


class Workers:
    def __init__(self, team_size: int, always_apart: bool) -> None:
        self._team_size, self._always_apart = team_size, always_apart
        self.by_name: dict[str, Worker] = {}  # all that have ever joined
        self.living = Ring()
        # By kind, and under None for all kinds. The usable answer, and are not benched.
        self.usable: defaultdict[str | None, Ring] = defaultdict(Ring)
        self.free: defaultdict[str | None, Ring] = defaultdict(Ring)
        self.kinds: Counter[str] = Counter()  # of the living
        self.benched: dict[str, None] = {}  # voters
        self.stuck: set[Worker] = set()
        self._last_of_domain: dict[str, Worker] = {}
        self._last_of_place: dict[str, Worker] = {}
        self._living_of: defaultdict[str, dict[str, Worker]] = defaultdict(dict)  # by voter

    def add(self, worker: Worker) -> None:
        self.by_name[worker.name] = worker
        self._last_of_domain[worker.domain] = self._last_of_place[worker.place] = worker
        self.kinds[worker.kind] += 1
        for voter in (worker.domain, worker.place):
            self._living_of[voter][worker.name] = worker
        self.living.put(worker, True)
        self.refresh(worker)

    def remove(self, worker: Worker) -> None:
        worker.alive = False
        for voter in (worker.domain, worker.place):
            del self._living_of[voter][worker.name]
        self.living.put(worker, False)
        self.refresh(worker)
        self.kinds[worker.kind] -= 1
        if not self.kinds[worker.kind]:  # or a worker could come back as ever more kinds
            del self.kinds[worker.kind], self.usable[worker.kind], self.free[worker.kind]

    def refresh(self, worker: Worker) -> None:
        """Call this after any change to a worker's load or health."""
        if worker.name == DRIVER:
            return
        usable = worker.responsive
        if not usable and worker.alive and worker.stuck:
            self.stuck.add(worker)
        elif self.stuck:
            self.stuck.discard(worker)
        usable = usable and not (self.benched and self.is_benched(worker))
        free = usable and worker.load < worker.slots
        for kind in (None, worker.kind):
            self.usable[kind].put(worker, usable)
            self.free[kind].put(worker, free)

    def turn(self, worker: Worker, ran: bool = True) -> None:
        """One that only stands by, or holds a copy, keeps its place in the queue for work."""
        for kind in (None, worker.kind):
            self.usable[kind].turn(worker)
            if ran:
                self.free[kind].turn(worker)

    def apart(self, team_size: int) -> bool:
        """Domains that have died still count, or killing them would give a liar more votes."""
        return self._always_apart or len(self._last_of_domain) >= team_size

    def voter(self, worker: Worker) -> str:
        """Who answers for what the worker does: its domain, or its place where those are few."""
        return worker.domain if self.apart(self._team_size) else worker.place

    def seen(self, apart: bool) -> Collection[Worker]:
        """The latest worker of each voter that the grid has ever had."""
        return (self._last_of_domain if apart else self._last_of_place).values()

    def of(self, voter: str) -> Collection[Worker]:
        return self._living_of[voter].values() if voter in self._living_of else ()

    def has_living(self, voter: str) -> bool:
        return bool(self._living_of.get(voter))

    def stuck_voters(self, apart: bool) -> set[str]:
        voters = {worker.domain if apart else worker.place for worker in self.stuck}
        return {voter for voter in voters if self.stuck.issuperset(self.of(voter))}

    def is_benched(self, worker: Worker) -> bool:
        return worker.domain in self.benched or worker.place in self.benched

    def bench(self, voter: str) -> bool:
        """Unless the grid needs it, as a function that is not deterministic outvotes anyone."""
        if voter not in self.benched:
            largest = self._largest_kind()
            self.benched[voter] = None
            self._refresh_all(voter)
            if self._too_many_benched() or self._largest_kind() < self._team_size <= largest:
                self.lift(voter)
        return voter in self.benched

    def lift(self, voter: str) -> None:
        self.benched.pop(voter, None)
        self._refresh_all(voter)

    def rebalance(self) -> None:
        """Others have left, so some who were benched may be needed again."""
        while self.benched and self._too_many_benched():
            self.lift(next(iter(self.benched)))

    def _too_many_benched(self) -> bool:
        apart = self.apart(self._team_size)
        too_few = self.usable[None].voters(apart) < self._team_size
        return too_few or 2 * len(self.benched) > self.living.voters(apart)

    def _largest_kind(self) -> int:
        apart = self.apart(self._team_size)
        return max((self.usable[kind].voters(apart) for kind in self.kinds), default=0)

    def _refresh_all(self, voter: str) -> None:
        for worker in self.of(voter):
            self.refresh(worker)
