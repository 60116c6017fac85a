"""Telling a cluster that grows and shrinks what it cannot see: who is needed, and how many more."""

from nbart.grid.backends.courier import Courier
from nbart.grid.driver.members import Members
from nbart.grid.driver.options import Options
from nbart.grid.driver.unfinished import Unfinished
from nbart.grid.engine.engine import Engine
from nbart.grid.worker import errands


def signal(
    courier: Courier, engine: Engine, members: Members, unfinished: Unfinished, options: Options
) -> None:
    backend = courier.backend
    if backend.fixed or not backend.regrows:
        return
    present, adaptive, snapshot = len(members.posts), backend.adaptive, engine.snapshot()
    living = [worker for worker in snapshot.workers if worker.alive]
    wanted = snapshot.awaited_team
    if wanted and len(living) >= present:
        wanted = max(wanted, present + 1)
    if adaptive and (snapshot.tasks or not snapshot.workers):
        wanted = max(wanted, options.team_size)
    if adaptive and snapshot.queued:
        wanted = max(wanted, present + min(present, unfinished.calls))
    courier.tell(backend.want, wanted if wanted > present else 0)
    stays = [
        (members.peers[worker.name].post.place, errands.Stay(options.grid, worker.name))
        for worker in living
        if worker.name in members.peers and (worker.keeps or (adaptive and snapshot.tasks))
    ]
    courier.tell(backend.retain, stays)
