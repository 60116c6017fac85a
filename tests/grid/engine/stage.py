"""An engine that a test drives by hand. Whatever the test does not play is done honestly."""

from nbart.grid.engine import effects as fx
from nbart.grid.engine import events as ev
from nbart.grid.engine.core import invariants
from nbart.grid.engine.engine import Engine
from nbart.grid.engine.rules import Rules
from nbart.grid.steps import DRIVER

RIGHT = ev.Vote((ev.Fingerprint(1, b"right"),))
WRONG = ev.Vote((ev.Fingerprint(1, b"wrong"),))


class Stage:
    """Workers w0, w1 and so on, each in a domain of its own."""

    def __init__(self, workers, standings=None, **rules):
        self.engine, self.now, self.effects = Engine(Rules(**rules), standings), 0.0, []
        self.running = []  # pairs of a task and a worker
        self._votes = {}
        for number in range(workers):
            self.join(f"w{number}")

    def join(self, name, **options):
        return self.tell(ev.WorkerJoined(name, f"host of {name}", name, **options))

    def tell(self, *events):
        effects = []
        for event in events:
            if isinstance(event, ev.WorkerLeft):
                self.running = [pair for pair in self.running if pair[1] != event.name]
            effects += self.engine.handle(event, self.now)
            invariants.check(self.engine._state)
        self.running += [(it.task, it.worker) for it in effects if isinstance(it, fx.Start)]
        self.effects += effects
        return effects

    def wait(self, seconds):
        end, effects = self.now + seconds, []
        while self.engine.deadline <= end:
            self.now = max(self.now, self.engine.deadline)
            effects += self.tell(ev.Tick())
        self.now = end
        return effects

    def submit(self, name, consumers=(DRIVER,), **options):
        return self.tell(ev.Submitted(ev.Plan(name, (name,), consumers=consumers, **options)))

    def runners(self, task):
        return [worker for name, worker in self.running if name == task]

    def begin(self, task):
        return self.tell(*(ev.ReplicaBegan(task, worker) for worker in self.runners(task)))

    def vote(self, task, worker, vote=RIGHT):
        self.running.remove((task, worker))
        self._votes[task, worker] = vote
        return self.tell(ev.ReplicaBegan(task, worker), ev.ReplicaEnded(task, worker, vote))

    def compared(self, closeness, withheld=()):
        """Answer the last comparison that was asked for."""
        asked = self.all(fx.Compare)[-1]
        return self.tell(ev.Compared(asked.task, asked.one, asked.other, closeness, withheld))

    def decline(self, task, worker, why="it lacks numpy"):
        self.running.remove((task, worker))
        return self.tell(ev.ReplicaDeclined(task, worker, why))

    def run(self, task, liar=None, **options):
        """Submit it, and let each replica that is started vote."""
        self.wait(1)
        self.submit(task, **options)
        while runners := self.runners(task):
            self.vote(task, runners[0], WRONG if runners[0] == liar else RIGHT)
        self.deliver(task)

    def deliver(self, value):
        self.tell(ev.Arrived(value, DRIVER))
        self.certify(value)
        self.tell(ev.Released(value))

    def certify(self, value):
        """Close its transfer, with pay for those who have voted rightly."""
        *_, last = (it.shipment for it in self.all(fx.Observe) if it.shipment.value == value)
        unpaid = (name for name in last.producers if self._votes.get((value, name)) != RIGHT)
        return self.tell(ev.TransferEnded(value, True, tuple(unpaid)))

    def connect(self):
        for probe in self.all(fx.Probe):
            self.tell(ev.Probed(probe.node, probe.peer, True))

    def all(self, kind):
        return [effect for effect in self.effects if isinstance(effect, kind)]

    def states(self):
        return {worker.name: worker.state for worker in self.engine.snapshot().workers}

    def offences(self):
        return {
            it.voter: it.standing.offences
            for it in self.all(fx.StandingChanged)
            if it.standing.offences
        }
