"""Clients and executors that a grid cannot use in full."""

import asyncio

import pytest
from distributed import Client, LocalCluster
from parsl import Config
from parsl.executors import FluxExecutor, ThreadPoolExecutor
from parsl.executors.taskvine import TaskVineExecutor

from nbart import UsageError
from nbart.grid import Grid
from nbart.grid.backends.choice import adapt

IN_PROCESS = {
    "n_workers": 1,
    "processes": False,
    "protocol": "tcp://",
    "worker_dashboard_address": "127.0.0.1:0",
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
}


def test_an_asynchronous_dask_client_is_refused_in_its_loop_and_beside_it():
    async def main():
        async with (
            LocalCluster(asynchronous=True, **IN_PROCESS) as cluster,
            Client(cluster, asynchronous=True) as client,
        ):
            with pytest.raises(UsageError, match="asynchronous Dask client"):
                await asyncio.to_thread(Grid, client)
            with pytest.raises(UsageError, match="asynchronous Dask client"):
                Grid(client)

    asyncio.run(main())


def test_a_dask_that_lacks_a_private_name_gets_one_line(monkeypatch, caplog):
    with LocalCluster(**IN_PROCESS) as cluster, Client(cluster) as client:
        with monkeypatch.context() as patch:
            patch.delattr(cluster, "_adaptive")
            backend = adapt(client)
            assert len(backend.places()) == 1
            assert not backend.adaptive
        (line,) = [record.message for record in caplog.records if record.name == "nbart"]
        assert "will not ask it for more workers" in line

        with monkeypatch.context() as patch:
            patch.setitem(
                cluster.scheduler.handlers, "identity", lambda **_: {"workers": {"a": {}}}
            )
            with pytest.raises(UsageError, match="'name' is missing"):
                adapt(client).places()


@pytest.mark.parametrize("kind", [TaskVineExecutor, FluxExecutor])
def test_a_parsl_executor_whose_processes_need_not_last_is_refused(kind, tmp_path):
    executor = kind.__new__(kind)  # making one takes programs that few machines have
    executor.label = "brief"
    config = Config([ThreadPoolExecutor(), executor], run_dir=str(tmp_path), usage_tracking=0)
    with pytest.raises(UsageError, match=f"brief is a {kind.__name__}, which may run each task"):
        Grid(config)
