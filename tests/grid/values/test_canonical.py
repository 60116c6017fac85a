"""Replicas that compute the same value write the same bytes, and the value survives them."""

import copy
import dataclasses
import datetime
import decimal
import errno
import fractions
import io
import json
import os
import re
import subprocess
import sys
import threading
import typing
import uuid
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nbart.errors import NewerFormat, UsageError
from nbart.grid import values
from tests.grid.values import samples


def again(value):
    return values.loads(values.dumps(value))


@pytest.mark.long
def test_processes_with_other_hash_seeds_and_other_litter_in_memory_agree():
    def digests(seed, *arguments):
        litter = {"MALLOC_PERTURB_": seed, "ARROW_DEFAULT_MEMORY_POOL": "system"}
        environment = {**os.environ, "PYTHONHASHSEED": seed, **litter}
        command = [sys.executable, samples.__file__, *arguments]
        return json.loads(subprocess.check_output(command, env=environment))

    first = digests("1")
    assert first.keys() == samples.SAMPLES.keys()
    assert first == digests("2", "--dask")


atoms = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text()
hashables = st.recursive(atoms, lambda inner: st.tuples(inner) | st.frozensets(inner), max_leaves=5)
plain = st.recursive(
    hashables | st.sets(hashables) | st.binary(),
    lambda inner: st.lists(inner) | st.dictionaries(hashables, inner),
    max_leaves=8,
)


@settings(deadline=None, max_examples=50, derandomize=True)
@given(plain)
def test_plain_data_comes_back_equal(value):
    assert again(value) == value


@settings(deadline=None, max_examples=50, derandomize=True)
@given(hashables)
def test_it_does_not_matter_which_equal_constants_are_one_object(value):
    assert values.dumps([value, value]) == values.dumps([value, again(value)])


@pytest.mark.parametrize(
    "part",
    [
        *([], {}, {1}, list(range(99)), np.arange(9.0), np.arange(10**5), np.dtype("i4,f8")),
        *(samples.Point("x", frozenset("ab")), pd.DataFrame({"n": [1]}), iter([1, 2])),
        *((float("nan"),) * 99, (float("nan"),), np.float64("nan"), decimal.Decimal("sNaN"), ([],)),
    ],
    ids=lambda part: type(part).__name__,
)
def test_what_is_no_constant_keeps_its_identity(part):
    first, second, other = again([part, part, again(part)])
    assert first is second
    assert first is not other


def test_values_that_differ_get_different_bytes():
    distinct = [1, 1.0, True, "1", b"1", [1], (1,), {1}, frozenset([1]), np.int64(1), 0.0, -0.0]
    distinct += [{"a": 1, "b": 2}, {"b": 2, "a": 1}, np.int32(1), np.array(1), np.array([1])]
    assert len(set(map(values.dumps, distinct))) == len(distinct)
    assert [repr(again(value)) for value in distinct] == list(map(repr, distinct))


def test_frames_and_padded_arrays_come_back_equal():
    for before, after in zip(frames := samples.frame(), again(frames), strict=True):
        pd.testing.assert_frame_equal(pd.DataFrame(before), pd.DataFrame(after))
    for before, after in zip(arrays := samples.padded(), again(arrays), strict=True):
        assert (type(before), before.dtype) == (type(after), after.dtype)
        assert np.array_equal(before, after)


def test_an_array_comes_back_writable_and_in_its_own_order():
    array = again(np.arange(10**5).reshape(100, -1).T)
    assert array.flags.writeable
    assert array.flags.f_contiguous
    assert array[1, 0] == 1


def test_a_value_may_contain_itself():
    loop = [np.zeros(10**5), {}]
    loop[1]["outer"] = loop
    after = again(loop)
    assert after[1]["outer"] is after
    ring = again(samples.ring())
    assert sorted(vertex.name for vertex in ring) == sorted(samples.WORDS)
    assert all(len(vertex.neighbours & ring) == 3 for vertex in ring)


@pytest.mark.parametrize(
    "part",
    [
        *(
            "word",
            tuple(range(99)),
            ("a", 1),
            1j,
            range(3),
            decimal.Decimal(1),
            datetime.date(2020, 1, 1),
        ),
        *(
            np.dtype("M8[us]"),
            pd.offsets.Day(2),
            pd.Timestamp(1, tz="Europe/Lisbon"),
            re.compile("a"),
            uuid.UUID(int=1),
            Path("a"),
            fractions.Fraction(1, 3),
            frozenset([("a", 1.5)]),
            "long" * 999,
            np.float32(1),
            pd.Timestamp(1),
            pd.Int64Dtype(),
        ),
    ],
    ids=lambda part: type(part).__name__,
)
def test_equal_constants_in_a_value_that_contains_itself_are_written_alike(part):
    """Libraries cache them, so which are one object depends on what a worker has run before."""

    def loop(*parts):
        value = list(parts)
        value.append(value)
        return values.dumps(value)

    assert loop(part, part) == loop(part, again(part))
    assert values.loads(loop(part, part))[:2] == [part, part]


@pytest.mark.parametrize("pair", [list, tuple, lambda two: SimpleNamespace(two=two)])
def test_a_heavily_shared_value_stays_small(pair):
    value = 1
    for _ in range(60):
        value = pair([value, value])
    assert len(values.dumps(value)) < 10_000


@pytest.mark.parametrize("part", ["x" * 10**6, np.zeros(10**5), [0] * 10**5], ids=type)
def test_a_large_part_is_not_written_a_thousand_times(part):
    pickled = values.dumps([part] * 1000)
    assert len(pickled) < 2 * 10**6
    assert np.array_equal(values.loads(pickled)[-1], part)


def test_objects_keep_what_they_share():
    weights, vertex = np.zeros(3), samples.Vertex("a")
    first, second = again([samples.Vertex(weights), samples.Vertex(weights)])
    assert first.name is second.name
    vertices, distances = again(([vertex], {vertex: 0}))
    assert distances[vertices[0]] == 0


def test_classes_and_functions_that_a_task_defines_travel_with_its_result():
    row, colour, pair = again(samples.local_classes())
    assert (row.known(), colour.name, pair.b) == (True, "RED", 2)
    assert again(samples.SAMPLES["lambda"]())["new"] == set(samples.WORDS)


def test_the_callers_class_is_only_named_and_comes_back_as_itself():
    @dataclasses.dataclass
    class Score:
        points: int

    call, classes = values.ship(lambda: Score(3))
    function, theirs = values.unship(call)
    pickled, method = values.dumps(function(), theirs), Score.__eq__
    Score.cache = copy.copy(Score(1))  # as a worker's earlier task might leave
    assert values.dumps(function(), theirs) == pickled
    assert values.loads(pickled, classes) == Score(3)
    assert Score.__eq__ is method

    _, later = values.unship(values.ship(print, classes)[0])  # a task that takes it as an input
    assert values.loads(pickled, later) == Score(3)
    with pytest.raises(UsageError, match="came with another call"):
        values.loads(pickled)


def test_a_class_with_slots_has_them_on_the_worker_too():
    @dataclasses.dataclass(slots=True)
    class Score:
        points: int

    class Pair(typing.NamedTuple):
        score: Score
        rank: int

    call, classes = values.ship(lambda: Pair(Score(3), 1))
    worker = (
        "import sys; from nbart.grid import values; f, c = values.unship(sys.stdin.buffer.read());"
        "sys.stdout.buffer.write(values.dumps(f(), c))"
    )
    pickled = subprocess.check_output([sys.executable, "-c", worker], input=call)
    assert values.loads(pickled, classes).score == Score(3)


def chain(length):
    link = None
    for _ in range(length):
        link = samples.Vertex(link)
    return link


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: [threading.Lock()], "type list cannot be pickled: cannot pickle '_thread.lock'"),
        (lambda: (n for n in [1]), "cannot pickle 'generator'"),
        (lambda: chain(5000), "deep recursion"),
    ],
)
def test_what_does_not_pickle_is_explained(make, message):
    with pytest.raises(UsageError, match=message):
        values.dumps(make())


def test_tuples_nest_nearly_as_deep_as_plain_pickle_allows():
    value = None
    for _ in range(sys.getrecursionlimit() - 200):
        value = (1.5, value)
    assert again(value) == value


def test_a_full_disk_is_not_blamed_on_the_value():
    class Full(io.BytesIO):
        def write(self, data):
            if len(data) > 100:
                raise OSError(errno.ENOSPC, "full")

    with pytest.raises(OSError, match="full"):
        values.dump([bytes(1000)], Full())


def test_the_format_is_fixed_and_has_a_version():
    pickled = bytes.fromhex(
        "6e62760180059537000000000000007d8c01615d288c086275696c74696e738c0373657493515d28"
        "8c01788c0179658552514b00515d473ff80000000000006185525165732e"
    )
    assert values.loads(pickled) == {"a": [{"x", "y"}, {1.5}]}
    pickled = bytes.fromhex(
        "6e627602000000000000000080059543000000000000007d948c0161945d94288c086275696c7469"
        "6e73948c037365749493945d94288c0178948c01799465859452945168055d94473ff80000000000"
        "0061859452945165732e"
    )
    assert values.loads(pickled) == {"a": [{"x", "y"}, {1.5}]}
    assert values.dumps({"a": [{"y", "x"}, {1.5}]}) == pickled
    with pytest.raises(NewerFormat, match="format 3"):
        values.loads(b"nbv\x03" + pickled[4:])
    with pytest.raises(UsageError, match="not a result"):
        values.loads(pickled[4:])
