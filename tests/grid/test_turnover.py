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


def survive(grid, folder):
    need(namespaces.available(), "root, ip and nft, to make network namespaces")
    with namespaces.Network() as network:
        hosts = {f"host{k}": None for k in range(4)}
        plan = {
            "driver": network.add_host("driver"),
            "hosts": {host: (network.add_host(host), network.inside(host)) for host in hosts},
        }
        command = [sys.executable, turnover.__file__, grid, json.dumps(plan)]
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
    return json.loads((folder / "found").read_text())


def assert_only_the_liar_is_blamed(found):
    blamed = {row.split()[0] for row in found["ledger"].splitlines() if "other manifest" in row}
    on_lying_host = {
        row.split()[0]
        for row in found["status"].splitlines()
        if {turnover.LIAR, "10.77.0.2"} & set(row.split())
    }
    assert blamed
    assert blamed <= on_lying_host


def test_a_chain_of_kept_results_on_dask(tmp_path):
    history = []
    for _ in range(turnover.STEPS):
        history.append(sum(history) % 1009 + 1)
    found = survive("dask", tmp_path)
    assert found["result"] == history
    assert_only_the_liar_is_blamed(found)


def test_a_sweep_on_ipyparallel(tmp_path):
    found = survive("ipyparallel", tmp_path)
    assert found["result"] == [{"square": n**2, "root": n**0.5} for n in range(turnover.POINTS)]
    assert_only_the_liar_is_blamed(found)
