"""The live page of real grids, and of the commands that make one."""

import json
import re
import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from urllib.parse import urlsplit
from urllib.request import ProxyHandler, build_opener

import pytest

from nbart.errors import UsageError
from nbart.grid import Grid, current_worker
from tests.grid.pool.lab import NBART, Pool, nbart
from tests.grid.scenes import held_until, wait_for
from tests.grid.threads import Threads


def read(url):
    with build_opener(ProxyHandler({})).open(url, timeout=60) as answer:
        return answer.read().decode()


def status_when(url, condition):
    wait_for(lambda: condition(json.loads(read(f"{url}status.json"))))
    return json.loads(read(f"{url}status.json"))


def jobs(status):
    return [(it["name"], it["done"], it["total"], it["unit"]) for it in status["jobs"]]


@pytest.fixture(scope="module")
def grid():
    with Grid(Threads(4), domain=lambda it: f"of {it.name}", dashboard=0, progress=False) as grid:
        yield grid


def test_it_names_a_liar_and_credits_the_rest(grid):
    def double(n):
        return 2 * n + (current_worker() == "w1")

    assert list(grid.options(credit=2.5).map(double, range(12))) == list(range(0, 24, 2))
    paid = {row.node: row.credit for row in grid.ledger().rows if row.credit}
    disputes, now = grid.disputes(), time.time()
    status = status_when(grid.dashboard_url, lambda it: it["time"] > now)
    assert {it["name"]: it["credit"] for it in status["workers"] if it["credit"]} == paid
    assert sum(it["credit"] for it in status["owners"]) >= 2 * 12 * 2.5
    (liar,) = (owner for owner in status["owners"] if owner["outvoted"])
    assert (liar["name"], liar["benched"], liar["credit"]) == ("of w1", True, 0)
    assert status["dispute_count"] == sum(status["history"]["disputes"]) == len(disputes) > 0
    assert status["disputes"][0]["difference"] == disputes[-1].difference
    assert "w1 was outvoted in double" in status["warnings"][0]["text"]
    assert sum(status["history"]["calls"]) == status["finished_calls"]


@pytest.mark.long
def test_each_map_is_a_job_and_the_other_calls_are_one(grid, tmp_path):
    gate = tmp_path / "gate"
    try:
        results = grid.map(held_until, [gate] * 3, range(3)), grid.map(held_until, [gate], [7])
        futures = [grid.submit(held_until, gate, n) for n in range(2)]
        status = status_when(grid.dashboard_url, lambda it: it["unfinished_calls"] == 6)
    finally:
        gate.touch()
    assert jobs(status) == [
        ("held_until", 0, 3, "calls"),
        ("held_until", 0, 1, "calls"),
        ("calls", 0, 2, "calls"),
    ]
    assert [*results[0], *results[1], *(it.result() for it in futures)] == [0, 1, 2, 7, 0, 1]
    status_when(grid.dashboard_url, lambda it: not it["jobs"])


@pytest.mark.long
def test_a_run_is_a_job_that_counts_replicas(grid, tmp_path):
    with ThreadPoolExecutor(1) as caller:
        gate, team = tmp_path / "gate", ["w0", "w2", "w3"]
        try:
            running = caller.submit(grid.run, held_until, gate, b"x", producers=team)
            status = status_when(grid.dashboard_url, lambda it: any(j["total"] for j in it["jobs"]))
        finally:
            gate.touch()
    assert (jobs(status), running.exception()) == ([("job1", 0, 3, "replicas")], None)
    status_when(grid.dashboard_url, lambda it: not it["jobs"])


def test_a_visitor_is_answered_while_the_engines_loop_is_held_up(grid):
    grid._driver.loop.post((free := threading.Event()).wait)
    try:
        assert all(read(grid.dashboard_url + path) for path in ("", "status.json", "metrics"))
    finally:
        free.set()


def test_a_second_grid_has_its_own_metrics_and_frees_its_port_when_it_ends(grid):
    with Grid(Threads(1), faulty=0, dashboard="127.0.0.1:0", progress=(said := []).append) as other:
        url = other.dashboard_url
        assert read(f"{url}metrics").count("\nnbart_worker_slots{") == 1
        assert read(f"{grid.dashboard_url}metrics").count("\nnbart_worker_slots{") == 4
    assert said[0] == f"The live page is at {url}"
    socket.create_server(("127.0.0.1", urlsplit(url).port)).close()


def test_a_port_that_is_taken_gets_one_line_before_any_worker_starts(grid, tmp_path):
    port, workers = urlsplit(grid.dashboard_url).port, Threads(3)
    with pytest.raises(UsageError, match=f"^[^\n]*127.0.0.1:{port}: that port is in use[^\n]*$"):
        Grid(workers, dashboard=port, home=tmp_path / "home")
    assert (workers.traffic, list(tmp_path.iterdir())) == ([], [])


def test_a_grid_that_cannot_start_frees_its_port(tmp_path):
    with closing(socket.create_server(("127.0.0.1", 0))) as probe:
        port = probe.getsockname()[1]
    with pytest.raises(UsageError, match="no-pool"):
        Grid(tmp_path / "no-pool", dashboard=port)
    socket.create_server(("127.0.0.1", port)).close()


def started(*words, **options):
    return subprocess.Popen(
        [*NBART, *map(str, words)], stderr=subprocess.PIPE, text=True, **options
    )


def url_of(process):
    return next(filter(None, (re.search(r"http://\S+", line) for line in process.stderr)))[0]


@pytest.mark.long
def test_nbart_map_shows_all_its_inputs(tmp_path):
    for name in "abc":
        (tmp_path / name).write_text(name)
    wait = f"until [ -e {tmp_path}/gate ]; do sleep 0.1; done"
    words = (
        "--output",
        "out",
        "--workers",
        1,
        "--faulty",
        0,
        "--dashboard",
        0,
        "--",
        "sh",
        "-c",
        wait,
    )
    with started("map", *"abc", *words, cwd=tmp_path) as process:
        try:
            status = status_when(url_of(process), lambda it: it["jobs"])
        finally:
            (tmp_path / "gate").touch()
    assert (jobs(status), process.returncode) == ([("sh", 0, 3, "inputs")], 0)


@pytest.mark.long
def test_nbart_relay_has_a_page_and_says_when_its_port_is_taken(tmp_path):
    ends = "--pull", f"ipc://{tmp_path}/pull", "--push", f"ipc://{tmp_path}/push"
    with Pool(tmp_path) as pool, started("relay", pool.path, *ends, "--dashboard", 0) as process:
        try:
            status = status_when(url := url_of(process), lambda it: it["jobs"])
            second = nbart("relay", pool.path, *ends, "--dashboard", urlsplit(url).port)
        finally:
            process.terminate()
    assert (status["name"], jobs(status)) == ("pool", [("relay", 0, None, "messages")])
    (line,) = second.stderr.splitlines()
    assert (second.returncode, "that port is in use" in line) == (2, True)
