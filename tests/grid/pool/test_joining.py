"""How a machine gets into a pool, and how it is kept out."""

import random
import shutil
import signal
import subprocess
import sys
import time

import pytest

from nbart import __version__
from nbart.grid.pool import enrolling, operating
from tests.grid.pool.lab import Pool, nbart
from tests.grid.scenes import wait_for


@pytest.fixture
def pool(tmp_path):
    with Pool(tmp_path) as pool:
        yield pool


def refusal(worker):
    assert worker.process.wait(60) == 2
    return worker.said.splitlines()[-1]


@pytest.mark.long
def test_a_pool_with_too_few_owners_waits_and_never_counts_their_machines(pool):
    lines = []
    for owner in "aab":
        pool.add(owner)
    pool.workers[0].wait_until_it_says("to run any program here")
    pool.workers[0].wait_until_it_says(f"at tcp://{pool.address} cannot be reached")
    with pool.grid(present=3, progress=lines.append) as grid:
        future = grid.submit(abs, -1)
        wait_for(lambda: any("3 domains" in line for line in lines))
        assert not any(worker.ran for worker in grid.status())
        pool.add("c")
        assert future.result() == 1
        owners = {worker.name: worker.domain for worker in grid.status()}
        assert sorted(owners[name] for name in future.certificate().terms.producers) == list("abc")


@pytest.mark.long
def test_a_machine_does_not_take_the_answer_that_was_meant_for_the_one_before(pool, monkeypatch):
    answers, answer = [], enrolling.answer

    def with_the_first_sent_again(*request):
        answers.append(answer(*request))
        others = [it for it in answers if it != answers[0]]
        return answers[0] if len(others) <= 1 else answers[-1]

    monkeypatch.setattr(enrolling, "answer", with_the_first_sent_again)
    invitation = pool.invite("a")
    with pool.grid():
        pool.start(invitation).wait_until_it_says("joined the pool as w0")
        assert "has been used" in refusal(pool.start(invitation))


@pytest.mark.long
def test_an_invitation_is_for_one_machine_and_can_be_taken_back(pool):
    used, revoked, expiring = pool.invite("a"), pool.invite("b"), pool.invite("c", 600)
    operating.revoke(pool.path, "b")
    with pool.grid() as grid:
        grid._driver.members.roll.home.query("UPDATE invitations SET expires = 1 WHERE owner = 'c'")
        first = pool.start(*(used[at : at + 72] for at in range(0, len(used), 72)))
        first.wait_until_it_says("joined the pool as w0")
        late = [pool.start(text) for text in (used, revoked, expiring)]
        for worker, why in zip(late, ("has been used", "has revoked", "expired at"), strict=True):
            assert why in refusal(worker)
        again = pool.start(pool.invite("a"), home=late[0].home.name)
        again.wait_until_it_says("joined the pool as w1")
        assert "another `nbart work` is using" in nbart("work", "--home", first.home).stderr


@pytest.mark.long
def test_a_revoked_worker_is_shut_out_of_a_running_driver_and_of_the_next(pool):
    worker = pool.add("a")
    with pool.grid(present=1, faulty=0) as grid:
        assert grid.submit(abs, -1).certificate().certified_producers == ("w0",)
        assert nbart("pool", "revoke", pool.path, "w0").stdout == "w0 is shut out\n"
        assert "has revoked this worker" in refusal(worker)
        assert [it.state for it in grid.status()] == ["gone"]
    with pool.grid() as grid:
        worker.start()
        assert "has revoked this worker" in refusal(worker)
        assert grid.workers == ()
        assert [row.certified for row in grid.ledger().rows if row.node == "w0"] == [1]
    assert [it["state"] for it in pool.status()["workers"]] == ["revoked"]


@pytest.mark.long
def test_a_home_that_is_copied_works_on_one_machine_and_the_other_is_told(pool):
    first = pool.add("a")
    with pool.grid(present=1, faulty=0) as grid:
        shutil.copytree(first.home, pool.folder / "copy")
        second = pool.start(home="copy")
        assert "in use on another machine too" in refusal(first)
        second.wait_until_it_says("w0: working")
        assert grid.submit(abs, -1).result() == 1
        assert grid.workers == ("w0",)


@pytest.mark.long
def test_a_worker_whose_clock_has_been_set_back_comes_back(pool):
    worker = pool.add("a")
    with pool.grid(present=1, faulty=0) as grid:
        worker.stop(signal.SIGKILL)
        pool.start(home=worker.home.name, program="import time; time.time_ns = lambda: 1000")
        assert grid.submit(abs, -1).result() == 1


@pytest.mark.mostly_long
@pytest.mark.parametrize(
    ("program", "advice"),
    [
        ("import nbart; nbart.__version__ = '1.9.0'", f"worker must upgrade to {__version__}"),
        ("import nbart; nbart.__version__ = '10.0.0'", "driver must upgrade to 10.0.0"),
        ("from nbart.grid.exchange import codec; codec.VERSION = 2", "driver must upgrade nbart"),
    ],
    ids=["older", "newer", "newer messages"],
)
def test_both_sides_are_told_which_must_upgrade(pool, program, advice):
    lines = []
    with pool.grid(progress=lines.append) as grid:
        pool.add("a", program=program).wait_until_it_says(advice)
        wait_for(lambda: any(advice in line for line in lines))
        assert grid.workers == ()


@pytest.mark.long
def test_a_worker_with_another_python_declines_and_the_caller_is_told(pool):
    pool.add("a", program="import sys; sys.implementation.cache_tag = 'cpython-27'")
    with pool.grid(present=1, faulty=0) as grid:
        assert "it has Python cpython-27" in str(grid.submit(abs, -1).exception())


DRIVER = """
import sys, time
from nbart.grid import Grid
print(flush=True)
grid = Grid(sys.argv[1], progress=False)
time.sleep(600)
"""
# It is killed at one of the calls by which enrolling touches the disk or the link.
KILLED = """
import os, signal, sys
from nbart.grid.exchange.channel import Channel
from nbart.grid.home.home import Home
left, first = {count}, os.getpid()
def deadly(function):
    def call(*args, **options):
        global left
        if (left := left - 1) == 0:
            os.kill(first, signal.SIGKILL)
            os.kill(os.getpid(), signal.SIGKILL)
        return function(*args, **options)
    return call
for name in ("pwrite", "fsync", "replace"):
    setattr(os, name, deadly(getattr(os, name)))
Channel.send, Home.query = deadly(Channel.send), deadly(Home.query)
"""


def start_driver(pool, program=""):
    command = [sys.executable, "-c", program + DRIVER, pool.path]
    driver = subprocess.Popen(command, stdout=subprocess.PIPE)
    with driver.stdout:
        driver.stdout.readline()
    return driver


def has_joined(pool, owner):
    workers = operating.status(pool.path).workers
    return [it.state for it in workers if it.domain == owner] == ["present"]


@pytest.mark.long
@pytest.mark.timeout(400)
def test_a_worker_killed_at_any_step_of_enrolling_keeps_its_invitation_and_its_place(pool):
    with pool.grid():
        for count in range(1, 14):
            invitation = pool.invite(owner := f"owner{count}")
            worker = pool.start(invitation, program=KILLED.format(count=count))
            assert worker.process.wait(60) == -signal.SIGKILL
            worker = pool.start(invitation, home=worker.home.name)
            wait_for(lambda: has_joined(pool, owner) or worker.process.poll())  # noqa: B023
            assert worker.stop() == 0, worker.said
    assert len(pool.status()["workers"]) == 13


@pytest.mark.long
@pytest.mark.timeout(400)
def test_either_side_may_be_killed_at_random_moments_of_enrolling(pool):
    rng, owners = random.Random(1), [f"owner{number}" for number in range(3)]
    workers = [pool.add(owner) for owner in owners]
    for count in rng.sample(range(18, 48), 8):
        driver = start_driver(pool, KILLED.format(count=count))
        time.sleep(rng.uniform(0, 1))
        (worker := rng.choice(workers)).stop(signal.SIGKILL)
        worker.start()
        try:
            driver.wait(rng.uniform(0.5, 1.5))
        except subprocess.TimeoutExpired:
            driver.kill()
            driver.wait()
    with pool.grid(present=3) as grid:
        assert grid.submit(abs, -1).result() == 1
    report = pool.status()
    assert sorted(it["domain"] for it in report["workers"]) == owners
    assert report["invitations"] == []
