"""Credit on a real pool: its workers' own files, and drivers that end badly."""

import json
import shutil
import subprocess
import sys

import pytest

from nbart import audit
from nbart.audit.pruning import prune
from nbart.grid.pool.worker_home import WorkerHome
from tests.grid.credit.books import kept, recorded, recorded_for, totals
from tests.grid.pool.lab import Pool, nbart
from tests.grid.scenes import PATIENT_S, wait_for

OWNERS = "north", "Süd lab", "east"
ALL_RUN = {"present": 3, "standby": False, "grace": PATIENT_S}


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    with Pool(tmp_path_factory.mktemp("credit")) as pool:
        for owner in OWNERS:
            pool.add(owner)
        pool.grid(present=3).close()
        yield pool


def wait_until_each_has_its_own(pool):
    for worker in pool.workers:
        own = recorded_for(pool.path, WorkerHome.load(worker.home).name)
        wait_for(lambda: len(kept(worker.home)) >= len(own))  # noqa: B023
        assert kept(worker.home) == own


@pytest.mark.long
def test_each_worker_keeps_its_statements_and_both_sides_show_the_sums(pool):
    with pool.grid(**ALL_RUN, credit=0.1) as grid:
        assert sum(grid.map(abs, range(60))) == 1770
    wait_until_each_has_its_own(pool)
    assert [WorkerHome.load(it.home).earned()[1:] for it in pool.workers] == [(60, 6)] * 3
    owners = pool.status()["owners"]
    assert {it["owner"]: (it["calls"], it["credit"]) for it in owners} == dict.fromkeys(
        OWNERS, (60, 6)
    )
    assert {it.owner for it in recorded(pool.path)[0].earned.earners} == set(OWNERS)


@pytest.mark.long
def test_nbart_map_earns_for_each_input_and_not_again_for_what_is_made(pool, tmp_path):
    for number in range(60):
        (tmp_path / f"{number}.dat").write_text(str(number))
    before, inputs = len(recorded(pool.path)), sorted(tmp_path.iterdir())
    for _ in range(2):
        where = "--pool", pool.path, "--output", tmp_path / "out"
        nbart("map", *inputs, *where, "--credit", 0.1, "--", "cat", "{}", check=True)
    statements = recorded(pool.path)[before:]
    assert sum(it.earned.calls for it in statements) == 60
    assert sum(it.earned.credit for it in statements) == 6
    assert sum(totals(statements).values()) >= 120
    wait_until_each_has_its_own(pool)


KILLED_BEFORE_IT_SENDS = """
import os, sys
from nbart.grid import Grid
from nbart.grid.credit.crediting import Crediting

Crediting._send = lambda *_: os.kill(os.getpid(), 9)
Grid(sys.argv[1], progress=False).submit(abs, -1).certificate()
"""


@pytest.mark.long
def test_workers_get_from_the_next_driver_what_a_killed_one_did_not_send(pool):
    before, sent = len(recorded(pool.path)), [kept(it.home) for it in pool.workers]
    subprocess.run([sys.executable, "-c", KILLED_BEFORE_IT_SENDS, pool.path])
    assert len(recorded(pool.path)) == before + 1
    assert [kept(it.home) for it in pool.workers] == sent
    with pool.grid(**ALL_RUN) as grid:
        assert sum(grid.map(abs, range(10))) == 45
    wait_until_each_has_its_own(pool)


KILLED_WITH_AN_OPEN_TRANSFER = """
import os, sys
from nbart.grid import Grid
from nbart.grid.driver.observing import Observing

def die(observing, transfer, producer):
    log = f"{sys.argv[1]}/state/driver/{transfer}/observer.jsonl"
    while not (os.path.exists(log) and os.path.getsize(log)):
        pass
    os.kill(os.getpid(), 9)

Observing.told_to_produce = die
Grid(sys.argv[1], progress=False).submit(abs, -1).result()
"""


@pytest.mark.long
def test_a_driver_abandons_what_a_killed_one_has_left_open(pool):
    files, before = (pool.path / "cluster.toml", pool.path / "state"), recorded(pool.path)
    subprocess.run([sys.executable, "-c", KILLED_WITH_AN_OPEN_TRANSFER, pool.path])
    assert len(audit.ledger(*files).skipped) == 1
    pool.grid().close()
    after = audit.ledger(*files)
    assert (after.skipped, after.log) == ({}, "complete")
    assert recorded(pool.path) == before


KILLED_WHILE_IT_CONSUMES = """
import os, sys, time
from pathlib import Path
from nbart.grid import Grid
from nbart.protocol.consumer import Consumer
from nbart.protocol.events import Received
from nbart.protocol.observer import Observer

state, moment = sys.argv[1] + "/state/driver", sys.argv[2]

def die_when_told(machine, event, now, handle):
    if isinstance(event, Received) and type(event.message).__name__ == moment.split()[0]:
        if moment == "Report first":  # before the observer's lazy lines have reached the disk
            Path(state, machine.roster.transfer, "observer.jsonl").unlink(missing_ok=True)
        os.kill(os.getpid(), 9)
    return handle(machine, event, now)

kind = Consumer if moment == "Certificate" else Observer
kind.handle = lambda *args, handle=kind.handle: die_when_told(*args, handle)
Grid(sys.argv[1], progress=False).submit(abs, -1).certificate()
time.sleep(60)
"""


@pytest.mark.long
@pytest.mark.parametrize("moment", ["Report first", "Report", "Certificate"])
def test_what_a_killed_driver_was_consuming_is_ended_audited_and_pruned(pool, moment, tmp_path):
    killed = subprocess.run([sys.executable, "-c", KILLED_WHILE_IT_CONSUMES, pool.path, moment])
    assert killed.returncode == -9
    assert "open" in {result.log for result in audit.audit(pool.path)}
    pool.grid().close()
    assert {result.log for result in audit.audit(pool.path)} == {"complete"}
    copy = shutil.copytree(pool.path, tmp_path / "copy")
    (paid := tmp_path / "paid.json").write_text(json.dumps(audit.ledger(copy).document()))
    assert prune(copy, paid).in_use == {}
    assert list(copy.glob("state/driver/run*")) == []
