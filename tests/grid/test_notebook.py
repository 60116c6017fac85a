"""Progress in a real Jupyter kernel."""

import pytest
from jupyter_client.manager import KernelManager

from nbart.grid.driver.progress import MAX_BARS_PER_CELL

START = """
import itertools, time
from nbart.grid import Grid
from tests.grid.threads import Threads

grid = Grid(Threads(3))
"""


@pytest.fixture(scope="module")
def cell(tmp_path_factory):
    """Runs a cell, and returns each text that each of its own bars has shown by its end."""
    folder = tmp_path_factory.mktemp("kernel")
    manager = KernelManager(connection_file=str(folder / "kernel.json"), ip="127.0.0.1")
    manager.start_kernel(extra_arguments=[f"--ipython-dir={folder}"])
    client = manager.blocking_client()

    def run(code):
        bars = {}

        def note(message):
            content = message["content"]
            if message["msg_type"] == "display_data":
                bars[content["transient"]["display_id"]] = []
            if (bar := bars.get(content.get("transient", {}).get("display_id"))) is not None:
                bar.append(content["data"]["text/plain"])

        reply = client.execute_interactive(code, output_hook=note, allow_stdin=False)["content"]
        assert reply["status"] == "ok", reply
        return list(bars.values())

    try:
        client.start_channels()
        client.wait_for_ready()
        run(START)
        yield run
        run("grid.close()")
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


def ends(bars):
    return [(texts[0], texts[-1]) for texts in bars]


@pytest.mark.long
def test_maps_that_follow_each_other_have_a_bar_each_in_their_own_cell(cell):
    bars = cell("list(grid.map(abs, range(50))); list(grid.map(str, range(7)));")
    assert [texts[-1] for texts in bars] == ["abs: 50 of 50", "str: 7 of 7"]
    assert [texts[-1] for texts in cell("list(grid.map(abs, range(3)));")] == ["abs: 3 of 3"]


def test_maps_that_run_together_have_a_bar_each_that_moves(cell):
    one, other = cell(
        "def nap(n): time.sleep(0.1); return n\n"
        "both = grid.map(nap, range(30)), grid.map(str, range(7))\n"
        "[list(it) for it in both];"
    )
    assert (one[-1], other[-1]) == ("nap: 30 of 30", "str: 7 of 7")
    assert len(one) > 2


@pytest.mark.long
def test_a_map_with_a_buffer_has_a_total_if_its_items_can_be_counted(cell):
    sized, endless = cell(
        "list(grid.map(abs, range(9), buffersize=4))\n"
        "list(grid.map(abs, iter(range(9)), buffersize=4));"
    )
    assert all(text.endswith(" of 9") for text in sized)
    assert (endless[0][-5:], endless[-1]) == (" done", "abs: 9 of 9")


@pytest.mark.long
def test_each_compute_has_one_bar_that_counts_its_tasks(cell):
    bars = cell(
        "import dask\nfor n in (5, 2): grid.compute(*(dask.delayed(abs)(k) for k in range(n)))"
    )
    assert ends(bars) == [
        ("compute: 0 of 5", "compute: 5 of 5"),
        ("compute: 0 of 2", "compute: 2 of 2"),
    ]


@pytest.mark.long
def test_a_loop_of_maps_does_not_fill_the_notebook(cell):
    count = MAX_BARS_PER_CELL + 2
    bars = cell(f"for n in range({count}): list(grid.map(abs, range(n + 1), chunksize=99))")
    assert len(bars) == MAX_BARS_PER_CELL
    assert bars[-1][-1] == f"abs: {count} of {count}"
