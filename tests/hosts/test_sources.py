"""Pipes and commands as the value."""

import io
import os
import signal
import socket
import subprocess
import threading

import psutil
import pytest

import nbart
from tests.lab import NBART, PATIENCE_S, Process, until


class Stuttering(io.RawIOBase):
    """A non-blocking stream, which has nothing at every second read."""

    def __init__(self, value):
        self.parts = iter([value[:1000], None, value[1000:], None, b""])

    def read(self, size=-1):
        return next(self.parts)


def test_a_stream_with_nothing_to_give_has_not_ended(trio):
    trio.offer(Stuttering(trio.value))
    assert trio.receive() == trio.value


@pytest.mark.parametrize("buffering", [0, -1])
def test_a_non_blocking_pipe_is_read_to_its_end(trio, buffering):
    reading, writing = os.pipe()
    os.set_blocking(reading, False)
    os.write(writing, trio.value[:1000])

    def finish():
        with open(writing, "wb") as pipe:
            pipe.write(trio.value[1000:])

    assert trio.producer
    threading.Timer(0.3, finish).start()
    with open(reading, "rb", buffering) as pipe:
        trio.offer(pipe)
    assert trio.receive() == trio.value


def test_a_silent_pipe_times_out_in_python_and_can_be_tried_again(trio):
    os.mkfifo(fifo := trio.folder / "fifo")
    with pytest.raises(nbart.NotFinished, match="fifo was being read"):
        trio.producer.produce(trio.lab.terms(), fifo, timeout=0.1)
    threading.Thread(target=fifo.write_bytes, args=[trio.value], daemon=True).start()
    trio.offer(fifo)
    assert trio.receive() == trio.value


def test_a_socket_that_falls_silent_times_out(trio):
    near, far = socket.socketpair()
    with near, far, near.makefile("rb") as stream:
        far.sendall(b"a part")
        with pytest.raises(nbart.NotFinished, match="Nothing was signed"):
            trio.producer.produce(trio.lab.terms(), stream, timeout=0.1)


@pytest.mark.long
def test_a_silent_input_shows_progress_and_times_out(trio):
    process = trio.lab.start("p0", "--timeout", "2", file="-", stdin=subprocess.PIPE)
    with process.popen.stdin as pipe:
        pipe.write(b"123")
        pipe.flush()
        assert process.finish(3)["closed"] is False
    assert "p0: reading standard input, 3 B so far" in process.stderr
    assert "timed out while reading standard input" in process.stderr
    assert not trio.lab.events("p0")


def test_an_empty_pipe_gets_a_warning_that_points_to_run(trio):
    result = trio.shell("false | produce - --timeout 0.2")
    assert "warning: standard input is empty" in result.stderr
    assert "--run" in result.stderr


@pytest.mark.long
def test_a_command_that_fails_signs_nothing_and_leaves_the_name_free(trio):
    assert trio.closing
    consuming = trio.consume()
    failures = {
        "sh -c 'echo part; exit 7'": "sh exited with 7",
        "sh -c 'echo part; kill -9 $$'": "sh was ended by SIGKILL",
        "./absent": "cannot run ./absent: No such file",
    }
    for command, cause in failures.items():
        # A parent that ignores SIGCHLD must not make failures look like successes.
        result = trio.shell(f"trap '' CHLD; produce --run -- {command}")
        assert (result.returncode, result.stdout) == (1, b"")
        assert cause in result.stderr
    assert (
        trio.shell(
            "produce --run -- cat - <(tail -c +10 value.bin) < <(head -c 9 value.bin)"
        ).returncode
        == 0
    )
    assert consuming.result(PATIENCE_S) == trio.value


@pytest.mark.mostly_long
@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGHUP])
def test_a_stopped_producer_stops_its_command_and_what_that_started(trio, stop):
    role = ["produce", trio.lab.path, "--as", "p0", "--transfer", "t"]
    process = Process(
        [*NBART, *role, "--run", "--", "sh", "-c", "sleep 600 | cat"],
        trio.folder / "p0",
        preexec_fn=lambda: signal.signal(stop, signal.SIG_DFL),
    )
    trio.lab.stack.callback(process.kill)
    parent = psutil.Process(process.popen.pid)
    until(lambda: len(parent.children(recursive=True)) == 3)
    family = parent.children(recursive=True)
    process.popen.send_signal(stop)
    process.finish(3)

    def ended(member):
        try:
            return member.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    until(lambda: all(map(ended, family)))
    assert not trio.lab.events("p0")
