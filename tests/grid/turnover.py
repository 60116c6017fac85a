"""Work on a real grid, while one host lies and each of the original workers is killed in turn.

It runs on the driver's host: `turnover.py chain|sweep|crowd PLAN` prints its findings as JSON.
"""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from dataclasses import asdict
from functools import partial
from pathlib import Path

from nbart.grid import Grid

LIAR = "host0"
STEPS, POINTS, PATIENCE_S = 30, 200, 120


def step(history):
    time.sleep(0.1)  # so that workers die in the middle of one
    return [*history, sum(history) % 1009 + 1 + (socket.gethostname() == LIAR)]


def point(number):
    time.sleep(0.1)
    return {"square": number**2 + (socket.gethostname() == LIAR), "root": number**0.5}


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)


class Hosts:
    def __init__(self, plan, stack):
        self.driver, self._hosts, self._stack = plan["driver"], plan["hosts"], stack
        self._workers, self._command = {}, None

    def launch(self, *command):
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=sys.stderr)
        self._stack.callback(process.wait)
        self._stack.callback(process.kill)
        return process

    def start_workers(self, command):
        self._command = command
        for host in self._hosts:
            self._start(host)
        return len(self._hosts)

    def _start(self, host):
        address, inside = self._hosts[host]
        named = ["unshare", "--uts", "sh", "-c", 'hostname "$0" && exec "$@"', host]
        self._workers[host] = self.launch(*inside, *named, sys.executable, *self._command(address))

    def replace_in_turn(self, grid):
        """Each step kills one worker, once the one before has been replaced."""
        for host in self._hosts:
            count = len(grid.workers)
            self._workers[host].kill()
            self._start(host)
            yield host
            wait_for(lambda count=count: len(grid.workers) > count)


def dask(hosts, stack, each=1):
    from distributed import Client

    def options(address):
        return "--host", address, "--no-dashboard", "--dashboard-address", f"{address}:0"

    scheduler = f"tcp://{hosts.driver}:8786"
    hosts.launch(sys.executable, "-m", "dask", "scheduler", *options(hosts.driver))
    worker = "-m", "dask", "worker", scheduler, "--no-nanny", "--nthreads", "1"
    count = sum(hosts.start_workers(lambda at: (*worker, *options(at))) for _ in range(each))
    client = stack.enter_context(Client(scheduler, timeout=PATIENCE_S))
    client.wait_for_workers(count, timeout=PATIENCE_S)
    return client


def ipyparallel(hosts, stack):
    from ipyparallel import Client

    profile = f"--profile-dir={Path('profile').absolute()}"
    addresses = f"--ip={hosts.driver}", f"--location={hosts.driver}"
    controller = hosts.launch(sys.executable, "-m", "ipyparallel.controller", profile, *addresses)
    stack.callback(controller.terminate)  # so that it ends its own children
    files = [Path(f"profile/security/ipcontroller-{side}.json") for side in ("client", "engine")]
    wait_for(lambda: all(file.exists() and file.read_text().endswith("}") for file in files))
    count = hosts.start_workers(lambda _: ("-m", "ipyparallel.engine", profile))
    client = Client(str(files[0]), timeout=PATIENCE_S)
    stack.callback(client.close)
    client.wait_for_engines(count, timeout=PATIENCE_S, interactive=False)
    return client


def chain(grid, killings):
    kept = grid.keep(step, [])
    for number in range(1, STEPS):
        before, kept = kept, grid.keep(step, kept)
        if number % 6 == 0:
            wait_for(before.done)
            next(killings)
    assert next(killings, None) is None, "a worker was spared"
    return kept.fetch().result(PATIENCE_S)


def sweep(grid, killings):
    rows = []
    for row in grid.map(point, range(POINTS)):
        rows.append(row)
        if len(rows) % 20 == 0:
            next(killings, None)
    assert next(killings, None) is None, "a worker was spared"
    return rows


def crowd(grid, _):
    """Nobody is killed, and the lying host has two workers, which could outvote a third."""

    def mapper(number):
        yield "total", point(number)["square"]

    job = grid.mapreduce(mapper, lambda _, squares: sum(squares), range(24))
    ran = grid.run(lambda: str(step([])).encode()).path().read_text()
    return [job.results["total"], ran, [row["square"] for row in grid.map(point, range(24))]]


CASES = {
    "chain": (dask, chain),
    "sweep": (ipyparallel, sweep),
    "crowd": (partial(dask, each=2), crowd),
}


if __name__ == "__main__":
    start, work = CASES[sys.argv[1]]
    os.environ["IPYTHONDIR"] = os.environ["TMPDIR"] = os.getcwd()
    with ExitStack() as stack:
        hosts = Hosts(json.loads(sys.argv[2]), stack)
        with Grid(start(hosts, stack), faulty=1) as grid:
            result = work(grid, hosts.replace_in_turn(grid))
            rows = str(grid.ledger()).splitlines()
            blamed = [row.split()[0] for row in rows if "other manifest" in row]
            workers = [asdict(worker) for worker in grid.status()]
            print(json.dumps({"result": result, "blamed": blamed, "workers": workers}))
