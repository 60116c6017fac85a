"""Whatever writes does so once, on the driver, with data that a lying worker has not touched."""

import inspect
import json
import sqlite3
import threading
from functools import partial
from types import SimpleNamespace

import dask
import dask.array as da
import dask.bag as db
import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from dask.utils import apply

from nbart import UsageError
from nbart.grid import current_worker, graphs, once
from tests.grid.graphs.inline import Inline

TABLE = pd.DataFrame({"v": range(12), "k": [0, 1] * 6})
MATRIX = np.arange(24.0).reshape(6, 4)
RECORDS = [{"v": n} for n in range(6)]
SCHEMA = {"name": "r", "type": "record", "fields": [{"name": "v", "type": "int"}]}


def checked(lie):
    """For a partition. It lies on w1, and fails wherever it would run unchecked."""

    def step(part):
        assert current_worker(), "a writer's input was made on the driver"
        return lie(part) if current_worker() == "w1" else part

    return step


def frame():
    return dd.from_pandas(TABLE, npartitions=3).map_partitions(checked(np.negative), meta=TABLE)


def matrix():
    return da.from_array(MATRIX, (2, 4)).map_blocks(checked(np.negative), meta=MATRIX)


def records():
    return db.from_sequence(RECORDS, npartitions=3).map(checked(lambda _: {"v": -1}))


def dataset():
    return xr.Dataset({"m": (("y", "x"), matrix())})


def read(collection):
    return collection.compute(scheduler="sync")


def is_table(found):
    return sorted(found.v) == list(TABLE.v)


def to_parquet(path, finish, **options):
    finish(frame().to_parquet(path, **options))
    return is_table(pd.read_parquet(path))


def parquet_with_metadata(path, finish, **options):
    finish(frame().to_parquet(path, write_metadata_file=True, partition_on="k", **options))
    finish(
        frame().to_parquet(path, append=True, ignore_divisions=True, partition_on="k", **options)
    )
    return sorted(read(dd.read_parquet(path)).v) == sorted([*TABLE.v] * 2)


def create_metadata_file(path, finish, **options):
    frame().to_parquet(path)
    finish(dd.io.parquet.create_metadata_file([str(p) for p in path.iterdir()], **options))
    return (path / "_metadata").exists() and is_table(read(dd.read_parquet(path)))


def to_csv(path, finish, **options):
    finish(frame().to_csv(path, **options))
    return is_table(read(dd.read_csv(path / "*")))


def csv_appended_to_one_file(path, finish, **options):
    finish(frame().to_csv(path, single_file=True, **options))
    finish(frame().to_csv(path, single_file=True, mode="a", header=False, **options))
    return list(pd.read_csv(path).v) == [*TABLE.v] * 2


def to_json(path, finish, **options):
    finish(frame().to_json(path, **options))
    return is_table(read(dd.read_json(str(path / "*"))))


def to_hdf(path, finish, **options):
    finish(frame().to_hdf(path, key="/t", **options))
    return list(pd.read_hdf(path, "/t").v) == list(TABLE.v)


def to_orc(path, finish, **options):
    finish(frame().to_orc(path, **options))
    return is_table(read(dd.read_orc(str(path))))


def to_sql(path, finish, **options):
    finish(frame().to_sql("t", f"sqlite:///{path}", **options))
    finish(frame().to_sql("u", f"sqlite:///{path}", parallel=True, **options))
    return all(is_table(pd.read_sql_table(name, f"sqlite:///{path}")) for name in "tu")


def to_textfiles(path, finish, **options):
    finish(records().map(json.dumps).to_textfiles(path, **options))
    return read(db.read_text(str(path / "*")).map(json.loads)) == RECORDS


def to_avro(path, finish, **options):
    finish(records().to_avro(f"{path}*", SCHEMA, **options))
    return read(db.read_avro(f"{path}*")) == RECORDS


def store(path, finish, **options):
    one, two = np.zeros_like(MATRIX), np.ones((40_000, 4))  # Dask gives a large target a key
    regions = [None, (slice(2, 8),)]
    finish(da.store([matrix()] * 2, [one, two], threading.Lock(), regions, **options))
    return (one == MATRIX).all() and (two[2:8] == MATRIX).all()


def store_in_a_delayed_target(path, finish, **options):
    with h5py.File(path, "w") as file:
        target = dask.delayed(file.create_dataset, name="create")("m", MATRIX.shape, float)
        finish(matrix().store(target, **options))
        return (file["m"][:] == MATRIX).all()


def store_and_return_stored(path, finish, **options):
    with h5py.File(path, "w") as file:
        target = file.create_dataset("m", MATRIX.shape, float)
        stored = matrix().store(target, return_stored=True, **options)
        total = stored.map_blocks(checked(np.negative), meta=MATRIX).sum()
        return total.compute() == MATRIX.sum() and (target[:] == MATRIX).all()


def to_zarr(path, finish, **options):
    finish(matrix().to_zarr(path, **options))
    return (zarr.open_array(path)[:] == MATRIX).all()


def to_tiledb(path, finish, **options):
    finish(matrix().to_tiledb(str(path), **options))
    return (read(da.from_tiledb(str(path))) == MATRIX).all()


def to_hdf5(path, finish):
    matrix().to_hdf5(path, "/m")
    with h5py.File(path) as file:
        return (file["m"][:] == MATRIX).all()


def to_npy_stack(path, finish):
    da.to_npy_stack(path, matrix())
    return (read(da.from_npy_stack(path)) == MATRIX).all()


def to_netcdf(path, finish, engine="h5netcdf", **options):
    finish(dataset().to_netcdf(path, engine=engine, **options))
    return (xr.load_dataset(path, engine=engine).m == MATRIX).all()


def xarray_to_zarr(path, finish, **options):
    finish(dataset().to_zarr(path, consolidated=False, **options))
    return (xr.open_zarr(path, chunks=None, consolidated=False).m == MATRIX).all()


def save_mfdataset(path, finish, **options):
    paths = [f"{path}{n}" for n in range(2)]
    finish(xr.save_mfdataset([dataset()] * 2, paths, engine="h5netcdf", **options))
    return all((xr.load_dataset(each, engine="h5netcdf").m == MATRIX).all() for each in paths)


WRITERS = [
    to_parquet, parquet_with_metadata, create_metadata_file, to_csv, csv_appended_to_one_file,
    to_json, to_hdf, to_orc, to_sql, to_textfiles, to_avro, store, store_in_a_delayed_target,
    store_and_return_stored, to_zarr, to_tiledb, to_hdf5, to_npy_stack, to_netcdf, xarray_to_zarr,
    save_mfdataset,
]  # fmt: skip
NOT_WRITERS = {
    "to_backend", "to_bag", "to_dask_array", "to_dask_dataframe", "to_dataframe", "to_datetime",
    "to_delayed", "to_frame", "to_html", "to_numeric", "to_records", "to_series", "to_string",
    "to_svg", "to_timedelta", "to_timestamp",
    # xarray's
    "to_array", "to_dataarray", "to_dataset", "to_dict", "to_index", "to_iris", "to_masked_array",
    "to_numpy", "to_pandas", "to_stacked_array", "to_unstacked_dataset",
}  # fmt: skip


def test_each_to_method_of_dask_and_xarray_is_tested_here_or_known_not_to_write():
    owners = [da, db, dd, da.Array, db.Bag, db.Item, dd.DataFrame, dd.Series, dd.Index, dd.io]
    owners += [xr, xr.Dataset, xr.DataArray, xr.DataTree]
    names = {name for owner in owners for name in dir(owner) if name.startswith("to_")}
    assert names - NOT_WRITERS == {w.__name__ for w in WRITERS if w.__name__.startswith("to_")}


@pytest.mark.parametrize("writer", WRITERS)
def test_it_writes_agreed_data_once_though_a_worker_lies(grid, tmp_path, writer, caplog):
    with grid.as_dask_scheduler():
        assert writer(tmp_path / "out", lambda _: None)
    assert "returned None" not in caplog.text


@pytest.mark.parametrize("fused", [True, pytest.param(False, marks=pytest.mark.long)])
@pytest.mark.parametrize(
    "writer", [w for w in WRITERS if "options" in inspect.signature(w).parameters]
)
def test_with_compute_false_it_writes_when_it_is_computed(tmp_path, writer, fused):
    executor = Inline()
    config = {"optimization.fuse.active": fused}
    with graphs.as_scheduler(executor), dask.config.set(config):
        assert writer(tmp_path / "out", partial(graphs.compute, executor), compute=False)
    assert not executor.warnings


def named_in_a_closure(marked):
    return lambda x: marked(x)


USES = {
    "delayed": lambda f: [dask.delayed(f)(part) for part in frame().to_delayed()],
    "map_blocks": lambda f: matrix().map_blocks(f, meta=MATRIX),
    "map_overlap": lambda f: matrix().map_overlap(f, depth=0, boundary="none", meta=MATRIX),
    "map_partitions": lambda f: frame().map_partitions(f, meta=TABLE),
    "bag.map": lambda f: records().filter(lambda r: r["v"] % 2).map(f),
    "bag.starmap": lambda f: records().filter(lambda r: r["v"] % 2).map(lambda r: [r]).starmap(f),
    "bag.map_partitions": lambda f: records().map_partitions(list).map_partitions(f),
    "partial": lambda f: matrix().map_blocks(partial(f), meta=MATRIX),
    "apply": lambda f: [dask.delayed(apply)(f, [part]) for part in frame().to_delayed()],
    "closure": lambda f: matrix().map_blocks(named_in_a_closure(f), meta=MATRIX),
    "a key of its own": lambda f: [
        dask.delayed(apply)(key, [part])
        for key in [dask.delayed(f)]
        for part in frame().to_delayed()
    ],
    "apply_ufunc": lambda f: xr.apply_ufunc(
        f, dataset().m, dask="parallelized", dask_gufunc_kwargs={"meta": MATRIX}
    ),
    "fused on both sides": lambda f: (
        matrix().map_blocks(f, meta=MATRIX).map_blocks(checked(np.negative), meta=MATRIX)
    ),
    "fused in a bag": lambda f: (
        records().filter(lambda r: r["v"] % 2).map(f).map(checked(str)).count()
    ),
}


@pytest.mark.parametrize("use", USES)
def test_a_function_marked_with_once_runs_once_on_the_driver_wherever_it_stands(use):
    connection = sqlite3.connect(":memory:")  # it does not pickle, and works on this thread only
    connection.execute("create table calls (worker)")

    def write(part):
        connection.execute("insert into calls values (?)", [current_worker()])
        return part

    graphs.compute(Inline(), USES[use](once(write)))
    assert connection.execute("select * from calls").fetchall() == [(None,)] * 3


def test_a_marked_function_that_is_not_found_raises_and_writes_nothing():
    written = []
    hidden = SimpleNamespace(write=once(written.append))
    with pytest.raises(UsageError, match="append is marked with `once`"):
        graphs.compute(Inline(), dask.delayed(lambda sink: sink.write(1))(hidden))
    assert not written


def test_marked_functions_with_equal_pickles_each_run():
    one, two = [], []
    graphs.compute(Inline(), *(records().map(once(log.append)) for log in (one, two)))
    assert len(one) == len(two) == len(RECORDS)


def test_a_generator_of_a_bag_reaches_its_writer_and_another_iterator_stays_as_it_is():
    def twice(part):
        yield from 2 * list(part)

    lazy = db.range(4, 2).map_partitions(twice).map_partitions(once(twice)).map_partitions(twice)
    endless = dask.delayed(once(next))(dask.delayed(iter)(int, 1))
    for optimize_graph in (True, False):
        found = graphs.compute(Inline(), lazy.sum(), endless, optimize_graph=optimize_graph)
        assert found == (48, 0)


def test_once_gets_the_agreed_argument_and_its_result_goes_back_to_the_workers(grid):
    seen = []
    stamped = matrix().map_blocks(once(lambda x: seen.append(x.sum()) or x + 1), meta=MATRIX)
    (total,) = grid.compute(stamped.map_blocks(checked(np.negative), meta=MATRIX).sum())
    assert (sum(seen), len(seen), total) == (MATRIX.sum(), 3, (MATRIX + 1).sum())


@pytest.mark.parametrize(
    "build",
    [
        lambda f: dask.delayed(str)(dask.delayed(f)(1)),
        lambda f: dask.delayed(str)([dask.delayed(str)([dask.delayed(f)(n), n]) for n in range(9)]),
        lambda f: db.range(4, 2).map(f),
        lambda f: matrix().map_blocks(f, meta=MATRIX).to_delayed().tolist(),
        lambda f: frame().map_partitions(f, meta=(None, object)),
    ],
)
def test_a_task_that_returns_none_is_warned_of_wherever_it_is(build):
    def save(data):
        pass

    graphs.compute(executor := Inline(), build(save))
    assert "save" in executor.warnings[0]


@pytest.mark.parametrize(
    "write",
    [
        lambda part, file: part.to_csv(file, index=False, header=False),
        lambda part, file: dask.delayed(pd.DataFrame.to_csv)(part, file, index=False, header=False),
        lambda part, file: dask.delayed(np.savetxt)(file, part, "%d", ","),
    ],
)
def test_a_delayed_value_is_written_once_by_its_own_method_or_by_numpy(grid, tmp_path, write):
    with (tmp_path / "out").open("w") as file:
        grid.compute(write(dask.delayed(checked(np.negative))(TABLE), file))
    assert (tmp_path / "out").read_text() == TABLE.to_csv(index=False, header=False)


def test_a_writer_gets_the_values_of_futures_and_kept_results(grid):
    future, kept, log = grid.submit(pow, 2, 3), grid.keep(pow, 3, 2), []
    write = once(lambda *args, **keywords: log.append((args, keywords)))
    for task, expected in [
        (dask.delayed(write)(future, named={"a": [kept]}), ((8,), {"named": {"a": [9]}})),
        (dask.delayed(write)([dask.delayed(abs)(-1), kept]), (([1, 9],), {})),
        (dask.delayed(write)(dask.delayed(future)), ((8,), {})),
        (dask.delayed(partial(write, kept))(), ((9,), {})),
        (db.from_sequence([future]).map(write), ((8,), {})),
    ]:
        grid.compute(task)
        assert log == [expected]
        log.clear()
    assert grid.compute(dask.delayed(future), db.from_sequence([future, kept])) == (8, [8, 9])
    with pytest.raises(ZeroDivisionError):
        grid.compute(dask.delayed(write)(grid.keep(divmod, 1, 0)))
    assert log == []
