"""The tasks that the backend runs on a worker. Any pickler can carry them, and none raises."""

from collections.abc import Mapping
from dataclasses import dataclass

from nbart import __version__
from nbart.grid import texts, values
from nbart.grid.engine.events import Failure, Fingerprint
from nbart.grid.exchange import versions
from nbart.grid.worker import traits
from nbart.grid.worker.context import Context, entered
from nbart.grid.worker.work import Work
from nbart.grid.worker.worker_node import WorkerNode, nodes
from nbart.model.terms import Member

STOP_S = 5.0
GONE = Failure("its node is gone: the grid has replaced its process")


@dataclass(frozen=True)
class Started:
    member: Member
    hostname: str
    machine: str
    traits: dict[str, str]
    release: str = ""  # of nbart. Releases 1 and 2 leave it out.


@dataclass(frozen=True)
class Locate:
    def __call__(self) -> str:
        return traits.whereabouts()[1]


@dataclass(frozen=True)
class Start:
    name: str
    setup: bytes  # it may hold the caller's function, which only cloudpickle can carry
    release: str = ""  # the driver's

    def __call__(self) -> Started | Failure:
        if self.release != __version__:
            return Failure(versions.mismatch(self.release, __version__))
        try:
            with entered(Context(self.name)):
                found = traits.whereabouts(), traits.traits()
                node = WorkerNode(values.unship(self.setup)[0], self.name)
            return Started(node.exchange.node.member, *found[0], found[1], __version__)
        except BaseException as error:
            return texts.failure_of(error)


@dataclass(frozen=True)
class Errand:
    """On its own, it only shows whether the worker still has its node."""

    grid: str
    worker: str

    def __call__(self) -> Failure | None:
        if (node := nodes.get((self.grid, self.worker))) is None:
            return GONE
        self.do(node)
        return None

    def do(self, node: WorkerNode) -> None:
        pass


@dataclass(frozen=True, repr=False)
class Run(Errand):
    work: Work
    inputs: Mapping[str, Fingerprint]

    def do(self, node: WorkerNode) -> None:
        node.run(self.work, self.inputs)


class Stop(Errand):
    def do(self, node: WorkerNode) -> None:
        node.stop()
        node.stopped.wait(STOP_S)


class Stay(Errand):
    """Lasts while the worker holds values, so that a cluster does not retire it as idle."""

    def do(self, node: WorkerNode) -> None:
        while not node.stopped.wait(1.0) and len(node.exchange.holdings):
            pass
