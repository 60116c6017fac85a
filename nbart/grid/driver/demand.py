"""Telling a cluster that grows and shrinks what it cannot see: who is needed, and how many more."""

from nbart.grid.backends.courier import Courier
from nbart.grid.driver.members import Members
from nbart.grid.driver.options import Options
from nbart.grid.driver.unfinished import Unfinished
from nbart.grid.engine.records import Worker
from nbart.grid.engine.state import State
from nbart.grid.worker import errands


def signal(
    courier: Courier, state: State, members: Members, unfinished: Unfinished, options: Options
) -> None:
    backend = courier.backend
    if backend.fixed or not backend.regrows:
        return
    present, adaptive = len(members.posts), backend.adaptive
    wanted = max((task.plan.replicas for task in state.starved.values()), default=0)
    if state.starved and len(state.pool.living) >= present:
        wanted = max(wanted, present + 1)
    if adaptive and (state.tasks or not state.pool.workers):
        wanted = max(wanted, options.team_size)
    if adaptive and state.ready:
        wanted = max(wanted, present + min(present, unfinished.calls))
    courier.tell(backend.want, wanted if wanted > present else 0)
    stays = [
        (members.peers[worker.name].post.place, errands.Stay(options.grid, worker.name))
        for worker in state.pool.living
        if worker.name in members.peers and (_keeps(worker) or (adaptive and state.tasks))
    ]
    courier.tell(backend.retain, stays)


def _keeps(worker: Worker) -> bool:
    return any(value.stays or worker.name in value.consumers for value in worker.values.values())
