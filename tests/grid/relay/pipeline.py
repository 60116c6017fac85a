"""A pipeline's programs, as sockets and threads of the test, and relays between them."""

import signal
import threading
from contextlib import ExitStack

import zmq

from nbart.cli.ports import reserved_ports
from tests.lab import NBART, PATIENCE_S, Process, until


def answer_to(frames):
    return (b"re", *frames)


def honest(frames, send):
    send(answer_to(frames))


class Endpoints(ExitStack):
    def new(self):
        (port,) = self.enter_context(reserved_ports(1))
        return f"tcp://127.0.0.1:{port}"


class WorkerProgram:
    """`behave(frames, send)` gets each message. If it raises SystemExit, the program has died."""

    def __init__(self, feed, collect, behave=honest, restarts=False):
        self.behave, self.seen, self.most_at_once = behave, [], 0
        self._stopping = False
        self._thread = threading.Thread(target=self._main, args=(feed, collect, restarts))
        self._thread.start()

    def _main(self, feed, collect, restarts):
        while not self._stopping:
            try:
                self._live(feed, collect)
            except SystemExit:
                self._stopping |= not restarts

    def _live(self, feed, collect):
        context = zmq.Context()
        try:
            tasks, results = context.socket(zmq.PULL), context.socket(zmq.PUSH)
            tasks.connect(feed)
            results.connect(collect)
            while not self._stopping:
                if tasks.poll(50):
                    self.seen.append(frames := tuple(tasks.recv_multipart()))
                    self.most_at_once = max(self.most_at_once, 1 + tasks.poll(0))
                    self.behave(frames, results.send_multipart)
        finally:
            context.destroy(0)

    def close(self):
        self._stopping = True
        self._thread.join(PATIENCE_S)


class Pipeline(ExitStack):
    """A ventilator and a sink, and a relay on that pool."""

    def __init__(self, pool, folder):
        super().__init__()
        self._pool, self._folder, endpoints = pool, folder, self.enter_context(Endpoints())
        self._context = zmq.Context()
        self.callback(self._context.destroy, 0)
        self.pull, self.push = endpoints.new(), endpoints.new()
        self.ventilator = self._context.socket(zmq.PUSH)
        self.ventilator.sndhwm, self.ventilator.sndtimeo = 10, 1000 * PATIENCE_S
        self.ventilator.bind(self.pull)

    def open_sink(self, **options):
        self.sink = self._context.socket(zmq.PULL)
        for name, value in {"rcvtimeo": 1000 * PATIENCE_S, **options}.items():
            setattr(self.sink, name, value)
        self.sink.bind(self.push)

    def start(self, *words, pull=True):
        ends = ["--push", self.push, *(["--pull", self.pull] if pull else [])]
        command = [*NBART, "relay", self._pool, "--json", *ends, *words]
        self.relay = Process(command, self._folder / "relay")
        self.callback(self.relay.kill)

    def send(self, messages):
        for frames in messages:
            self.ventilator.send_multipart(frames)

    def receive(self, count):
        return sorted(tuple(self.sink.recv_multipart()) for _ in range(count))

    def wait_until_it_says(self, text):
        until(lambda: text in self.relay.stderr or self.relay.popen.poll() is not None)
        assert text in self.relay.stderr

    def stop(self, code=0):
        self.relay.popen.send_signal(signal.SIGINT)
        return self.relay.finish(code)
