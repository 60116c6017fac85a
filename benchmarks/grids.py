"""For scale: one unprotected copy from one worker to three others, through a grid's own means."""

import logging
import os
import time
from pathlib import Path

from benchmarks.crew import crew
from benchmarks.large import VALUE_BYTES
from benchmarks.nodes import Cluster
from benchmarks.report import heading, medians, show, write_value
from nbart.model.shape import Shape


def against_grids(folder: Path) -> None:
    import distributed
    import ipyparallel

    heading("480 MiB from a file to 3 synced files: nbart with 7 producers, and grids with one")
    value = write_value(folder, VALUE_BYTES)
    outputs = [folder / f"grid-{j}.copy" for j in range(3)]
    with (
        crew(7, 3) as workers,
        ipyparallel.Cluster(n=4, log_level=logging.ERROR, profile_dir=str(folder)) as engines,
        distributed.Client(
            n_workers=4,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            memory_limit=0,
        ) as dask,
    ):
        cluster = Cluster(workers, Shape.of(7, 3, 2, 1), folder)
        cluster.transfer(value)
        engines[:].use_cloudpickle()
        source, *sinks = dask.scheduler_info()["workers"]

        def write(data: bytes, path: Path) -> None:
            with path.open("wb") as file:
                file.write(data)
                os.fsync(file.fileno())

        def timed(move: object) -> float:
            started = time.monotonic()
            move()
            seconds = time.monotonic() - started
            for output in outputs:
                assert output.stat().st_size == VALUE_BYTES
                output.unlink()
            return seconds

        def by_ipyparallel() -> None:
            data = engines[0].apply_sync(Path.read_bytes, value)
            for task in [engines[j + 1].apply_async(write, data, outputs[j]) for j in range(3)]:
                task.get()
            engines.purge_everything()

        def by_dask() -> None:
            data = dask.submit(Path.read_bytes, value, workers=[source], pure=False)
            dask.gather(
                [dask.submit(write, data, outputs[j], workers=[sinks[j]]) for j in range(3)]
            )

        seconds = medians(
            {
                "nbart": lambda: cluster.transfer(value).consumed_s,
                "ipyparallel": lambda: timed(by_ipyparallel),
                "Dask": lambda: timed(by_dask),
            }
        )
    for grid in ("ipyparallel", "Dask"):
        show(f"{grid} / nbart", f"{seconds[grid] / seconds['nbart']:.2f}×")
    value.unlink()
