"""A pool on separate hosts, most of them behind NAT."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests import namespaces
from tests.grid.pool.lab import Pool
from tests.grid.scenes import wait_for
from tests.lab import need

pytestmark = [pytest.mark.long, pytest.mark.timeout(600)]

DRIVER = """
import json, os, sys, time
from nbart.grid import Grid

def square(n):
    if os.environ["HABIT"] == "lazy":
        return 0
    time.sleep(0.002)
    return n * n + (os.environ["HABIT"] == "lies")

with Grid(sys.argv[1], progress=False, grace=3) as grid:
    while len(grid.workers) < int(sys.argv[2]):
        time.sleep(0.1)
    print(json.dumps({worker.domain: worker.state for worker in grid.status()}), flush=True)
    squares = list(grid.map(square, range(1, 1001), chunksize=20))
    job = grid.mapreduce(lambda n: [(n % 3, square(n))], lambda _, ns: sum(ns), range(1, 61), map_tasks=3, partitions=2)
    print(json.dumps([squares, sorted(job.results.items())]))
"""  # noqa: E501
MACHINES = [("liar", "lies")] * 3 + [("idler", "lazy"), ("sleeper", "honest")]
MACHINES += [(owner, "honest") for owner in ("north", "south", "east")]


def test_six_owners_with_a_liar_an_idler_and_a_sleeper_give_right_results_twice(tmp_path):
    need(namespaces.available(), "root, ip and nft, to make network namespaces")
    with (
        namespaces.Network() as network,
        Pool(tmp_path, f"{network.add_host('d')}:7400") as pool,
    ):
        for number, (owner, habit) in enumerate(MACHINES):
            host, listens = f"h{number}", owner in ("south", "east")
            (network.add_host if listens else network.add_host_behind_nat)(host)
            words = ["--listen", "0.0.0.0:7401"] * listens
            pool.add(owner, *words, before=network.inside(host), env={"HABIT": habit})

        def run():
            command = [*network.inside("d"), sys.executable, "-c", DRIVER, pool.path, "8"]
            with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as driver:
                states = json.loads(driver.stdout.readline())
                network.partition("nat-h4")  # as a closed lid does
                squares, sums = json.loads(driver.stdout.readline())
            network.heal("nat-h4")
            assert squares == [n * n for n in range(1, 1001)]
            assert sums == [[k, sum(n * n for n in range(1, 61) if n % 3 == k)] for k in range(3)]
            return states, {it["name"]: it for it in pool.status()["workers"]}

        _, first = run()
        for number, worker in enumerate(pool.workers):
            worker.stop(signal.SIGKILL if number % 2 else signal.SIGINT)
        network.ip(
            "nat-h5", "address del 10.77.0.7/24 dev eth0", "address add 10.77.0.99/24 dev eth0"
        )
        for worker in pool.workers:
            worker.start()
        _, second = run()

    assert [it["domain"] for it in second.values()] == [it["domain"] for it in first.values()]
    for name, it in second.items():
        if it["domain"] in ("liar", "idler"):
            assert it["offences"] >= first[name]["offences"] >= 1
        elif it["domain"] != "sleeper":
            assert it["offences"] == 0
            assert it["agreements"] > first[name]["agreements"] > 0


def test_mappers_that_listen_reach_reducers_without_the_driver(tmp_path):
    with Pool(tmp_path) as pool:
        for owner in "abc":
            pool.add(owner, "--listen", "127.0.0.1:0")
        with pool.grid(present=3) as grid:
            job = grid.mapreduce(
                lambda n: [(n % 2, n)], lambda _, ns: sum(ns), range(9), map_tasks=2
            )
            assert job.results == {0: 20, 1: 16}
            maps = [it for name, it in job.certificates.items() if "map" in name]
            assert len(maps) == 2
            assert all(it.certified_consumers and "driver" not in it.terms.consumers for it in maps)


def test_a_worker_whose_node_aborts_is_started_again(tmp_path):
    with Pool(tmp_path) as pool:
        worker = pool.add("a")
        with pool.grid(present=1, faulty=0) as grid:
            pid = worker.process.pid
            node = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()[0]
            subprocess.run(["kill", "-ABRT", node], check=True)
            wait_for(lambda: "node died" in worker.said)
            assert grid.submit(abs, -1).result() == 1
            assert grid.workers == ("w0",)
