"""Parts are long enough to be cheap, and cost neither parallelism nor memory."""

import operator
import random
import uuid
from collections import Counter
from functools import reduce

import dask
import dask.array as da
import numpy as np
import pytest
from dask.delayed import Delayed

from nbart.grid import graphs, once
from tests.grid.graphs.inline import Inline

MIB = 2**20


@pytest.fixture(autouse=True)
def seeded_keys(monkeypatch):
    """Dask's order breaks ties by key, and `delayed` makes its keys at random."""
    chance = random.Random(0)
    monkeypatch.setattr(uuid, "uuid4", lambda: uuid.UUID(int=chance.getrandbits(128)))


def slow(number):
    return number


def a_second_for_slow(names):
    return 0.02 + sum(1 if name.startswith("slow") else 0.0005 for name in names)


def most_slow_in_a_part(executor):
    return max(sum(name.startswith("slow") for name in part) for part in executor.parts)


def in_mib(data):
    """A kibibyte stands for a mebibyte."""
    return len(data) * 1024


def tree(leaves):
    while len(leaves) > 1:
        pairs = zip(leaves[::2], leaves[1::2], strict=True)
        leaves = [dask.delayed(operator.add)(*pair) for pair in pairs]
    return leaves[0]


@pytest.mark.long
def test_thousands_of_short_tasks_take_few_parts_and_the_first_are_small():
    executor = Inline(seconds=a_second_for_slow)
    assert graphs.compute(executor, tree([dask.delayed(abs)(1) for _ in range(1024)])) == (1024,)
    assert len(executor.parts) <= 25
    assert max(map(len, executor.parts[:3])) <= 2
    assert Counter(name for part in executor.parts for name in part).most_common(1)[0][1] == 1


def test_a_new_kind_among_quick_tasks_is_tried_once_before_a_part_has_many():
    quick = [dask.delayed(abs)(n) for n in range(200)]
    late = [
        dask.delayed(slow)([one, two]) for one, two in zip(quick[::2], quick[1::2], strict=True)
    ]
    graphs.compute(executor := Inline(seconds=a_second_for_slow), late)
    assert most_slow_in_a_part(executor) == 1


@pytest.mark.long
def test_parts_take_about_a_second():
    executor = Inline(seconds=lambda names: 0.02 + 0.01 * len(names))
    graphs.compute(executor, [dask.delayed(abs)(n) for n in range(2000)])
    assert 80 <= max(map(len, executor.parts)) <= 100


def test_parts_keep_well_within_a_time_limit():
    executor = Inline(seconds=lambda names: 0.01 * len(names), time_limit=0.4)
    graphs.compute(executor, [dask.delayed(abs)(n) for n in range(200)])
    assert 5 <= max(map(len, executor.parts)) <= 10


def test_a_part_carries_only_so_much_of_the_drivers_data():
    class Claims16MiB:
        def __sizeof__(self):
            return 16 * MIB - 1024

    chunks = [dask.delayed(Claims16MiB(), name=f"chunk{n}") for n in range(40)]
    graphs.compute(executor := Inline(), [dask.delayed(bool)(chunk) for chunk in chunks])
    assert max(map(len, executor.parts)) == 4


def test_every_slot_gets_a_share_of_tasks_that_would_fit_in_one_part():
    executor = Inline(slots=8, seconds=lambda names: 0.02 + 0.02 * len(names))
    graphs.compute(executor, [dask.delayed(abs)(n) for n in range(64)])
    assert max(map(len, executor.parts)) <= 8


@pytest.mark.parametrize(
    "build",
    [
        lambda: [dask.delayed(slow)(n) for n in range(40)],
        lambda: tree([dask.delayed(slow)(dask.delayed(abs)(n)) for n in range(32)]),
        lambda: [dask.delayed(slow)(x) for x in [tree([dask.delayed(abs)(1)] * 64)] * 40],
        lambda: [dask.delayed(f)(n) for n in range(40) for f in (abs, slow)],
    ],
    ids=["alone", "under a tree", "after one task", "among short ones"],
)
def test_independent_tasks_of_a_second_each_have_a_part(build):
    graphs.compute(executor := Inline(seconds=a_second_for_slow), build())
    assert most_slow_in_a_part(executor) == 1


def test_tasks_that_could_run_side_by_side_do_not_wait_for_one_that_is_not_measured():
    root, functions = dask.delayed(abs)(1), (float, str, repr, bool, int, hex)
    graphs.compute(executor := Inline(), [dask.delayed(f)(root) for f in functions])
    assert list(map(len, executor.parts)) == [1] * 7


def test_a_chain_is_one_task_however_slow():
    chain = 1
    for _ in range(10):
        chain = dask.delayed(slow)(chain)
    graphs.compute(executor := Inline(seconds=a_second_for_slow), chain)
    assert list(map(len, executor.parts)) == [10]


@pytest.mark.long
@pytest.mark.parametrize("chunk_mib", [3, pytest.param(100, marks=pytest.mark.long)])
@pytest.mark.parametrize(
    "build",
    [
        lambda x: (x.max(), x.sum()),
        lambda x: x.map_overlap(np.negative, depth=1, boundary="none").sum(),
        lambda x: reduce(dask.delayed(np.add), x.to_delayed()),
        lambda x: dask.delayed(max)(
            list(
                x.map_overlap(np.abs, depth=1, boundary="none")
                .map_blocks(lambda b: b[:1], chunks=(1,))
                .to_delayed()
            )
        ),
        lambda x: x.store(np.empty(x.shape), compute=False),
    ],
    ids=["two reductions", "overlap", "running sum", "one wide last task", "store"],
)
def test_what_is_kept_does_not_grow_with_the_data(build, chunk_mib):
    def peak(chunks):
        executor = Inline(size_bytes=in_mib)
        graphs.compute(
            executor, build(da.arange(chunks * chunk_mib * 128.0, chunks=chunk_mib * 128))
        )
        return executor.peak_bytes / (chunk_mib * MIB)

    assert peak(240) <= {3: 120, 100: 40}[chunk_mib]


@pytest.mark.long
def test_small_results_that_are_needed_last_do_not_keep_the_large_ones_beside_them():
    graph = {("chunk", n): (bytes, 3072) for n in range(200)}
    graph |= {("size", n): (len, ("chunk", n)) for n in range(200)}
    graph |= {
        ("pair", n): (len, [("chunk", n), ("size", n), ("chunk", n + 1), ("size", n + 1)])
        for n in range(199)
    }
    graph["total"] = (sum, [key for key in graph if key[0] != "chunk"])
    executor = Inline(size_bytes=lambda data: len(data) // 3072 * 3 * MIB)
    assert graphs.compute(executor, Delayed("total", graph)) == (200 * 3072 + 199 * 4,)
    assert executor.peak_bytes <= 60 * 3 * MIB


def test_a_large_literal_is_sent_once_however_many_parts_take_it():
    class Counted(bytes):
        sent = 0

        def __reduce__(self):
            Counted.sent += 1
            return bytes, (bytes(self),)

    large, executor = dask.delayed(Counted(3 * MIB), name="large"), Inline(seconds=lambda names: 1)
    assert (
        graphs.compute(executor, *[dask.delayed(len)(large) for _ in range(20)]) == (3 * MIB,) * 20
    )
    assert Counted.sent <= 2  # once to learn its size


def test_a_slow_writers_inputs_do_not_pile_up_on_the_driver():
    executor, waiting = Inline(size_bytes=in_mib), []

    def write(chunk):
        waiting.append((len(executor.alive), sum(kept.fetched for kept in executor.alive)))

    chunks = [dask.delayed(bytes)(100 * 1024) for _ in range(100)]
    graphs.compute(executor, [dask.delayed(once(write), name="write")(chunk) for chunk in chunks])
    assert len(waiting) == 100
    assert max(kept for kept, _ in waiting) <= 8
    assert max(fetched for _, fetched in waiting) <= 2
