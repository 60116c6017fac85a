"""Workers that can dial the driver, and that nobody can dial."""

import json
import re
import subprocess
import sys

import pytest

from tests import namespaces
from tests.lab import need

pytestmark = [pytest.mark.long, pytest.mark.timeout(400)]

# Its backend is pipes, which pass through any NAT.
DRIVER = """
import json, logging, sys
from nbart import Error
from nbart.grid import Grid, current_worker
from nbart.grid.worker.process import ChildProcess

class Hosts:
    def __init__(self, hosts):
        self.workers = [ChildProcess(before) for before in hosts]
    def submit(self, worker, task):
        return worker.submit(task)

logging.basicConfig(stream=sys.stdout, format="%(message)s")
try:
    with Grid(Hosts(json.loads(sys.argv[1])), progress=False, start_timeout=120) as grid:
        roles = {"producers": ["w0"], "consumers": ["w1", "w2"], "faulty_consumers": 0}
        sent = grid.run(bytes, 300_000, **roles)
        kept = grid.keep(lambda: sent.path().stat().st_size + (current_worker() == "w1"))
        job = grid.mapreduce(lambda n: [(0, n)], lambda key, ns: sum(ns), range(4), map_tasks=2)
        doubled = grid.submit(lambda n: 2 * n, kept).result()
        print(doubled, job.results, len(job.certificates), kept.certificate().closed)
except Error as error:
    print(error)
"""


def run(driver_behind_nat, workers):
    need(namespaces.available(), "root, ip and nft, to make network namespaces")
    with namespaces.Network() as network:
        (network.add_host_behind_nat if driver_behind_nat else network.add_host)("d")
        for k in range(workers):
            network.add_host_behind_nat(f"h{k}")
        hosts = json.dumps([network.inside(f"h{k}") for k in range(workers)])
        command = [*network.inside("d"), sys.executable, "-c", DRIVER, hosts]
        return subprocess.check_output(command, text=True).splitlines()


def test_values_pass_through_the_driver_when_every_worker_is_behind_nat():
    *warnings, results = run(False, workers=4)
    assert results == "600000 {0: 6} 6 True"
    assert re.match("w0 and w[12] cannot connect", warnings[0])


def test_a_worker_that_cannot_connect_with_the_driver_is_named():
    assert "no node started on w0: the driver cannot connect to w0" in run(True, workers=1)[-1]
