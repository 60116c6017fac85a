"""Any graph gives what `dask.get` gives, wherever it is cut, or is refused in one line."""

import gc
import operator
import random
import subprocess
import sys

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask._task_spec import Alias, DataNode, Dict, List, Task, TaskRef, fuse_linear_task_spec
from dask.delayed import Delayed

from nbart import UsageError
from nbart.grid import graphs, once
from tests.grid.graphs.inline import Inline


def random_graph(chance, size):
    """Each task's result spells out all that it was made from, so any mix-up shows."""

    def spell(*args, **keywords):
        return f"<{hash_of(repr((args, keywords)))}>"

    def hash_of(text):
        return int.from_bytes(text.encode()) % (2**61 - 1)

    def new_key(n):
        long = "a-very-long-name-of-a-step-" * 5
        fused = "-".join(str(key) for key in keys[-2:])  # as Dask would name a fused chain
        return chance.choice([f"k{n}", long + str(n), ("x", n), (long, n, 0), n + 0.5, fused])

    def some():
        return [
            chance.choice(keys[-chance.choice([1, 4, 99]) :]) for _ in range(chance.randint(1, 3))
        ]

    def function():
        return once(spell) if chance.random() < 0.1 else spell

    def fused(key):
        inner = Task("inner", function(), *map(TaskRef, some()))
        return Task.fuse(inner, Task("last", function(), inner.ref(), TaskRef(keys[-1])), key=key)

    sources = [lambda key: (spell, [len(keys)]), lambda key: DataNode(key, -len(keys) - 1)]
    others = [
        lambda key: (function(), *some()),
        lambda key: (function(), some(), (function(), *some())),
        lambda key: some(),
        lambda key: some()[0],
        lambda key: Alias("not its key", some()[0]),
        lambda key: Task(key, function(), List(*map(TaskRef, some())), x=TaskRef(some()[0])),
        lambda key: Task(None, function(), Dict({"y": Task(None, function(), TaskRef(keys[-1]))})),
        fused,
    ]
    graph, keys = {}, []
    while len(keys) < size:
        if (key := new_key(len(keys))) not in graph:
            graph[key] = chance.choice(sources + others if keys else sources)(key)
            keys.append(key)
    return graph, [keys[-1], [some(), [some()], []], *some()]


def random_costs(chance):
    return Inline(
        slots=chance.choice([1, 3, 20]),
        seconds=lambda names: chance.choice([0.001, 0.02, 0.5, 3]),
        size_bytes=lambda data: chance.choice([10, 10, 2**21, 2**27]),
    )


def get(executor, graph, keys):
    with graphs.as_scheduler(executor):
        return dask.config.get("scheduler")(graph, keys)


@pytest.mark.long
@pytest.mark.parametrize("seeds", [range(80), pytest.param(range(80, 800), marks=pytest.mark.long)])
def test_a_random_graph_equals_dask_get_wherever_it_is_cut(seeds):
    for chance in map(random.Random, seeds):
        graph, keys = random_graph(chance, chance.choice([3, 15, 80]))
        assert get(random_costs(chance), graph, keys) == dask.get(graph, keys)


@pytest.mark.long
def test_random_graphs_through_compute_equal_dask_get(grid):
    for chance in map(random.Random, range(6)):
        graph, _ = random_graph(chance, 25)
        keys = chance.sample(list(graph), 5)
        found = grid.compute(*(Delayed(key, graph) for key in keys), optimize_graph=False)
        assert found == dask.get(graph, keys)


@pytest.mark.long
def test_chains_whose_fused_names_would_collide_each_give_their_own_result():
    def chain(value):
        for step in range(6):
            value = dask.delayed(abs, name=f"a_step_with_quite_a_long_name_{step}")(value)
        return value

    assert graphs.compute(Inline(), *map(chain, range(400))) == tuple(range(400))


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        ({"a": (abs, "b"), "b": (abs, "a")}, "has a cycle: 'a' depends on itself"),
        ({"a": "b", "b": "a"}, "has a cycle"),
        ({"a": Task("a", abs, TaskRef("a"))}, "has a cycle"),
        ({"a": "a"}, "needs 'a', which is not in it"),
        ({"a": Task("a", abs, TaskRef("b"))}, "needs 'b', which is not in it"),
        ({}, "needs 'a', which is not in it"),
    ],
)
def test_a_broken_graph_is_refused_in_one_line(graph, message):
    with pytest.raises(UsageError, match=message) as refusal:
        get(Inline(), graph, "a")
    assert "\n" not in str(refusal.value)


def test_what_the_keys_do_not_need_is_not_looked_at():
    graph = {"a": (abs, -1), "b": Task("b", abs, TaskRef("gone")), "c": (operator.truediv, 1, 0)}
    assert get(Inline(), graph, ["a", []]) == (1, ())


@pytest.mark.long
def test_a_graph_deeper_than_pythons_stack_is_one_task():
    graph = {("x", 0): 0} | {("x", n + 1): (operator.add, ("x", n), 1) for n in range(3000)}
    for tasks in (graph, fuse_linear_task_spec(dask._task_spec.convert_legacy_graph(graph), [])):
        assert get(executor := Inline(), tasks, ("x", 3000)) == 3000
        assert len(executor.parts) == 1


def test_tasks_of_one_part_share_no_argument_and_no_state_as_under_dask_distributed():
    items, generator = [], np.random.default_rng(0)

    def grow(items, number):
        items.append(number)
        return len(items)

    graph = {("grow", n): Task(None, grow, items, n) for n in range(40)}
    graph |= {("draw", n): Task(None, lambda: generator.random()) for n in range(40)}
    graph |= {("method", n): Task(None, generator.random) for n in range(40)}
    found = get(executor := Inline(), graph, list(graph))
    assert found == (1,) * 40 + (np.random.default_rng(0).random(),) * 80
    assert max(map(len, executor.parts)) > 5


class CtrlC(BaseException):
    pass


@pytest.mark.long
def test_ctrl_c_at_any_line_leaves_no_task_alive_though_the_traceback_is_kept():
    graph, keys = random_graph(random.Random(1), 12)

    def interrupted(at_line):
        executor, left = Inline(), at_line

        def trace(frame, event, _):
            nonlocal left
            if not frame.f_code.co_filename.endswith(("/running.py", "graphs/results.py")):
                return None
            if "__reduce__" in frame.f_code.co_qualname:  # the pickler holds finished inputs
                return None
            if frame.f_code.co_name == "stop":  # it has ended by itself
                sys.settrace(None)
            elif frame.f_code.co_name != "run" and event == "line" and (left := left - 1) == 0:
                raise CtrlC
            return trace

        before = sys.gettrace()
        sys.settrace(trace)
        try:
            get(executor, graph, keys)
        except CtrlC as error:
            return executor, error
        finally:
            sys.settrace(before)
        return executor, None

    gc.disable()
    try:
        for at_line in range(1, 100_000, 19):
            executor, error = interrupted(at_line)
            assert not executor.alive
            if error is None:
                break
    finally:
        gc.enable()
    assert at_line > 300


@pytest.mark.long
def test_a_dask_that_lacks_a_private_name_gets_one_clear_line(monkeypatch):
    frame = dd.from_pandas(pd.DataFrame({"v": [1]}), npartitions=1)
    monkeypatch.delattr("dask.dataframe.io.csv._write_csv")
    with pytest.raises(UsageError, match=r"^Dask \S+ has no `dask.dataframe.io.csv._write_csv`.*$"):
        graphs.compute(Inline(), frame)
    program = "import dask; del dask._task_spec.NestedContainer; import nbart.grid.graphs"
    errors = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr
    assert "has no `dask._task_spec.NestedContainer`" in errors.splitlines()[-1]
