"""A real pool: its operator's commands, and `nbart work` processes."""

import json
import os
import signal
import subprocess
import sys
from contextlib import ExitStack

from nbart.cli.ports import reserved_ports
from nbart.grid import Grid
from nbart.grid.pool import operating
from tests.grid.scenes import wait_for

NBART = [sys.executable, "-m", "nbart"]


def nbart(*words, **options):
    return subprocess.run([*NBART, *map(str, words)], capture_output=True, text=True, **options)


class Worker:
    """`program` is Python that runs before the command, to make a faulty worker."""

    def __init__(self, home, *words, before=(), program="", env=None):
        self.home, self.log = home, home.with_name(f"{home.name}.log")
        main = f"{program}\nfrom nbart.cli import main\nmain()"
        self._command = [*before, sys.executable, "-c", main, "work", "--home", str(home)]
        self._command += map(str, words)
        self._env = os.environ | (env or {})
        self.start()

    def start(self):
        with self.log.open("a") as log:
            self.process = subprocess.Popen(self._command, stdout=log, stderr=log, env=self._env)

    @property
    def said(self):
        return self.log.read_text()

    def wait_until_it_says(self, text):
        wait_for(lambda: text in self.said or self.process.poll() is not None)
        assert text in self.said

    def stop(self, how=signal.SIGINT):
        self.process.send_signal(how)
        return self.process.wait(60)


class Pool:
    def __init__(self, folder, address=None):
        self.folder, self.path, self.workers = folder, folder / "pool", []
        self._ports = ExitStack()
        (port,) = self._ports.enter_context(reserved_ports(1))
        self.address = address or f"127.0.0.1:{port}"
        operating.init(self.path, self.address, None)

    def invite(self, owner, seconds=3600):
        return operating.invite(self.path, owner, seconds).reveal()

    def start(self, *words, home=None, **options):
        home = self.folder / (home or f"home{len(self.workers)}")
        self.workers.append(worker := Worker(home, *words, **options))
        return worker

    def add(self, owner, *words, **options):
        return self.start(self.invite(owner), *words, **options)

    def grid(self, present=0, **options):
        """It waits for so many workers."""
        grid = Grid(self.path, **{"progress": False, **options})
        try:
            wait_for(lambda: sum(it.state != "gone" for it in grid.status()) >= present)
        except BaseException:
            grid.close()
            raise
        return grid

    def status(self):
        return json.loads(nbart("pool", "status", self.path, "--json", check=True).stdout)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for worker in self.workers:
            worker.process.kill()
            worker.process.wait()
        self._ports.close()
