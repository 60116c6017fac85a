"""Starting a grid, the basic call, and leaving."""

import json
import os
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

from nbart import Cluster, Error, UsageError
from nbart.audit import audit
from nbart.grid import Grid, JobFailed, current_worker
from nbart.model.endpoint import Endpoint
from tests.grid.scenes import COUNTS, LINES, PATIENT_S, add, wait_for, words
from tests.grid.threads import Threads


@pytest.fixture(scope="module")
def grid():
    with Grid(Threads(5), grace=PATIENT_S) as grid:
        yield grid


def endpoints(grid):
    members = Cluster.load(grid.logs / "cluster.toml").members
    return {name: Endpoint.parse(member.endpoint) for name, member in members.items()}


def test_a_result_goes_to_the_chosen_workers_and_no_others(grid):
    producers, consumers = grid.workers[:3], grid.workers[3:]
    first = grid.run(str.encode, "seven", producers=producers, consumers=consumers)
    assert first.certificate.certified_producers == producers
    assert first.certificate.certified_consumers == consumers

    def shout():
        return first.path().read_bytes().upper()

    assert grid.run(shout, producers=consumers).path().read_bytes() == b"SEVEN"
    with pytest.raises(JobFailed, match=r"is not here\. It is with w3 and w4"):
        grid.run(lambda it: pickle.loads(it).path(), pickle.dumps(first), producers=producers)


def test_a_delivery_is_an_input_wherever_the_task_lands(grid):
    first = grid.run(str.encode, "seven", producers=grid.workers[3:], faulty_producers=0)

    def describe():
        return first.path().read_bytes(), first.certificate.certified_producers

    assert grid.submit(describe).result() == (b"seven", ("w3", "w4"))
    assert grid.run(first.path, producers=grid.workers[:3]).path().read_bytes() == b"seven"
    job = grid.mapreduce(lambda it: [(it.path().read_text(), 1)], add, [first, first])
    assert job.results == {"seven": 2}
    assert pickle.loads(pickle.dumps(first)).certificate == first.certificate


def test_what_release_1_pickled_still_loads(grid):
    certificate = grid.run(bytes, 1).certificate

    def old(name, state):
        """As a dataclass of the module nbart.grid.grid was written."""
        start = f"cnbart.grid.grid\n{name}\n)".encode() + pickle.NEWOBJ
        return pickle.loads(start + pickle.dumps(state, 2)[2:-1] + pickle.BUILD + pickle.STOP)

    delivery = old("Delivery", {"certificate": certificate, "_grid": "closed long ago"})
    assert delivery.certificate == certificate
    with pytest.raises(UsageError, match="It is with driver"):
        delivery.path()
    job = old("Job", {"results": {"a": 1}, "certificates": {"job1": certificate}})
    assert (job.results, job.certificates) == ({"a": 1}, {"job1": certificate})
    assert pickle.loads(pickle.dumps(job)) == job


def test_the_driver_can_produce(grid):
    sent = grid.run(current_worker_bytes, producers=["driver"], consumers=grid.workers)
    assert sent.certificate.certified_consumers == grid.workers
    assert grid.submit(lambda: sent.path().read_text()).result() == "driver"


def current_worker_bytes():
    return current_worker().encode()


def test_a_result_can_be_a_file(grid, tmp_path):
    def write():
        (path := tmp_path / current_worker()).write_bytes(b"on disk")
        return path

    assert grid.run(write).path().read_bytes() == b"on disk"


def test_values_do_not_pass_through_the_grid():
    backend = Threads(3)
    with Grid(backend, grace=PATIENT_S) as grid:
        delivery = grid.run(lambda: b"ab" * 1_000_000, consumers=grid.workers)
        assert grid.run(delivery.path).path().stat().st_size == 2_000_000
        job = grid.mapreduce(lambda n: [(n, "ab" * n)], lambda n, texts: max(texts), [1_000_000])
        assert job.results == {1_000_000: "ab" * 1_000_000}
    assert len(pickle.dumps(backend.traffic)) < 200_000


def test_jobs_from_several_threads_share_a_grid(grid):
    def count(_):
        return grid.mapreduce(words, add, LINES, map_tasks=1, partitions=1).results

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(count, range(3))) == [COUNTS] * 3


@pytest.mark.long
def test_the_logs_outlive_the_grid_and_the_commands_read_them(tmp_path):
    logs = tmp_path / "logs"
    with Grid(Threads(3), logs=logs, worker_logs=tmp_path / "theirs", grace=PATIENT_S) as grid:
        job = grid.mapreduce(words, add, LINES, map_tasks=2)
    audits = list(audit(logs / "cluster.toml", [logs, tmp_path / "theirs"]))
    assert {result.transfer: result.certificate for result in audits} == job.certificates
    assert [len(result.logs) for result in audits] == [7, 7, 5]
    command = [sys.executable, "-m", "nbart", "ledger", logs / "cluster.toml", logs, "--json"]
    assert json.loads(subprocess.check_output(command))["counted"] == 3
    with pytest.raises(UsageError, match="Give each grid a new folder"):
        Grid(Threads(3), logs=logs)


def test_leaving_stops_the_nodes_of_a_grid_that_goes_on(tmp_path):
    with Grid(Threads(3), scratch=tmp_path) as grid:
        delivery = grid.run(bytes, 10, consumers=grid.workers)
        ports = {endpoint.port for endpoint in endpoints(grid).values()}

    def listening():
        found = psutil.Process().net_connections()
        return {c.laddr.port for c in found if c.status == psutil.CONN_LISTEN}

    wait_for(lambda: not ports & listening() and not list(tmp_path.iterdir()))
    with pytest.raises(UsageError, match="until the grid is closed"):
        delivery.path()
    with pytest.raises(UsageError, match="the grid is closed"):
        grid.run(bytes)


@pytest.mark.long
def test_local_workers_end_with_a_driver_that_is_killed(tmp_path):
    script = (
        "import os, time, nbart.grid\n"
        "def stall(): print(os.getpid(), flush=True); time.sleep(600)\n"
        "nbart.grid.Grid(1).run(stall)"
    )
    environment = {**os.environ, "TMPDIR": str(tmp_path)}
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, env=environment
    ) as driver:
        assert int(driver.stdout.readline()) != driver.pid
        driver.kill()
        assert driver.stdout.read() == b""  # the worker holds this pipe for as long as it lives
    assert not list(tmp_path.iterdir())


def test_a_worker_that_cannot_start_is_left_out(caplog):
    class OneDead(Threads):
        def submit(self, worker, task):
            if worker is self.workers[1]:
                raise ConnectionError("engine lost")
            return super().submit(worker, task)

    with Grid(OneDead(4)) as grid:
        assert grid.workers == ("w0", "w2", "w3")
    assert "w1 is left out of the grid: ConnectionError: engine lost" in caplog.text


def test_a_grid_that_never_answers_is_an_error():
    backend, gate = Threads(1), threading.Event()
    backend.submit(backend.workers[0], gate.wait)
    with pytest.raises(Error, match="no node started on w0: it did not answer"):
        Grid(backend, start_timeout=0)
    gate.set()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"backend": 2.0}, "a float is not a grid"),
        ({"backend": "dask"}, "is not a pool"),
        ({"backend": "tcp://scheduler:8786"}, r"is an address.*Client\('tcp://scheduler:8786'\)"),
        ({"backend": 0}, "1 worker or more"),
        ({"backend": Threads(0)}, "has no workers"),
        ({"advertise": "eth0"}, "is not a network"),
        ({"grace": -1}, "grace must be a number of seconds"),
        ({"logs": Path(__file__) / "logs"}, "cannot use the state folder"),
    ],
)
def test_a_grid_that_cannot_work_is_refused(options, message):
    with pytest.raises(UsageError, match=message):
        Grid(**{"backend": Threads(1), **options})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda grid: grid.run(b"value"), "function must be callable"),
        (lambda grid: grid.run(bytes, producers=[0]), "0 is not in this grid"),
        (lambda grid: grid.run(bytes, consumers="w0"), "must be a list of names"),
        (lambda grid: grid.run(bytes, faulty_producers=3), "cannot tolerate 3"),
        (lambda grid: grid.run(bytes, threading.Lock()), "cannot be sent to the workers"),
        (lambda grid: grid.mapreduce(words, add, "file.txt"), "inputs must be a list"),
        (lambda grid: grid.mapreduce(words, add, [], faulty=3), "Add 2 workers"),
        (lambda grid: grid.mapreduce(words, add, [], replicas=2), "replicas must be .* 3 or more"),
        (lambda grid: grid.mapreduce(words, add, [], partitions=0), "partitions must be"),
        (lambda grid: grid.mapreduce(words, add, [], partitions=9999), "Use fewer"),
    ],
)
def test_a_call_that_cannot_work_is_refused(grid, call, message):
    with pytest.raises(UsageError, match=message):
        call(grid)


def test_a_result_that_is_not_bytes_is_explained(grid):
    with pytest.raises(JobFailed, match=r"returned a str\. It must return bytes"):
        grid.run(str, 7)
