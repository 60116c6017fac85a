"""Plain data arrives as pickle delivers it, or is refused."""

import collections
import enum
import io
import mmap
import pickle
import random
import re
import struct
import subprocess
import sys
from datetime import UTC, date, datetime, timedelta, tzinfo
from decimal import Decimal, localcontext
from fractions import Fraction
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from nbart import UsageError
from nbart.grid.values import plain
from nbart.grid.values.plain.bounds import MAX_DEPTH
from tests.grid.plain import samples
from tests.grid.plain.samples import described
from tests.grid.scenes import ROOT


def carried(thing):
    return plain.loads(plain.dumps(thing))


def pickled(thing):
    return pickle.loads(pickle.dumps(thing, 5))


def nested(kind, depth, width=1):
    thing = kind()
    for _ in range(depth - 1):
        thing = kind([thing] * width)
    return thing


@pytest.mark.long
def test_a_value_arrives_as_pickle_delivers_it_and_no_other_has_its_bytes():
    by_bytes = {}
    for seed in range(1000):
        thing = samples.value(random.Random(seed))
        data, expected = plain.dumps(thing), described(pickled(thing))
        assert described(plain.loads(data)) == expected, seed
        assert plain.dumps(plain.load(io.BytesIO(data + b"more"), len(data))) == data, seed
        assert by_bytes.setdefault(data, expected) == expected, seed


@pytest.mark.parametrize(
    "thing",
    [
        struct.unpack("<9d", b"\1\0\0\0\0\0\xf4\xff" * 9),
        struct.unpack("<d", b"\1\0\0\0\0\0\xf4\x7f"),
        [Decimal("-sNaN12"), Decimal("NaN"), complex("nan")],
        [1] * 8 + [True],
        {float("nan"), float("nan"), (float("nan"),), (float("nan"),), Decimal("nan")},
        [np.str_("a\0"), np.str_(""), np.bytes_(b"a\0"), np.datetime64("NaT"), np.void(b"")],
        [np.zeros(3, []), np.zeros((1000, 0)), np.broadcast_to(np.arange(3), (2, 3))],
        np.fromiter([np.array(5), np.arange(2), [1], "a"], object),
        np.array(["a", "é" * 40, ""], "T"),
        np.array([["a", None]] * 2, np.dtypes.StringDType(na_object=None, coerce=False)).T,
        np.array(["a", np.nan], np.dtypes.StringDType(na_object=np.nan)),
        np.array(["a", "gone"], np.dtypes.StringDType(na_object="gone")),
        nested(list, MAX_DEPTH),
    ],
    ids=lambda thing: type(thing).__name__,
)
def test_a_rare_value_arrives_as_it_was(thing):
    back = carried(thing)
    assert described(back) in (described(thing), described(pickled(thing)))


def test_an_array_keeps_its_byte_order_and_an_int_its_digits():
    assert carried(np.arange(6, dtype=">i4")[::2]).dtype == ">i4"
    assert carried(samples.filled(random.Random(0), samples.PADDED, 2)).dtype.isalignedstruct
    assert carried(-(7**100_000)) == -(7**100_000)


def test_a_key_that_holds_a_nan_is_still_found():
    key = (1, float("nan"))
    table, back = carried(({key: "found"}, key))
    assert table[back] == "found"


def test_equal_values_have_equal_bytes_whichever_of_their_constants_are_one_object():
    shared = []

    def make():
        text = "".join(["long text "] * 9)
        return (text, (text, int("9" * 40), Decimal("1.5")), frozenset([np.float32(2)]), shared)

    one = make()
    assert plain.dumps([one, one, one[1]]) == plain.dumps([make(), make(), make()[1]])
    assert plain.dumps({0, 8, (1,), 16.0}) == plain.dumps({16.0, (1,), 8, 0})
    with localcontext(capitals=0, prec=1):
        small = plain.dumps(Decimal("1.23E+9"))
    assert small == plain.dumps(Decimal("1.23E+9"))


@pytest.mark.parametrize("dtype", [samples.PADDED, samples.SHUFFLED, np.longdouble])
def test_what_lies_between_an_arrays_fields_is_not_written(dtype):
    clean = np.zeros(3, dtype)
    dirty = np.frombuffer(bytearray(b"\xff" * clean.nbytes), dtype)
    for name in clean.dtype.names or ():
        dirty[name] = clean[name]
    if not clean.dtype.names:
        np.multiply(clean, 1, out=dirty)
    assert plain.dumps([dirty, dirty[0]]) == plain.dumps([clean, clean[0]])


def test_another_process_writes_the_same_bytes_and_reads_them_without_numpy():
    thing = "[{'a', 'b', 'c', ('d', frozenset('efg')), b'h', None}, set('ijkl')]"
    program = (
        f"import sys; from nbart.grid.values import plain; data = plain.dumps({thing}); "
        "plain.loads(data); print(data.hex(), 'numpy' in sys.modules)"
    )
    environment = {"PYTHONHASHSEED": "7", "PYTHONPATH": str(ROOT)}
    said = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    assert said.split() == [plain.dumps(eval(thing)).hex(), "False"]


def test_the_format_stays_as_it_is():
    row = [None, True, -2, 0.5, "é", b"b"]
    thing = {"rows": (row, row), 2**64: {date(2024, 1, 2)}, "a": np.array([[1, 2]], "<i2")}
    expected = (
        b"nbd\1"
        b"I\x09\0\0\0\0\0\0\0\0\1"
        b"[\6-ti\3d\0\0\0\0\0\0\xe0?s\2\xc3\xa9b\1b"
        b"(\2#\1#\1"
        b"y\4\xe8\7\1\2"
        b"<\1#\3"
        b"A\1\2\1\2\0\1s\3<i2\1\0\2\0"
        b"{\3s\4rows#\0s\1a\3#\2#\4#\5"
        b".#\6"
    )
    assert plain.dumps(thing) == expected
    assert described(plain.loads(expected)) == described(thing)


def test_heavy_sharing_stays_small():
    text, row, table = "x" * 10**6, tuple(map(str, range(100))), np.zeros(10**4)
    data = plain.dumps([(number, text, row, table) for number in range(10**4)])
    assert len(data) < 1.3 * 10**6
    assert len({id(item[3]) for item in plain.loads(data)}) == 1


def test_keys_that_honest_programs_use_are_carried():
    for keys in (
        [number << 32 for number in range(5000)],
        [number / 1024 for number in range(5000)],
        [2.0**power for power in range(-1000, 1000)],
        [2**power for power in range(1000)],
        list(product(range(-2, 3), repeat=5)),
        [Fraction(number, 7) for number in range(2000)],
        [datetime(2020, 1, 1, tzinfo=UTC) + timedelta(number) for number in range(2000)],
    ):
        thing = [set(keys), dict.fromkeys(keys)]
        assert carried(thing) == thing


class Zone(tzinfo):
    pass


class Real(np.float64):
    pass


LOOP = [1]
LOOP.append({"back": LOOP})
Colour = enum.IntEnum("Colour", "RED")


@pytest.mark.parametrize(
    ("thing", "expected"),
    [
        ({"a": [0, Path()]}, "result['a'][1] is not plain data: it is of type pathlib."),
        (collections.OrderedDict(), "result is not plain data: it is of type collections.Ordered"),
        ([sys.float_info], "result[0] is not plain data: it is of type sys.float_info"),
        ([0] * 8 + [Colour.RED], "Colour"),
        ({(1, range(2)): 0}, "result<key 0>[1] is not plain data: it is of type range"),
        ([{1, len}], "result[0]<a member> is not"),
        (LOOP, "result[1]['back'] is not plain data: it is a list that holds itself"),
        (datetime(2020, 1, 1, tzinfo=Zone()), "has a time zone of type"),
        (np.array([[1, 2], [len, 4]], object).T, "result[0, 1] is not"),
        (np.ma.array([1]), "MaskedArray"),
        (Real(1), "Real"),
        (np.zeros(1, [("a", object)]), "has a field of the dtype object"),
        (np.zeros(1, np.dtype(float, metadata={"unit": "m"})), "metadata"),
        (np.zeros(1, [(("title", "a"), float)]), "titles"),
        (np.zeros(1, ("i4", [("a", "i2"), ("b", "i2")])), "another type"),
        (nested(list, MAX_DEPTH + 1), "nested more than"),
        (nested(tuple, 5000), "nested more than"),
        (nested(tuple, 100, 2), "holds the same parts so many times"),
        (nested(list, 100, 2), "holds the same parts so many times"),
        ({number * sys.hash_info.modulus for number in range(1000)}, "share too many hashes"),
    ],
    ids=lambda part: part[:30] if isinstance(part, str) else "",
)
def test_a_refusal_names_the_part_and_advises_pickles(thing, expected):
    with pytest.raises(UsageError, match=re.escape(expected) + ".*pickles=True"):
        plain.dumps(thing)


@pytest.mark.parametrize("offset", [0, 64, 5])
def test_large_arrays_are_mapped_and_what_is_written_to_them_stays_private(tmp_path, offset):
    frozen = np.arange(10**4, dtype="f8")
    frozen.flags.writeable = False
    thing = ["x", np.arange(10**5).reshape(100, -1).T, frozen]
    with (path := tmp_path / "value").open("wb") as file:
        file.write(bytes(offset))
        plain.dump(thing, file)
        size_bytes = file.tell() - offset
        file.write(b"more")
    back = plain.load_mapped(path, offset, size_bytes)
    assert described(back) == described(thing)
    memory = back[1]
    while not isinstance(memory, memoryview):
        memory = memory.base
    assert isinstance(memory.obj, mmap.mmap) == (offset != 5)
    assert back[1].flags.aligned
    back[1][:] = 0
    assert described(plain.load_mapped(path, offset, size_bytes)) == described(thing)
