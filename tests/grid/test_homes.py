"""A home for a backend's grid, and what a backend's worker can say of itself."""

import ctypes
import re
import socket
from dataclasses import replace

import pytest
from click.testing import CliRunner

from nbart import Member, UsageError, audit
from nbart.cli.pool import pool
from nbart.crypto.keys import PublicKey
from nbart.grid import Grid, current_worker
from nbart.grid.pool import operating
from nbart.grid.worker import errands, lifeline
from nbart.grid.worker.worker_node import nodes
from tests.grid.scenes import wait_for
from tests.grid.threads import Threads


def by_place(worker):
    return f"machine{worker.backend_name}"


@pytest.mark.long
def test_a_bad_machine_is_still_known_in_the_next_run_and_can_be_shut_out(tmp_path, caplog):
    home = tmp_path / "home"
    with Grid(Threads(4), home=home, domain=by_place, progress=False) as grid:
        for number in range(4):
            assert grid.submit(lambda n: n + (current_worker() == "w1"), number).result() == number
    with Grid(Threads(4), home=home, domain=by_place, progress=False) as grid:
        assert grid.workers == ("w4", "w5", "w6", "w7")  # a name means one key, for good
        assert [it.domain for it in grid.status() if it.state == "benched"] == ["machine1"]
        assert grid.submit(abs, -1).certificate().transfer == "run2-task1"
        with pytest.raises(UsageError, match="another program is the driver"):
            Grid(Threads(3), home=home)
        assert operating.revoke(home, "machine1") == ["w1", "w5"]
        wait_for(lambda: grid.status().workers[1].state == "gone")
    with Grid(Threads(4), home=home, domain=by_place, progress=False) as grid:
        assert [it.domain for it in grid.status()] == ["machine0", "machine2", "machine3"]
    assert "w9 is left out of the grid: it has been revoked" in caplog.text
    assert {it.domain for it in operating.status(home).workers if it.offences} == {"machine1"}
    assert audit.ledger(home / "cluster.toml", home / "state").counted == 5


@pytest.mark.parametrize(("workers", "standing"), [(3, "distrusted"), (4, "benched")])
def test_status_calls_a_liar_benched_only_if_the_grid_can_spare_it(tmp_path, workers, standing):
    with Grid(Threads(workers), home=tmp_path, domain=by_place, progress=False) as grid:
        for number in range(4):
            assert grid.submit(lambda n: n + (current_worker() == "w1"), number).result() == number
    liar = operating.status(tmp_path).workers[1]
    assert liar.distrusted_until
    assert liar.benched_until == (liar.distrusted_until if standing == "benched" else None)
    table = CliRunner().invoke(pool, ["status", str(tmp_path)]).output
    assert re.findall(r"(\w+) until", table) == [standing]


def test_logs_hold_no_secret(tmp_path):
    with Grid(Threads(3), logs=tmp_path, progress=False) as grid:
        grid.submit(abs, -1).result()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["cluster.toml", "state"]
    with pytest.raises(UsageError, match="Name a new folder"):
        Grid(Threads(3), home=tmp_path)


class Changeling(Threads):
    """Its second worker can be made to start a new node, and to say anything of that."""

    change = None

    def submit(self, worker, task):
        if isinstance(task, errands.Start) and self.change:
            return super().submit(worker, lambda: self.change(task()))
        return super().submit(worker, task)

    def restart(self, grid, change):
        self.change, node = change, nodes[grid._options.grid, "w1"]
        node.stop()
        node.stopped.wait()
        grid._driver.loop.post(grid._driver.members.dismiss, "w1", "its node is gone")


@pytest.mark.mostly_long
@pytest.mark.parametrize("said", [{"hostname": "another", "machine": "too"}, {"traits": {}}])
def test_a_worker_that_comes_back_saying_something_else_keeps_its_domain(said):
    with Grid(backend := Changeling(3), progress=False) as grid:
        backend.restart(grid, lambda started: replace(started, **said))
        wait_for(lambda: "w3" in grid.workers)
        workers = grid.status().workers
        assert workers[3].domain == workers[1].domain
        assert grid.submit(abs, -1).result() == 1


def borrow_half_a_key(started, theirs):
    key = PublicKey(
        PublicKey.parse(started.member.key).verify_key, PublicKey.parse(theirs).curve_key
    )
    return replace(started, member=Member(started.member.name, started.member.endpoint, str(key)))


@pytest.mark.mostly_long
@pytest.mark.parametrize(
    ("change", "why"),
    [
        (borrow_half_a_key, "another node's name or key"),
        (lambda started, _: replace(started, traits=None), "AttributeError"),
        (lambda started, _: replace(started, release=""), "The worker must upgrade"),
    ],
)
def test_a_worker_that_comes_back_with_a_bad_answer_harms_nobody(caplog, change, why):
    with Grid(backend := Changeling(4), progress=False) as grid:
        theirs = nodes[grid._options.grid, "w0"].exchange.node.member.key
        backend.restart(grid, lambda started: change(started, theirs))
        wait_for(lambda: "w4 is left out" in caplog.text)
        assert why in caplog.text
        assert "w0" in grid.submit(abs, -1).certificate().terms.producers


@pytest.mark.long
def test_a_driver_that_is_busy_for_longer_than_orphan_timeout_keeps_its_values():
    with Grid(3, orphan_timeout=3, progress=False) as grid:
        kept = grid.keep(list, range(10))
        kept.certificate()
        ctypes.PyDLL(None).sleep(7)  # it holds the GIL, as a large sort does
        assert grid.submit(sum, kept).result() == 45


def test_a_driver_elsewhere_is_gone_when_its_backend_or_its_port_says_so():
    with socket.create_server(("127.0.0.1", 0)) as port:
        endpoint = "tcp://{}:{}".format(*port.getsockname())
        far = lifeline.Lifeline(60, endpoint, "another machine", 1, "", None)
        assert not far.is_gone(61)
        assert replace(far, witness=lambda: False).is_gone(61)
    assert far.is_gone(61)
    assert not replace(far, witness=lambda: True).is_gone(61)
    unknown = replace(far, endpoint=None)
    assert [unknown.is_gone(seconds) for seconds in (3600, 25 * 3600)] == [False, True]


@pytest.mark.long
def test_a_dask_worker_learns_from_the_scheduler_that_its_driver_has_gone():
    from distributed import Client, LocalCluster

    where = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    with LocalCluster(n_workers=1, processes=False, **where) as cluster, Client(cluster) as client:
        with Grid(client, faulty=0, progress=False) as grid:
            witness = nodes[grid._options.grid, "w0"]._setup.lifeline.witness
        assert witness()
        client.close()
        wait_for(lambda: not witness())


def test_on_one_machine_a_domain_has_the_same_name_wherever_it_is_shown(tmp_path):
    with Grid(Threads(3), home=tmp_path, standby=False, progress=False) as grid:
        assert grid.submit(lambda: current_worker() == "w1").result() is False
        domains = [it.domain for it in grid.status()]
        earned = {it.owner: it.calls for it in grid.ledger().by_owner()}
        assert [it.domains for it in grid.disputes()] == [(domains[1],)]
    assert earned == dict(zip(domains, [1, 0, 1], strict=True))
    assert {it.owner: it.calls for it in operating.status(tmp_path).owners} == earned
