"""Looks at a real engine that is driven by hand, since no test can start 500 workers."""

import time
from contextlib import closing, contextmanager

from nbart.grid.dashboard.dashboard import Site
from nbart.grid.dashboard.history import History
from nbart.grid.dashboard.paces import JobView
from nbart.grid.dashboard.report import Look
from nbart.grid.dashboard.server import Server
from nbart.grid.engine import events as ev
from nbart.grid.home.disputes import Dispute
from nbart.model.endpoint import Endpoint
from tests.grid.engine.stage import Stage


def troubled(workers, owners, title="solve"):
    """w1 has lied, w3 sleeps, and the job has stalled. The owners take the workers in turn."""
    stage, now = Stage(0), time.time()
    for number in range(workers):
        joined = ev.WorkerJoined(f"w{number}", owners[number % len(owners)], str(number))
        stage.engine.handle(joined, stage.now)
    for number in range(12):
        stage.run(f"task{number}", liar="w1")
    stage.tell(ev.WorkerSilent("w3", True))
    for number in range(12, 12 + workers // 3):
        name = f"task{number}"
        plan = ev.Plan(name, (name,), title=f"{title} ({name})")
        stage.engine.handle(ev.Submitted(plan), stage.now)
    history, calls = History(), 0
    for second in range(200):
        calls += (workers + second % 7 * workers // 5) * (second < 160)
        spans = history.advance(second, calls, int(second > 70))
    difference = f"{title}: result[3] is 0.5 on w0 and w2, and 0.75 on w1"
    return Look(
        "pool",
        now - 200,
        now,
        stage.engine.overview(stage.now + 40),
        calls,
        calls // 2,
        [JobView(title, "calls", calls, calls + calls // 2, "stalled", 40, None)],
        spans,
        {f"w{number}": 2 * calls // workers for number in range(workers) if number != 1},
        1,
        [Dispute(title, title, ("w1",), (owners[1],), (), (), difference, now - 130)],
        [(now - 130, f"w1 was outvoted in {title} (task0)")],
    )


@contextmanager
def served(look):
    site = Site()
    site.look = look
    with closing(Server(Endpoint("127.0.0.1", 0))) as server:
        server.serve(site.answer)
        yield server, site
