"""A worker's leftovers within its owner's bounds, and the team that is asked for them."""

import time
from contextlib import closing

import pytest

from nbart.grid.driver.executor.teams import with_holders
from nbart.grid.engine.events import Failure, Plan
from nbart.grid.engine.snapshots import Snapshot, WorkerView
from nbart.grid.exchange.holdings import Stored, fingerprint_of
from nbart.grid.pool.leftovers import KEEP_S, Leftovers, tag_of
from nbart.grid.worker.process import ChildProcess
from nbart.grid.worker.work import Report
from tests.grid.scenes import wait_for


@pytest.fixture
def leftovers(tmp_path):
    with closing(Leftovers(tmp_path, slots=1)) as leftovers:
        yield leftovers


def leave(leftovers, folder, keys, failure=None, keep=True, unlike=""):
    """A session in which a replica of each key has returned 1,000 bytes."""
    (session := folder / "session").mkdir()
    for key in keys:
        (path := session / key.hex()).write_bytes(bytes(1000))
        report = Report((Stored(path, fingerprint_of(path, True)),), failure, unlike=unlike)
        leftovers.finish(leftovers.begin(key, None, session), report)
    leftovers.end_session(session, keep)
    assert not session.exists()


def test_the_latest_go_when_the_disk_is_needed_and_the_rest_after_a_day(leftovers, tmp_path):
    leave(leftovers, tmp_path, [b"a", b"b", b"c"])
    leftovers.fit_in(2500)
    leftovers.look(time.monotonic() + KEEP_S - 60)
    assert leftovers.tags() == tag_of(b"a") + tag_of(b"b")
    (output,) = leftovers.adopt(b"b").report.result().outputs
    assert leftovers.adopt(b"b") is None
    leftovers.look(time.monotonic() + KEEP_S + 60)
    leftovers.fit_in(0)
    assert leftovers.tags() == b""
    assert list((tmp_path / "leftovers").iterdir()) == [output.content]


@pytest.mark.parametrize("how", [{"failure": Failure("it raised")}, {"keep": False}])
def test_an_exception_or_the_work_of_a_driver_that_closed_is_not_offered(leftovers, tmp_path, how):
    leave(leftovers, tmp_path, [b"a"], **how)
    assert leftovers.tags() == b""
    assert leftovers.adopt(b"a") is None
    assert not list((tmp_path / "leftovers").iterdir())


def test_a_result_of_another_copy_of_a_module_is_not_offered(leftovers, tmp_path):
    leave(leftovers, tmp_path, [b"a"], unlike="helper")
    assert leftovers.tags() == b""
    assert leftovers.adopt(b"a") is None


def test_no_more_are_left_running_than_there_are_slots(leftovers, tmp_path):
    children = {key: ChildProcess() for key in (b"a", b"b")}
    for key, child in children.items():
        leftovers.begin(key, child, tmp_path / "session")
    leftovers.end_session(tmp_path / "session", keep=True)
    leftovers.share_slots(busy=0)
    wait_for(lambda: not children[b"b"].alive)
    assert children[b"a"].submit(int).result() == 0


@pytest.mark.parametrize(
    ("holders", "team"),
    [
        ({"c1", "d1"}, ("c1", "d1", "b1")),
        ({"a1", "a2", "d1"}, ("a1", "d1", "b1")),
        ({"a1", "c1", "d1"}, ("a1", "c1", "d1")),
        ({"d1"}, ()),
        ({"a1", "a2"}, ()),
        ({"d1", "e1"}, ()),
    ],
)
def test_holders_are_asked_only_if_they_are_of_enough_owners_in_good_standing(holders, team):
    states = {"a1": "idle", "a2": "idle", "b1": "busy", "c1": "idle", "d1": "idle", "e1": "benched"}
    workers = tuple(
        WorkerView(name, name[0], name, "", state, 1, state == "busy", 0, 0, 0, False)
        for name, state in states.items()
    )
    plan = Plan("task", ("task",), standby=False)
    chosen = with_holders(plan, holders, Snapshot(workers, 5, False, 0, 0, 0))
    assert (chosen.team, chosen.standby) == (team, not holders.issuperset(team))
