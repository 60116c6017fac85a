"""What tasks do to the process that runs them. A child imports this, so it stays light."""

import ctypes
import faulthandler
import io
import locale
import os
import resource
import signal
import subprocess
import sys
import time
from contextlib import suppress

STATUS_LINES = ("SigBlk", "SigIgn", "SigPnd", "ShdPnd", "Umask")


def state():
    """As this process sees itself, and as a program that it starts does."""
    streams = (sys.stdin, sys.stdout, sys.stderr, sys.__stdout__)
    with open("/proc/thread-self/status") as status:
        facts = [line for line in status if line.startswith(STATUS_LINES)]
    return {
        "system": facts,
        "handlers": [repr(signal.getsignal(number)) for number in signal.valid_signals()],
        "timers": [signal.getitimer(timer) for timer in range(3)],
        "wakeup": signal.set_wakeup_fd(-1),
        "folder": os.getcwd(),
        "environment": dict(os.environ),
        "inherited": sorted(subprocess.check_output(["/usr/bin/env", "-0"]).split(b"\0")),
        "zone": time.tzname,
        "path": sys.path,
        "locale": locale.setlocale(locale.LC_ALL),
        "limits": [resource.getrlimit(kind) for kind in range(10)],
        "streams": [(s.name, s.closed, s.encoding, s.fileno(), list(vars(s))) for s in streams],
        "files": [(os.readlink(f"/proc/self/fd/{fd}"), os.get_blocking(fd)) for fd in range(3)],
    }


def replace_stdout():
    with open(os.devnull, "w") as sys.stdout:
        print("noise")


def wrap_stdout():
    sys.stdout = io.TextIOWrapper(sys.stdout.buffer, "utf-16")


def reopen_stdout():
    sys.stdout = os.fdopen(1, "w")


def take_streams_apart():
    sys.stdout.detach()
    sys.stderr.close()
    sys.stdin.close()
    del sys.__stdout__


def reconfigure_streams():
    sys.stdout.reconfigure(encoding="latin-1")
    sys.stderr.write = len
    os.set_blocking(1, False)


def close_descriptors():
    print("unsent", end="")
    os.closerange(0, 3)


def break_pipe():
    reader, writer = os.pipe()
    os.dup2(writer, 1)
    os.close(reader)
    print("unsent", end="")


def fill_pipe():
    _, writer = os.pipe()
    os.set_blocking(writer, False)
    with suppress(BlockingIOError):
        while True:
            os.write(writer, bytes(4096))
    os.set_blocking(writer, True)
    os.dup2(writer, 1)
    print("unsent", end="")


def fill_disk():
    os.dup2(os.open("/dev/full", os.O_WRONLY), 1)
    print("unsent", end="")


def change_signals():
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    signal.signal(signal.SIGTERM, print)
    signal.set_wakeup_fd(os.pipe2(os.O_NONBLOCK)[1])


def leave_a_signal_pending():
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
    signal.raise_signal(signal.SIGUSR1)


def set_timers():
    signal.alarm(100)
    signal.setitimer(signal.ITIMER_PROF, 100)
    faulthandler.dump_traceback_later(100, exit=True)


def change_environment():
    os.environ["TZ"] = "JST-9"
    time.tzset()
    del os.environ["PATH"]
    os.putenv("BEHIND", "its back")
    ctypes.CDLL(None).setenv(b"FROM", b"C", 1)
    os.environ = {}  # noqa: B003


def change_the_rest():
    os.chdir("/proc")
    os.umask(0o777)
    sys.path.insert(0, "/nowhere")
    locale.setlocale(locale.LC_ALL, "C")
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
    resource.setrlimit(resource.RLIMIT_NOFILE, (5, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))


def fail_after_changes():
    change_environment()
    replace_stdout()
    sys.exit(3)


CHANGES = [
    replace_stdout,
    wrap_stdout,
    reopen_stdout,
    take_streams_apart,
    reconfigure_streams,
    close_descriptors,
    break_pipe,
    fill_pipe,
    fill_disk,
    change_signals,
    leave_a_signal_pending,
    set_timers,
    change_environment,
    change_the_rest,
    fail_after_changes,
]


def say(text):
    print(text, end="")
    print(text, end="", file=sys.stderr)


def start_family():
    """A program, a fork, and a daemon that has left the session and lost its parent."""
    program = subprocess.Popen(["sleep", "300"]).pid
    if (fork := os.fork()) == 0:
        time.sleep(300)
        os._exit(0)
    daemon = subprocess.check_output(["sh", "-c", "setsid sleep 300 >/dev/null 2>&1 & echo $!"])
    return [os.getpid(), program, fork, int(daemon)]


def fork_and_return(ending):
    """The status of a fork that leaves the call by `ending`."""
    if (pid := os.fork()) == 0:
        return ending()
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


def hold_the_interpreter(started):
    started.touch()
    ctypes.PyDLL(None).sleep(300)


def import_after_changes(folder):
    sys.path.append(folder)
    os.environ["OF_THE_CALL"] = "1"
    __import__("sets_things_up")


def what_the_import_set():
    names = [name for name in os.environ if name.startswith("OF_THE_")]
    return names, signal.getsignal(signal.SIGALRM), [e for e in sys.path if "plugins" in e]


def origin():
    os.umask(mask := os.umask(0))
    flags = sys.flags.dont_write_bytecode, sys.warnoptions, sys.get_int_max_str_digits()
    return os.getcwd(), os.environ.get("STAGE"), sys.path, mask, flags, sys.stdout.write_through
