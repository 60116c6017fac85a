"""Records, spills and merges: replicas must write the same bytes, in bounded memory."""

import enum
import random
import tempfile
import tracemalloc
from collections import Counter
from pathlib import Path

import numpy as np
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nbart import UsageError
from nbart.grid import Grid, phases, records
from tests.grid.scenes import COUNTS, LINES, PATIENT_S, add, words
from tests.grid.threads import Threads

AMPLE_BYTES = 2**30


class Colour(str, enum.Enum):  # noqa: UP042
    RED = "red"


@pytest.fixture(scope="module")
def grid():
    with Grid(Threads(4), grace=PATIENT_S) as grid:
        yield grid


def mapped(folder, pairs, combiner=None, memory=AMPLE_BYTES, partitions=1):
    folder = Path(tempfile.mkdtemp(dir=folder))
    return phases.map_task(lambda _: pairs, combiner, [None], partitions, memory, (), folder)


def reduced(folder, reducer, runs):
    (results,) = phases.reduce_task(reducer, runs, Path(tempfile.mkdtemp(dir=folder)))
    return dict(phases.read_results(results))


def test_a_job_that_spills_counts_the_same(grid):
    job = grid.mapreduce(words, add, iter(LINES), combiner=add, map_tasks=2, memory=20_000)
    assert job.results == COUNTS


def test_no_inputs_give_no_results(grid):
    assert grid.mapreduce(words, add, []).results == {}


def test_empty_partitions_are_delivered_and_certified(grid):
    job = grid.mapreduce(words, add, ["one", ""], partitions=3)
    assert job.results == {"one": 1}
    assert [c.outcome for c in job.certificates.values()] == ["complete"] * 9


keys = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(max_size=3),
    lambda inner: st.tuples(inner, inner),
    max_leaves=3,
)


@settings(deadline=None, max_examples=30)
@given(st.lists(st.tuples(keys | st.integers(0, 3), st.integers())), st.booleans(), st.randoms())
def test_neither_order_nor_spills_change_the_bytes(pairs, combine, chance):
    combiner, expected = add if combine else None, Counter()
    for key, value in pairs:
        expected[key] += value
    with tempfile.TemporaryDirectory() as folder:
        runs = mapped(folder, pairs, combiner, partitions=2)
        others = mapped(folder, chance.sample(pairs, len(pairs)), combiner, 500, partitions=2)
        assert [run.read_bytes() for run in runs] == [run.read_bytes() for run in others]
        assert reduced(folder, add, runs) == dict(expected)


@pytest.mark.parametrize(
    "equals",
    [
        [1, 1.0, True, np.int64(1), np.float32(1)],
        [0, 0.0, -0.0, False],
        [2**70, float(2**70)],
        [("a", 2), ("a", 2.0)],
        ["red", Colour.RED, np.str_("red")],
    ],
)
def test_equal_keys_from_different_mappers_meet(tmp_path, equals):
    runs = [run for key in equals for run in mapped(tmp_path, [(key, 1)])]
    assert reduced(tmp_path, add, runs) == {equals[0]: len(equals)}


def test_unequal_keys_stay_apart(tmp_path):
    distinct = ["1", b"1", 1, (1,), None, "", b"", (), "\u00e9", "e\u0301", 2**53 + 1, 2.0**53]
    runs = mapped(tmp_path, [(key, 1) for key in distinct])
    assert reduced(tmp_path, add, runs) == dict.fromkeys(distinct, 1)


def test_sets_and_dicts_are_encoded_in_one_order():
    assert list({0, 8}) != list({8, 0})
    one, other = {"a": {0, 8}, "b": 2}, {"b": 2, "a": {8, 0}}
    assert records.encode_value(one) == records.encode_value(other)


def test_the_format_and_the_partitioner_are_fixed(tmp_path):
    """Replicas may run different releases of nbart and of cbor2."""
    (run,) = mapped(tmp_path, [("é", 1.5), ("a", [1])])
    assert run.read_bytes() == bytes.fromhex("000000000000000f 84 426161 428101 4362c3a9 43f93e00")
    assert records.partition_of(b"123456789", 2**32) == 0xCBF43926


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        (None, "the mapper returned None"),
        (["to", "be"], "the mapper gave 'to'"),
        ([(1, 2, 3)], "must yield .key, value. pairs"),
        ([([1], 1)], r"\[1\] cannot be a key"),
        ([(float("nan"), 1)], "nan cannot be a key"),
        ([("key", object())], "cannot be sent"),
        ([("\udc80", 1)], "cannot be sent"),
    ],
)
def test_what_cannot_be_a_record_is_explained(tmp_path, pairs, message):
    with pytest.raises(UsageError, match=message):
        mapped(tmp_path, pairs)


def test_a_merge_opens_a_bounded_number_of_runs(tmp_path):
    runs = [
        records.write_run(tmp_path / f"run{n}", [(b"\x01", b"\x01"), (b"\x02", b"\x01")])
        for n in range(5 * records.MAX_FAN_IN)
    ]

    def count_and_look(key, values):
        mine = [f for f in psutil.Process().open_files() if f.path.startswith(str(tmp_path))]
        assert len(mine) <= records.MAX_FAN_IN + 1
        return sum(values)

    assert reduced(tmp_path, count_and_look, runs) == {1: len(runs), 2: len(runs)}


def test_a_shuffle_can_be_larger_than_memory(tmp_path):
    chance, record_bytes, count = random.Random(0), 4000, 10_000
    pairs = ((n % 2, chance.randbytes(record_bytes)) for n in range(count))
    tracemalloc.start()
    try:
        runs = mapped(tmp_path, pairs, memory=2**20)
        results = reduced(tmp_path, lambda key, values: sum(map(len, values)), runs)
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert results == dict.fromkeys((0, 1), count * record_bytes // 2)
    assert peak_bytes < count * record_bytes / 5
