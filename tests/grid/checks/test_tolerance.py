"""Results that agree within `rtol` and `atol`, on real grids."""

import platform

import dask.array
import numpy as np
import pytest

from nbart.grid import JobFailed, current_worker
from nbart.grid.driver.checks import fetching
from tests.grid.checks.lab import by_worker, grid_of, keep_bytes_back
from tests.grid.pool.lab import Pool
from tests.grid.scenes import COUNTS, LINES, add, wait_for, words


def rounded(thing):
    return thing * by_worker(1, 1 + 1e-13, 1 - 1e-13)


@pytest.fixture(scope="module")
def grid():
    with grid_of(rtol=1e-9) as grid:
        yield grid


@pytest.mark.parametrize("size", [3, 100_000])
def test_close_results_agree_and_each_of_their_workers_is_paid(grid, size):
    future = grid.submit(rounded, np.arange(size, dtype=float))
    np.testing.assert_allclose(future.result(), np.arange(size), rtol=1e-12)
    assert len(future.certificate().certified_producers) >= 2
    assert not any(it.outvoted for it in grid.status())
    wait_for(lambda: not grid._driver.exchange.copier.fetched)


def test_every_later_call_takes_the_same_bytes_of_a_kept_result(grid):
    kept, exact = grid.keep(rounded, np.ones(50_000)), grid.options(rtol=0)
    seen = {exact.submit(lambda it: it[0].hex(), kept).result() for _ in range(4)}
    assert seen == {kept.fetch().result()[0].hex()}


def test_a_graph_has_the_tolerance(grid):
    ones = dask.array.ones(40, chunks=10).map_blocks(rounded, meta=np.ones(0))
    assert grid.compute(ones.sum()) == (pytest.approx(40, rel=1e-12),)


def test_one_calls_difference_never_fails_its_neighbours(grid):
    def fickle(number):
        return by_worker(1.0, 2.0, 3.0) if number == 4 else rounded(float(number))

    results = grid.map(fickle, range(5), chunksize=5)
    assert [next(results) for _ in range(4)] == pytest.approx(range(4))
    with pytest.raises(JobFailed, match=r"fickle\(4\)"):
        next(results)


def test_without_a_tolerance_the_error_advises_one(grid):
    with pytest.raises(JobFailed, match="rtol"):
        grid.options(rtol=0).submit(rounded, np.ones(3)).result()


def test_mapreduce_says_that_it_has_no_tolerance(grid, caplog):
    assert grid.mapreduce(words, add, LINES).results == COUNTS
    assert "rtol and atol do not hold for `run` and `mapreduce`" in caplog.text


@pytest.mark.long
def test_a_worker_that_does_not_hand_its_bytes_over_is_passed_by(monkeypatch):
    monkeypatch.setattr(fetching, "PATIENCE_S", 1.5)
    with grid_of(rtol=1e-9) as grid:
        keep_bytes_back(grid, "w0", monkeypatch)
        future = grid.submit(rounded, 1.0)
        assert future.result() == pytest.approx(1)
        assert set(future.certificate().certified_producers) == {"w1", "w2"}


def test_results_that_are_too_large_to_compare_fail_with_advice(monkeypatch, caplog):
    monkeypatch.setattr(fetching, "MAX_BYTES", 100_000)
    with grid_of(rtol=1e-9) as grid:
        assert isinstance(grid.submit(rounded, np.ones(20_000)).exception(), JobFailed)
        assert not any(it.outvoted for it in grid.status())
    assert "too large to compare" in caplog.text


def test_a_cached_result_serves_only_calls_with_as_wide_a_tolerance(tmp_path):
    with grid_of(cache=tmp_path) as grid:
        first = grid.options(rtol=1e-9).submit(rounded, 1.0).result()
        wider = grid.options(rtol=1e-6).submit(rounded, 1.0)
        assert (wider.result(), wider._cached) == (first, True)
        assert isinstance(grid.submit(rounded, 1.0).exception(), JobFailed)


@pytest.mark.long
@pytest.mark.skipif(platform.machine() != "x86_64", reason="the kernels are those of x86")
def test_with_three_blas_kernels_and_a_liar_all_results_are_right_and_only_it_is_outvoted(tmp_path):
    def solve(seed):
        rng = np.random.default_rng(seed)
        matrix = rng.random((120, 120)) + 120 * np.eye(120)
        found = np.linalg.solve(matrix, matrix @ (1 + rng.random(120)))
        return found * (1 + 1e-6 * (current_worker() == liar))

    with Pool(tmp_path) as pool:
        for owner, kernel in zip(
            "abcd", ("Nehalem", "Sandybridge", "Haswell", "Haswell"), strict=True
        ):
            pool.add(owner, "--slots", 1, env={"OPENBLAS_CORETYPE": kernel})
        with pool.grid(present=4) as grid:
            (liar,) = (it.name for it in grid.status() if it.domain == "d")
            tolerant = grid.options(rtol=1e-10)
            for seed in range(16):
                found = tolerant.submit(solve, seed).result()
                np.testing.assert_allclose(found, solve(seed), rtol=1e-10)
            assert {it.name for it in grid.status() if it.outvoted} == {liar}
            assert {it.domains for it in grid.disputes()} == {("d",)}
            # The kernels do differ: without the tolerance, the honest workers cannot agree.
            assert isinstance(grid.submit(solve, 0).exception(), JobFailed)
