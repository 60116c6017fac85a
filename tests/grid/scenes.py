"""Mappers and reducers that misbehave on chosen workers, and real text for them to count."""

import os
import signal
import sys
import threading
import time
from collections import Counter
from pathlib import Path

import cloudpickle

from nbart.grid import current_worker

cloudpickle.register_pickle_by_value(sys.modules[__name__])  # other grids' workers lack this path

ROOT = Path(__file__).parents[2]
TEXT = (ROOT / "LICENSE").read_text() + "naïve Straße 東京\u3000東京 🙂\u00a0naïve\n"
LINES = TEXT.splitlines()
COUNTS = dict(Counter(TEXT.split()))
PATIENT_S = 600  # a grace period that no test may sit through


def words(line):
    """Emits in the order of a set, which differs with each worker's hash seed."""
    found = line.split()
    return [(word, 1) for word in set(found) for _ in range(found.count(word))]


def add(word, counts):
    return sum(counts)


def on(workers, misdeed, function):
    """`function`, except on these workers."""
    return lambda *args: (misdeed if current_worker() in workers else function)(*args)


def invent(line):
    return [(word, 2) for word in line.split()]


def inflate(word, counts):
    return sum(counts) + 1


def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def hang(*_):
    threading.Event().wait()


def complain(*_):
    raise LookupError("no such shelf")


def wait_for(condition):
    while not condition():
        time.sleep(0.02)


def withheld(job):
    """The causes for which each producer went unrewarded."""
    causes = {}
    for certificate in job.certificates.values():
        for worker, reason in certificate.withheld_producers.items():
            causes.setdefault(worker, set()).add(str(reason.cause))
    return causes


class Tally:
    """Notes which workers have run something. It is a file, so its copies note in one place."""

    def __init__(self, path):
        self._path = path
        path.touch()

    def note(self, what=""):
        with self._path.open("a") as file:
            file.write(f"{current_worker()} {what}\n")

    def workers(self, what=""):
        rows = (line.partition(" ") for line in self._path.read_text().splitlines())
        return sorted(worker for worker, _, noted in rows if noted == str(what))


def held_until(gate, result=None):
    wait_for(gate.exists)
    return result
