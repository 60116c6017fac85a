"""A ChildProcess, with no grid around it."""

import os
import pty
import signal
import subprocess
import sys
import termios
import threading
import time
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial

import psutil
import pytest

from nbart import Error
from nbart.grid.worker.process import ChildProcess, Origin, ProcessEnded
from tests.grid.local import deeds
from tests.grid.scenes import ROOT, wait_for

OWNER = """
import os, signal, sys, time
from dataclasses import replace
from functools import partial
from nbart.grid.worker.process import ChildProcess
from tests.grid.local import deeds
"""


@pytest.fixture
def start():
    with ExitStack() as stack:

        def start(**options):
            child = ChildProcess(**options)
            stack.callback(child.kill)
            return child

        yield start


def run(child, function, *args):
    return child.submit(partial(function, *args)).result()


def owner(program, **options):
    return subprocess.Popen([sys.executable, "-c", OWNER + program], cwd=ROOT, **options)


def living(pids):
    found = []
    for pid in pids:
        with suppress(psutil.NoSuchProcess):
            if psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
                found.append(pid)
    return found


def test_one_process_runs_the_tasks_in_order_and_outlasts_their_errors(start):
    child = start()
    pid = run(child, os.getpid)
    assert run(child, bytes.upper, b"a" * 2**22) == b"A" * 2**22
    with pytest.raises(ZeroDivisionError):
        run(child, divmod, 1, 0)
    with pytest.raises(TypeError, match="cannot pickle"):
        run(child, threading.Lock)
    with pytest.raises(TypeError, match="cannot pickle"):
        run(child, id, threading.Lock())
    with pytest.raises(Error, match="SystemExit: 3"):
        run(child, sys.exit, 3)
    with pytest.raises(Error, match="KeyboardInterrupt"):
        run(child, signal.raise_signal, signal.SIGINT)
    os.kill(pid, signal.SIGINT)  # while it is idle
    futures = [child.submit(time.monotonic_ns) for _ in range(50)]
    times = [future.result() for future in futures]
    assert times == sorted(times)
    assert run(child, os.getpid) == pid != os.getpid()


def test_a_child_loads_neither_the_driver_nor_a_node(start):
    modules = run(start(), eval, "list(__import__('sys').modules)")
    assert "nbart.grid.worker.child.runner" in modules
    assert {"nbart.grid.driver", "nbart.node", "cloudpickle", "zmq"}.isdisjoint(modules)


@pytest.mark.parametrize("change", deeds.CHANGES, ids=lambda change: change.__name__)
def test_what_a_task_does_to_its_process_does_not_reach_the_next(start, capfd, change):
    child = start(origin=buffered())
    before = run(child, deeds.state)
    error = child.submit(change).exception()
    assert (error is None) == (change is not deeds.fail_after_changes)
    assert run(child, deeds.state) == before
    run(child, deeds.say, "café")
    assert capfd.readouterr() == ("café", "café")


def buffered():
    origin = Origin.now()
    environment = {**origin.environment, "PYTHONUNBUFFERED": ""}
    return replace(origin, python=(sys.executable,), environment=environment)


def test_what_a_task_printed_before_it_changed_the_stream_arrives(start, capfd):
    child = start(origin=buffered())
    run(child, exec, "import sys; print('a', end=''); sys.stdout = None")
    run(child, exec, "import ctypes; ctypes.CDLL(None).printf(b'b')")
    run(child, exec, "import os, sys; sys.stdout = os.fdopen(1, 'w'); print('c', end='')")
    assert capfd.readouterr().out == "abc"


def test_a_file_that_took_the_number_of_a_closed_stream_is_left_alone(start, capfd, tmp_path):
    child = start(origin=buffered())
    path = tmp_path / "of-the-node"
    run(child, exec, f"import os; print('lost'); os.close(1); os.held = open({str(path)!r}, 'w')")
    run(child, print, "a")
    run(child, exec, "import os; os.held.write('its own'); os.held.close()")
    run(child, os.system, "echo b")
    assert (capfd.readouterr().out, path.read_text()) == ("a\nb\n", "its own")


def test_what_a_module_sets_up_as_it_is_imported_stays(start, tmp_path):
    (tmp_path / "sets_things_up.py").write_text(
        "import os, signal, sys\n"
        "os.environ['OF_THE_MODULE'] = '1'\n"
        "signal.signal(signal.SIGALRM, print)\n"
        "sys.path.append('/plugins')\n"
    )
    child = start()
    run(child, deeds.import_after_changes, str(tmp_path))
    assert run(child, deeds.what_the_import_set) == (["OF_THE_MODULE"], print, ["/plugins"])


@pytest.mark.parametrize(
    ("ending", "status"), [(int, 0), (partial(sys.exit, 7), 7), (partial(divmod, 1, 0), 1)]
)
def test_a_fork_that_leaves_its_task_ends_there(start, ending, status):
    child = start()
    pid = run(child, os.getpid)
    assert run(child, deeds.fork_and_return, ending) == status
    assert run(child, os.getpid) == pid


def test_kill_ends_a_task_that_holds_the_interpreter_and_all_that_was_started(start, tmp_path):
    child = start()
    family = run(child, deeds.start_family)
    running = child.submit(partial(deeds.hold_the_interpreter, tmp_path / "started"))
    waiting = child.submit(int)
    wait_for((tmp_path / "started").exists)
    assert living(family) == family
    child.kill()
    assert not child.alive
    assert not living(family)
    for future in (running, waiting, child.submit(int)):
        with pytest.raises(ProcessEnded, match="its process was killed by signal 9"):
            future.result()


@pytest.mark.parametrize(
    ("death", "how"),
    [
        (partial(os._exit, 5), "exited with status 5"),
        (partial(signal.raise_signal, signal.SIGKILL), "was killed by signal 9"),
        (partial(os.killpg, 0, signal.SIGTERM), "was killed by signal 15"),
    ],
)
def test_a_death_is_seen_despite_a_fork_and_takes_all_that_was_started(start, death, how):
    child = start()
    family = run(child, deeds.start_family)
    with pytest.raises(ProcessEnded, match=how):
        child.submit(death).result()
    assert not child.alive
    assert not living(family)


def test_a_killed_keeper_takes_its_group_with_it(start):
    child = start()
    *group, daemon = run(child, deeds.start_family)
    os.kill(daemon, signal.SIGKILL)
    os.kill(run(child, os.getppid), signal.SIGKILL)
    wait_for(lambda: not child.alive and not living(group))
    assert "signal 9" in str(child.submit(int).exception())


def test_a_child_that_cannot_start_says_how_it_ended(start):
    child = start(before=["sh", "-c", "exit 4"])
    with pytest.raises(ProcessEnded, match="exited with status 4"):
        run(child, int)
    assert not child.answered


def test_nothing_outlives_an_owner_that_is_killed_while_a_fork_of_it_lives(tmp_path):
    program = f"""
child = ChildProcess(last_task=partial(os.mkdir, {str(tmp_path / "last")!r}))
family = child.submit(deeds.start_family).result()
child.submit(partial(time.sleep, 300))
if os.fork() == 0:
    child.kill()  # which is not a fork's to do
    print(*family, flush=True)
sys.stdin.read()
os._exit(0)
"""
    with owner(program, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        family = list(map(int, process.stdout.readline().split()))
        assert len(living(family)) == 4
        process.kill()
        wait_for(lambda: not living(family))
    assert (tmp_path / "last").exists()


def test_programs_get_ordinary_signals_and_streams_whatever_the_owner_has(tmp_path):
    program = f"""
import subprocess
for number in (signal.SIGINT, signal.SIGHUP, signal.SIGCHLD):
    signal.signal(number, signal.SIG_IGN)
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
os.closerange(0, 3)
child = ChildProcess()
child.submit(partial(deeds.say, "to nobody")).result()
command = ["grep", "-E", "Sig(Ign|Blk)", "/proc/self/status"]
found = child.submit(partial(subprocess.check_output, command)).result()
how = child.submit(partial(os._exit, 5)).exception()
open({str(tmp_path / "found")!r}, "w").write(found.decode() + str(how))
"""
    assert owner(program).wait() == 0
    *masks, how = (tmp_path / "found").read_text().splitlines()
    assert [int(mask.split()[1], 16) & 0x7FFFFFFF for mask in masks] == [0, 0]
    assert how == "its process exited with status 5"


def test_a_terminal_that_stops_background_writers_shows_what_a_task_prints():
    program = """
import fcntl, termios
fcntl.ioctl(0, termios.TIOCSCTTY, 0)
child = ChildProcess()
child.submit(partial(print, "from the child")).result(60)
child.kill()
"""
    screen, terminal = pty.openpty()
    modes = termios.tcgetattr(terminal)
    modes[3] |= termios.TOSTOP
    termios.tcsetattr(terminal, termios.TCSANOW, modes)
    try:
        assert owner(program, stdin=terminal, stdout=terminal, start_new_session=True).wait() == 0
        assert os.read(screen, 100) == b"from the child\r\n"
    finally:
        os.close(screen)
        os.close(terminal)


def test_a_child_has_the_folder_and_priority_that_it_is_given(start, tmp_path):
    child = start(nice=3, cwd=tmp_path)
    assert run(child, os.getcwd) == str(tmp_path)
    assert run(child, os.nice, 0) == min(19, os.nice(0) + 3)


def test_a_relative_path_finds_nothing_once_the_first_folder_is_gone(start, tmp_path, monkeypatch):
    (tmp_path / "first").mkdir()
    with monkeypatch.context() as patch:
        patch.chdir(tmp_path / "first")
        origin = Origin.now()
    (tmp_path / "first").rmdir()
    assert run(start(origin=origin), os.listdir) == []
