"""What a grid says, and keeps, when replicas differ."""

import json
import re
import socket
import time
from contextlib import closing
from dataclasses import replace

import dask
import numpy as np
import pytest

from nbart.grid import JobFailed, current_worker, texts
from nbart.grid.driver.checks import fetching
from nbart.grid.home import disputes
from nbart.grid.home.home import Home
from tests.grid.checks.lab import by_worker, grid_of, keep_bytes_back
from tests.grid.commands.test_map import mapped
from tests.grid.pool.lab import nbart
from tests.grid.scenes import held_until, wait_for


def fit(size, depth=0):
    return {"score": 0.5, "fit_time": by_worker(0.031, 0.029, 0.033)}


def solve(number):
    return {"answer": number + (number == 7 and current_worker() == "w1")}


@pytest.fixture(scope="module")
def grid():
    with grid_of(standby=False) as grid:
        yield grid


@pytest.mark.parametrize(
    "call",
    [
        lambda grid: grid.submit(fit, 10).result(),
        lambda grid: list(grid.map(fit, range(3), chunksize=3)),
        lambda grid: grid.keep(fit, 10).fetch().result(),
        lambda grid: grid.submit(len, grid.keep(fit, 10)).result(),
        lambda grid: grid.compute(dask.delayed(len)(dask.delayed(fit)(1)), dask.delayed(fit)(2)),
    ],
)
def test_an_error_names_the_place_and_both_values(grid, call):
    with pytest.raises(
        JobFailed, match=r"\['fit_time'\]: 0\.0\d+ on w\d, 0\.0\d+ on w\d.*unchecked"
    ):
        call(grid)
    last = grid.disputes()[-1]
    assert ("fit" in last.function, last.difference.startswith("['fit_time']")) == (True, True)
    assert (last.outvoted, sorted(last.domains)) == ((), ["lab-w0", "lab-w1", "lab-w2"])


def test_a_commands_failure_names_the_file_that_differs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "input").touch()
    _, _, failed = mapped(["input"], "sh", "-c", "echo $$ > pid", faulty=1)
    assert re.search(r"the file pid: .* on w\d, .* on w\d.* A command's output", failed["input"])


def test_the_record_of_an_outvoted_worker_names_the_one_call_of_its_batch(tmp_path, caplog):
    with grid_of(standby=False, home=tmp_path / "home") as grid:
        assert list(grid.map(solve, range(20), chunksize=20)) == [{"answer": n} for n in range(20)]
        wait_for(lambda: any(it.outvoted for it in grid.status()))
        (found,) = grid.disputes()
    assert (found.function, found.arguments) == ("solve", "7")
    assert (found.outvoted, found.domains) == (("w1",), ("lab-w1",))
    assert (found.machines, abs(found.time - time.time()) < 600) == ((socket.gethostname(),), True)
    assert "['answer']: 7 on w" in found.difference
    assert "8 on w1" in found.difference
    (warning,) = [it for it in caplog.messages if "outvoted" in it]
    assert f"solve(7), {found.difference}" in warning

    (kept,) = json.loads(nbart("pool", "disputes", tmp_path / "home", "--json").stdout)["disputes"]
    assert (kept["difference"], kept["machines"]) == (found.difference, list(found.machines))
    assert "solve(7): w1 was outvoted" in nbart("pool", "disputes", tmp_path / "home").stdout


def test_a_liar_that_keeps_its_bytes_back_delays_no_result_and_is_still_on_record(monkeypatch):
    with grid_of() as grid:
        liar = keep_bytes_back(grid, "w1", monkeypatch)
        driver = grid._driver
        while not driver.loop.call(driver.disputes.undescribed):
            assert grid.submit(solve, 7).result() == {"answer": 7}
        assert driver.disputes.count == 0
        monkeypatch.setattr(fetching, "LOOK_EVERY_S", 100)
        assert "w1 did not hand its bytes over" in grid.disputes()[0].difference
        wait_for(lambda: not len(liar))


def test_a_lie_that_is_far_larger_than_the_result_is_not_fetched():
    with grid_of() as grid:
        while not grid.disputes():
            assert grid.submit(lambda: bytes(2**21 * (current_worker() == "w1"))).result() == b""
        assert ", and 2,097," in grid.disputes()[0].difference
        assert grid._driver.exchange.copier.received_bytes["w1"] == 0


def test_a_home_keeps_the_latest_of_each_sort(tmp_path):
    outvoted = disputes.Dispute("f", "1", ("w1",), ("a",), ("m",), ("w0", "w1"), "text", 1.0)
    failed = [replace(outvoted, outvoted=(), time=n) for n in range(disputes.MAX_DISPUTES + 5)]
    with closing(Home.open_or_make(tmp_path)) as home, home.changing():
        disputes.save(home, [outvoted, *failed])
        assert disputes.load(home) == [outvoted, *failed[5:]]


def test_the_short_form_of_arguments_is_bounded_and_runs_none_of_the_callers_code():
    class Touchy:
        __repr__ = __len__ = None

    given = 10**5000, "\x1b" * 99, [1, [2]], np.zeros((2, 3)), Touchy()
    assert texts.arguments_of(given, {"rate": np.float32(0.5), "more": 1}) == (
        f"<int>, {chr(27) * 32!r}..., [1, <list of 1>], <array of float64 (2, 3)>, <Touchy>, "
        "rate=0.5, ..."
    )


def test_the_arguments_are_on_record_though_the_liar_began_after_the_agreement(tmp_path):
    def slow_on_w0(gate):
        if current_worker() == "w0":
            held_until(gate)
        return 1

    with grid_of(standby=False) as grid:
        try:
            grid.submit(slow_on_w0, gate := tmp_path / "gate").result()
            assert not grid.submit(lambda _: current_worker() == "w0", 42).result()
        finally:
            gate.touch()
        wait_for(grid.disputes)
        assert [it.arguments for it in grid.disputes()] == ["42"]
