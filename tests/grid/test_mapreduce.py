"""Records, spills and merges: replicas must write the same bytes, in bounded memory."""

import datetime as dt
import enum
import random
import tempfile
import tracemalloc
from collections import Counter
from http import HTTPStatus
from pathlib import Path

import cbor2
import numpy as np
import pandas as pd
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nbart import UsageError
from nbart.errors import NewerFormat
from nbart.grid import Grid
from nbart.grid.mapreduce import collect, items, keys, phases, runs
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
    return phases.map_task(
        lambda _: pairs, combiner, [None], partitions, memory, (), folder, plain=False
    )


def reduced(folder, reducer, files):
    (results,) = phases.reduce_task(reducer, files, Path(tempfile.mkdtemp(dir=folder)), plain=False)
    return collect([results], plain=False)


def test_a_job_that_spills_counts_the_same(grid):
    job = grid.mapreduce(words, add, iter(LINES), combiner=add, map_tasks=2, memory=20_000)
    assert job.results == COUNTS


def test_no_inputs_give_no_results(grid):
    assert grid.mapreduce(words, add, []).results == {}


def test_empty_partitions_are_delivered_and_certified(grid):
    job = grid.mapreduce(words, add, ["one", ""], partitions=3)
    assert job.results == {"one": 1}
    assert [c.outcome for c in job.certificates.values()] == ["complete"] * 9


some_keys = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(max_size=3),
    lambda inner: st.tuples(inner, inner),
    max_leaves=3,
)


@pytest.mark.long
@settings(deadline=None, max_examples=30, derandomize=True)
@given(
    st.lists(st.tuples(some_keys | st.integers(0, 3), st.integers())), st.booleans(), st.randoms()
)
def test_neither_order_nor_spills_change_the_bytes(pairs, combine, chance):
    combiner, expected = add if combine else None, Counter()
    for key, value in pairs:
        expected[key] += value
    with tempfile.TemporaryDirectory() as folder:
        files = mapped(folder, pairs, combiner, partitions=2)
        others = mapped(folder, chance.sample(pairs, len(pairs)), combiner, 500, partitions=2)
        assert [run.read_bytes() for run in files] == [run.read_bytes() for run in others]
        assert reduced(folder, add, files) == dict(expected)


@pytest.mark.parametrize(
    "equals",
    [
        [1, 1.0, True, np.int64(1), np.float32(1)],
        [0, 0.0, -0.0, False],
        [2**70, float(2**70)],
        [("a", 2), ("a", 2.0)],
        ["red", Colour.RED, np.str_("red")],
        [1, np.True_, 1 + 0j, np.uint8(1)],
        [1.5j, np.complex64(1.5j)],
        [dt.date(2020, 1, 1)],
        [dt.time(12, 30)],
        [dt.datetime(1900, 1, 1, 0, 0, 0, 1), pd.Timestamp("1900-01-01 00:00:00.000001")],
        [dt.datetime(2020, 1, 1, tzinfo=dt.UTC), pd.Timestamp("2020-01-01 09:00", tz="Asia/Tokyo")],
        [pd.Timestamp(-1)],
        [pd.Timestamp(1, tz="UTC"), pd.Timestamp(1, tz="Asia/Tokyo")],
        [dt.timedelta(-1), pd.Timedelta("-1D")],
        [pd.Timedelta(-1)],
        [np.datetime64("2020-01"), np.datetime64("2020-01-01"), np.datetime64("2020-01-01", "ns")],
        [np.datetime64(1, "ns"), np.datetime64(1000, "ps")],
        [np.timedelta64(1, "h"), np.timedelta64(3600, "s")],
    ],
)
def test_equal_keys_from_different_mappers_meet(tmp_path, equals):
    files = [run for key in equals for run in mapped(tmp_path, [(key, 1)])]
    assert reduced(tmp_path, add, files) == {equals[0]: len(equals)}


def test_unequal_keys_stay_apart(tmp_path):
    distinct = ["1", b"1", 1, (1,), None, "", b"", (), "\u00e9", "e\u0301", 2**53 + 1, 2.0**53]
    distinct += ["\0", "a\0b", "\x0101", dt.date(1970, 1, 1), dt.datetime(1970, 1, 1)]
    distinct += [dt.datetime(1970, 1, 1, tzinfo=dt.UTC), dt.timedelta(0), 0, pd.Timestamp(1)]
    files = mapped(tmp_path, [(key, 1) for key in distinct])
    assert reduced(tmp_path, add, files) == dict.fromkeys(distinct, 1)


def test_sets_and_dicts_are_encoded_in_one_order():
    assert list({0, 8}) != list({8, 0})
    one, other = {"a": {0, 8}, "b": 2}, {"b": 2, "a": {8, 0}}
    assert items.encode(one) == items.encode(other)


def test_a_moment_given_as_two_types_is_not_lost_in_silence(tmp_path):
    moments = np.datetime64("2020-01-01T00:00:01"), dt.datetime(2020, 1, 1, 0, 0, 1)
    files = [run for key in moments for run in mapped(tmp_path, [(key, 1)])]
    with pytest.raises(UsageError, match="Give times as one type"):
        reduced(tmp_path, add, files)


@pytest.mark.parametrize(
    "value",
    [
        *(np.int64(1), np.float32(1.5), np.True_, np.longdouble(1), np.complex64(1j)),
        *(np.datetime64("2020-01-01"), np.timedelta64(1, "ns"), np.zeros(1, "i4,f8")[0]),
        *(np.arange(6).reshape(2, 3).T, np.array(["a", None]), np.array(["2020"], "M8[D]")),
        *(dt.date(2020, 1, 1), dt.datetime(2020, 1, 1), dt.time(1), dt.timedelta(1)),
        *(dt.datetime(2020, 1, 1, tzinfo=dt.UTC), pd.Timestamp(1, tz="Asia/Tokyo")),
        *(pd.Timestamp(1), pd.Timedelta(1), pd.NaT, pd.NA, -1, 2**64, True, b"", 40000.0),
    ],
    ids=repr,
)
def test_a_value_comes_back_as_itself(tmp_path, value):
    files = mapped(tmp_path, [("alone", value), ("inside", {"in": [value]})])
    results = reduced(tmp_path, lambda key, values: next(values), files)
    assert repr(results["alone"]) == repr(results["inside"]["in"][0]) == repr(value)


@pytest.mark.parametrize("memory", [1, AMPLE_BYTES])
def test_a_reducer_gets_values_in_the_order_of_their_cbor(tmp_path, memory):
    found = [300, "b", -1, 2**64, 0, 1.5, None, HTTPStatus.OK, True, 24, "aa", [1], b"z", 2**64 - 1]
    files = mapped(tmp_path, [(key, value) for value in found for key in "ab"], memory=memory)
    expected = sorted(found, key=lambda value: cbor2.dumps(value, canonical=True))
    assert reduced(tmp_path, lambda _, values: list(values), files) == dict.fromkeys("ab", expected)


def test_a_value_is_taken_as_it_was_when_emitted(tmp_path):
    def growing():
        seen = []
        for number in range(2):
            seen.append(number)
            yield "key", seen

    files = mapped(tmp_path, growing())
    assert reduced(tmp_path, lambda _, values: list(values), files) == {"key": [[0], [0, 1]]}


@pytest.mark.parametrize("combiner", [None, add])
def test_batches_end_in_the_same_places_however_the_pairs_come(tmp_path, combiner):
    chance = random.Random(0)
    tallies = [{f"w{n}": n % 3 for n in chance.sample(range(30_000), 21_000)} for _ in range(2)]
    inputs = [*tallies, [("w7", n) for n in range(3 * runs.BATCH_RECORDS)]]
    pairs = [pair for each in [*map(dict.items, tallies), inputs[-1]] for pair in each]
    expected = Counter()
    for key, number in pairs:
        expected[key] += number
    files = phases.map_task(
        lambda each: each, combiner, inputs, 2, AMPLE_BYTES, (), tmp_path, plain=False
    )
    for memory in (AMPLE_BYTES, 200_000):
        others = mapped(tmp_path, reversed(pairs), combiner, memory, partitions=2)
        assert [run.read_bytes() for run in files] == [run.read_bytes() for run in others]
    assert reduced(tmp_path, add, files) == dict(expected)
    assert reduced(tmp_path, lambda key, values: next(values), files).keys() == expected.keys()


def test_the_format_and_the_partitioner_are_fixed(tmp_path):
    """Replicas may run different releases of cbor2."""
    (run,) = mapped(tmp_path, [("é", 1.5), ("a", [1]), (5, 7)])
    batch = "83 02 68 013035 00 61 00 c3a9 83 07 428101 43f93e00"
    assert run.read_bytes() == bytes.fromhex(f"0000000000000014 {batch}")
    assert keys.partitions_of(["123456789"], 2**32) == [0xCBF43926]
    run.write_bytes(run.read_bytes().replace(b"\x83\x02", b"\x83\x03", 1))
    with pytest.raises(NewerFormat):
        collect([run], plain=False)


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        (None, "the mapper returned None"),
        (["to", "be"], "the mapper gave 'to'"),
        ([(1, 2, 3)], "must yield .key, value. pairs"),
        ([([1], 1)], r"\[1\] cannot be a key"),
        ([(float("nan"), 1)], "nan cannot be a key"),
        ([(pd.NaT, 1)], "NaT cannot be a key"),
        ([(np.timedelta64("NaT"), 1)], "cannot be a key"),
        ([(np.arange(2), 1)], "cannot be a key"),
        ([("key", object())], "cannot be sent"),
        ([("\udc80", 1)], "cannot be sent"),
    ],
)
def test_what_cannot_be_a_record_is_explained(tmp_path, pairs, message):
    with pytest.raises(UsageError, match=message):
        mapped(tmp_path, pairs)


def test_a_merge_opens_a_bounded_number_of_runs(tmp_path):
    files = [
        runs.write(tmp_path / f"run{n}", [runs.Records(["a", "b"], [1, 1])])
        for n in range(5 * runs.MAX_FAN_IN)
    ]

    def count_and_look(key, values):
        mine = [f for f in psutil.Process().open_files() if f.path.startswith(str(tmp_path))]
        assert len(mine) <= runs.MAX_FAN_IN + 1
        return sum(values)

    assert reduced(tmp_path, count_and_look, files) == dict.fromkeys("ab", len(files))


@pytest.mark.long
def test_a_shuffle_can_be_larger_than_memory(tmp_path):
    chance, record_bytes, count = random.Random(0), 4000, 10_000
    pairs = ((n % 2, chance.randbytes(record_bytes)) for n in range(count))
    tracemalloc.start()
    try:
        files = mapped(tmp_path, pairs, memory=2**20)
        results = reduced(tmp_path, lambda key, values: sum(map(len, values)), files)
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert results == dict.fromkeys((0, 1), count * record_bytes // 2)
    assert peak_bytes < count * record_bytes / 5
