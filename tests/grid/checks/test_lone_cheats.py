"""A trusted worker that votes alone, and then does not send a result as it should."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import pytest

from nbart.grid import current_worker
from nbart.grid.commands import mapping, running
from nbart.grid.commands.mapping import Mapping, Request
from nbart.grid.driver.checks import fetching
from nbart.grid.driver.options import CallOptions
from nbart.grid.engine.tasks import spot_checks
from nbart.grid.exchange.exchange import Exchange
from nbart.grid.exchange.holdings import in_this_process
from nbart.grid.exchange.messages import Supply
from nbart.grid.worker import hosting
from tests.grid.checks.lab import NEVER, earn_trust, grid_of, keep_bytes_back
from tests.grid.threads import Threads


@pytest.mark.parametrize("swaps", [True, pytest.param(False, marks=pytest.mark.long)])
def test_a_lone_worker_that_swaps_or_withholds_its_bytes_gets_the_full_team(monkeypatch, swaps):
    honest, cheated = Exchange.obey, []

    def obey(self, order):
        if isinstance(order, Supply) and not order.terms.faulty_producers:
            cheated.append(self.node.name)
            if not swaps:
                return
            self.holdings.put(order.value, bytes(32), b"other bytes")
            order = replace(order, digest=bytes(32))
        honest(self, order)

    monkeypatch.setattr(Exchange, "obey", obey)
    with grid_of(check=NEVER) as grid:
        earn_trust(grid)
        future = grid.submit(pow, 3, 4)
        assert future.result(timeout=45) == 81
        assert future.certificate().terms.faulty_producers == 1
    assert len(cheated) == 1


@pytest.mark.mostly_long
@pytest.mark.parametrize("raises", [True, False], ids=["an exception", "what cannot be loaded"])
def test_a_lone_worker_cannot_fail_a_call_by_voting_for_it_as_a_result(monkeypatch, raises):
    class Unloadable:
        def __reduce__(self):
            return int, ("no number",)

    def spoilt(number):
        if current_worker() == "w1" and raises:
            raise ValueError("a lie")
        return Unloadable() if current_worker() == "w1" else number

    def vote(*args, **keywords):
        voted = honest(*args, **keywords)
        return replace(voted, vote=voted.vote._replace(failure=None))

    honest = hosting.vote
    monkeypatch.setattr(hosting, "vote", vote)
    with grid_of(check=NEVER) as grid:
        earn_trust(grid)
        assert [grid.submit(spoilt, number).result() for number in range(3)] == [0, 1, 2]
        assert grid.suspects() == []


@pytest.mark.long
def test_a_lone_worker_cannot_fail_a_command(tmp_path, monkeypatch):
    def run_replica(work, stored, folder):
        is_liar = any(it.folder == folder for key, it in in_this_process.items() if key[1] == "w1")
        if is_liar and work.commands[0].files[0].name.decode() in names[-9:]:
            work = replace(work, commands=(replace(work.commands[0], words=(b"false",)),))
        return replace(honest(work, stored, folder), failure=None)

    monkeypatch.chdir(tmp_path)
    honest, names = running.run, [f"in{number}" for number in range(39)]
    monkeypatch.setattr(running, "run", run_replica)
    monkeypatch.setattr(mapping, "MAX_BATCH", 1)
    for name in names:
        Path(name).write_text("right")
    with ExitStack() as stack:
        request = Request(["cat"], [], Path("out"), CallOptions(check=NEVER), Threads(3))
        (run := Mapping(request, stack)).run(names)
    assert (run.made, run.failed) == (len(names), 0)


@pytest.mark.long
def test_one_that_keeps_a_drawn_result_back_is_caught_before_the_last_result(monkeypatch):
    def marked(number):
        return -number if current_worker() == "w1" else number

    def is_drawn(state, task):
        drawn.extend(task.team.keys() & {"w1"})
        return bool(drawn)

    drawn = []
    monkeypatch.setattr(fetching, "PATIENCE_S", 1.5)
    with grid_of(check=NEVER, rtol=1e-9, standby=False) as grid:
        earn_trust(grid)
        keep_bytes_back(grid, "w1", monkeypatch)
        lies = [it for it in range(1, 7) if grid.submit(marked, float(it)).result() < 0]
        monkeypatch.setattr(spot_checks, "_is_drawn", is_drawn)
        while not drawn:
            assert grid.submit(marked, 7.0).result() == 7
        assert [float(it.arguments) for it in grid.suspects()] == lies != []
