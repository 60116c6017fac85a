"""Real `nbart serve` processes for a lab's nodes, and a client that knows only control.proto."""

import json
import os
import resource
import signal
import socket
from contextlib import ExitStack, closing, contextmanager, suppress

import psutil
import zmq

import nbart
from nbart.wire import control_pb2 as pb
from tests.lab import NBART, PATIENCE_S, Process, until


def no_core():
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


class Service:
    def __init__(self, lab, name, *extra):
        self.lab, self.name, self.extra = lab, name, extra
        self.lives, self.pids = [], set()
        lab.stack.callback(self.stop)
        self.start()

    def start(self):
        command = [*NBART, "serve", self.lab.path, "--as", self.name, "--json", *self.extra]
        self.stem = self.lab.folder / f"serve-{self.name}-{len(self.lives)}"
        self.lives.append(Process(command, self.stem, preexec_fn=no_core))
        self.parent = self.lives[-1].popen

    def ready(self):
        def line():
            assert self.parent.poll() is None, self.lives[-1].stderr
            return self.stem.with_suffix(".out").read_text().rpartition("\n")[0]

        self.endpoint = json.loads(until(line))["endpoint"]
        return self

    @property
    def node(self):
        """The process of the node, as soon as there is one."""

        def alive():
            with suppress(psutil.Error):
                children = psutil.Process(self.parent.pid).children()
                return [child for child in children if child.status() != psutil.STATUS_ZOMBIE]

        (child,) = until(alive)
        self.pids.add(child)
        return child

    def kill(self, node=False, parent=False):
        child = self.node
        if parent:
            self.parent.kill()
        if node:
            with suppress(psutil.NoSuchProcess):
                child.kill()
        if parent:
            self.parent.wait()
        until(lambda: gone(child))

    def log(self, event=None):
        lines = [line for life in self.lives for line in life.stderr.split("\n")[:-1]]
        ours = (json.loads(line) for line in lines if line.startswith("{"))  # libzmq writes too
        return [line for line in ours if event in (None, line["event"])]

    def reload(self, outcome="reloaded"):
        before = len(self.log(outcome))
        self.parent.send_signal(signal.SIGHUP)
        return until(lambda: self.log(outcome)[before:])[0]

    def stop(self):
        if self.parent.poll() is None:
            self.parent.terminate()
            assert self.parent.wait(PATIENCE_S) == 0, self.lives[-1].stderr
        assert "Traceback" not in self.lives[-1].stderr

    def connect(self, **options):
        connection = nbart.Cluster.load(self.lab.path).connect(self.name, **options)
        self.lab.stack.callback(connection.detach)
        return connection

    @contextmanager
    def socket(self, kind=zmq.REQ):
        with zmq.Context() as context, closing(context.socket(kind)) as sock:
            sock.linger, sock.rcvtimeo = 0, PATIENCE_S * 1000
            sock.connect(self.endpoint)
            yield sock

    def ask(self, data=None, **fields):
        with self.socket() as sock:
            sock.send(pb.Request(**fields).SerializeToString() if data is None else data)
            return pb.Answer.FromString(sock.recv())


def serve(lab, *names):
    services = [Service(lab, name) for name in names or lab.names]
    return [service.ready() for service in services]


def gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def listing(service, part):
    return os.listdir(service.lab.folder / "state" / service.name / ".service" / part)


def alone(lab, transfer, name="p0"):
    """Terms in which one node plays every part."""
    roles = {"producers": [name], "consumers": [name], "observer": name}
    return lab.terms(transfer, **roles, faulty_producers=0, faulty_consumers=0, blocks=1)


def stop_detached(folder):
    """Stop each service that `--detach` has left under this folder, and wait until it is gone."""
    for path in folder.rglob(".service/pid"):
        with suppress(FileNotFoundError, psutil.NoSuchProcess):
            process = psutil.Process(int(path.read_text()))
            if "serve" in process.cmdline():
                process.terminate()
                until(lambda process=process: gone(process))


def free_run_of_ports(count):
    """Below the range from which the kernel hands ports out, so that nobody else takes them."""
    for first in range(20_000 + os.getpid() % 1000 * 10, 32_000, count):
        with suppress(OSError), ExitStack() as stack:
            for port in range(first, first + count):
                stack.enter_context(socket.create_server(("127.0.0.1", port)))
            return first
    raise AssertionError("no ports are free")
