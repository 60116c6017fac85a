"""On separate hosts, results end right although one host lies and every first worker is killed."""

import json
import os
import signal
import subprocess
import sys
from contextlib import suppress

import pytest

from tests import namespaces
from tests.grid import turnover
from tests.lab import need

pytestmark = [pytest.mark.long, pytest.mark.timeout(600)]


def survive(case, folder, count=4):
    need(namespaces.available(), "root, ip and nft, to make network namespaces")
    with namespaces.Network() as network:
        hosts = [f"host{k}" for k in range(count)]
        plan = {
            "driver": network.add_host("driver"),
            "hosts": {host: (network.add_host(host), network.inside(host)) for host in hosts},
        }
        command = [sys.executable, turnover.__file__, case, json.dumps(plan)]
        with (folder / "found").open("w") as found:
            driver = subprocess.Popen(
                [*network.inside("driver"), *command],
                cwd=folder,
                stdout=found,
                start_new_session=True,
            )
        try:
            assert driver.wait() == 0
        finally:
            with suppress(ProcessLookupError):
                os.killpg(driver.pid, signal.SIGKILL)
    found = json.loads((folder / "found").read_text())
    lying = (turnover.LIAR, network.addresses[turnover.LIAR])
    liars = {worker["name"] for worker in found["workers"] if worker["domain"] in lying}
    assert found["blamed"]
    assert liars.issuperset(found["blamed"]), found["workers"]
    return found["result"]


def test_a_chain_of_kept_results_on_dask(tmp_path):
    history = []
    for _ in range(turnover.STEPS):
        history.append(sum(history) % 1009 + 1)
    assert survive("chain", tmp_path) == history


def test_a_sweep_on_ipyparallel(tmp_path):
    rows = [{"square": n**2, "root": n**0.5} for n in range(turnover.POINTS)]
    assert survive("sweep", tmp_path) == rows


def test_two_workers_on_one_lying_host_have_one_vote(tmp_path):
    squares = [n**2 for n in range(24)]
    assert survive("crowd", tmp_path, count=3) == [sum(squares), "[1]", squares]
