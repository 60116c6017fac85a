"""Which results count as close."""

import array
import collections
import math
import random
import struct
import subprocess
import sys
import tracemalloc
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse

from nbart.grid import values
from nbart.grid.agreeing import Tolerance, closeness
from nbart.grid.values import plain as plain_data
from tests.grid.agreeing.outputs import CLOSE, FAR, NEAR, TOLERANCE, output, verdict

both_forms = pytest.mark.parametrize("plain", [False, True])
NAN, INF, MAX = math.nan, math.inf, sys.float_info.max
LONG_BYTES = 10 if np.finfo("g").nmant == 63 else np.dtype("g").itemsize
RECORD = [("n", "i1"), ("x", ">f4", (2,)), ("inner", [("z", "c16"), ("s", "U2")], (2,))]


@dataclass(frozen=True)
class Point:
    x: float


class Bag(set):
    pass


def records(x):
    made = np.zeros(3, np.dtype(RECORD, align=True))
    made["x"], made["inner"]["z"] = 1.5, x
    return made


# Each makes a result from a float, and says how many of that result's bytes are floats.
PLAIN = {
    "a float": (lambda x: x, 8),
    "nested": (lambda x: {"a": [x, (1, "s", x)], 2: b"12345678", "n": 2**70}, 16),
    "a long list": (lambda x: [x] * 20, 160),
    "a long tuple in a list": (lambda x: [(x,) * 70, None], 560),
    "a list with a gap": (lambda x: [x] * 20 + [None], 160),
    "a complex number": (lambda x: [complex(x, 2.5), 7], 16),
    "scalars": (lambda x: (np.float64(x), np.complex128(x), np.int64(3), np.float16(1.5)), 26),
    "an array": (lambda x: (np.full(3, x), np.arange(3), np.array(["text"])), 24),
    "no dimensions": (lambda x: np.array(x), 8),
    "Fortran order": (lambda x: np.full((2, 3), x, order="F"), 48),
    "strided": (lambda x: np.full(6, x)[::2], 24),
    "transposed": (lambda x: np.full((2, 2, 2), x).transpose(1, 0, 2), 64),
    "swapped bytes": (lambda x: np.full(2, x, ">c16"), 32),
    "long doubles": (lambda x: (np.full(2, x, "g"), np.clongdouble(x + 1j)), 4 * LONG_BYTES),
    "records": (records, 120),
    "a record": (lambda x: records(x)[0], 40),
    "objects": (lambda x: np.array([x, "s", None], object), 8),
    "keys": (
        lambda x: ({1.5: x, (2.5, 1): 0, np.float64(3.5): 0, 1j: 0}, {4.5}, frozenset([5.5])),
        8,
    ),
    "many keys": (lambda x: (dict.fromkeys(np.arange(0.5, 70).tolist()), x), 8),
    "many members": (lambda x: (set(np.arange(0.5, 70).tolist()), x), 8),
    "a key that is a value too": (lambda x: [(x, 2.5), {(1.5, 2.5): 0}], 16),
}
PICKLED = {
    "an object": (lambda x: SimpleNamespace(point=Point(x), queue=collections.deque([x])), 16),
    "objects as keys": (lambda x: ({Point(1.5)}, Bag([2.5]), collections.OrderedDict({3.5: x})), 8),
    "a masked array": (lambda x: np.ma.array([x, x], mask=[0, 1]), 16),
    "a subclass": (lambda x: np.full(2, x, [("a", "f8")]).view(np.recarray), 16),
    "overlapping fields": (
        lambda x: (
            x,
            np.ones(1, {"names": ["a", "b"], "formats": ["f8", "i8"], "offsets": [0, 0]}),
        ),
        8,
    ),
    "the array module": (lambda x: (array.array("d", [x]), array.array("q", [1])), 8),
    "a sparse matrix": (lambda x: sparse.csr_array(np.eye(2) * x), 16),
    "pandas": (lambda x: pd.DataFrame({0: [x], 1: [1], 2: pd.array([x], "Float64")}), 16),
    "Arrow": (lambda x: pa.table({"x": [x], "l": [[x, x]], "n": [1]}), 24),
    "an exception": (lambda x: ValueError("too large", x), 8),
}
CASES = [(name, False) for name in PLAIN | PICKLED] + [(name, True) for name in PLAIN]


def tolerant_bytes(result, plain=False):
    """How many of its bytes can be changed, under a tolerance that allows any finite float."""
    honest, anything, count = output(result, plain=plain), Tolerance(atol=INF), 0
    for at in range(len(honest)):
        lie = honest[:at] + bytes([honest[at] ^ 1]) + honest[at + 1 :]
        pair = (honest, lie) if at % 2 else (lie, honest)
        count += closeness(*pair, 1, anything, plain) is not FAR
    return count


@pytest.mark.parametrize(("name", "plain"), CASES)
def test_floats_get_the_tolerance_and_no_other_byte_does(name, plain):
    make, float_bytes = (PLAIN | PICKLED)[name]
    found = [verdict(make(1.5), make(1.5 * (1 + by)), plain=plain) for by in (5e-10, 1e-8)]
    assert found == [CLOSE, FAR]
    assert tolerant_bytes(make(1.5), plain) == float_bytes


@pytest.mark.long
def test_so_it_is_with_polars_xarray_and_torch():
    import polars as pl
    import torch
    import xarray as xr

    def frame(x):
        kinds = pl.Series(["u", "v"], dtype=pl.Categorical)
        columns = {"c": kinds, "s": ["a", "long" * 9], "x": [x, x], "none": [None, None]}
        return pl.DataFrame(
            columns | {"l": [[x], [x]], "r": [{"n": 1, "y": x}] * 2, "b": [True] * 2}
        )

    kinds = torch.float16, torch.bfloat16, torch.float32, torch.float64, torch.complex64
    for make, float_bytes in [
        (frame, 48),
        (lambda x: pl.Series("x", [x], pl.Float32), 4),
        (lambda x: pl.Series("x", [[x, x]], pl.Array(pl.Float64, 2)), 16),
        (lambda x: xr.DataArray([x, x], {"n": [1, 2]}).to_dataset(name="v"), 16),
        (lambda x: [torch.tensor([x], dtype=kind) for kind in kinds] + [torch.arange(2)], 24),
        (lambda x: torch.nn.Parameter(torch.tensor([x])), 4),
        (lambda x: (torch.eye(2) * x).to_sparse(), 8),
    ]:
        found = [verdict(make(1.5), make(x), Tolerance(rtol=0.02)) for x in (1.51, 1.6)]
        assert found == [CLOSE, FAR]
        assert tolerant_bytes(make(1.5)) == float_bytes
    ones, others = (torch.full((40_000,), x, dtype=torch.bfloat16) for x in (1.5, 1.51))
    assert [verdict(ones, others, Tolerance(it)) for it in (0.01, 0.001)] == [CLOSE, FAR]


@both_forms
@pytest.mark.parametrize(
    "make",
    [
        lambda x, y: [np.float64(x), np.float64(y)],
        lambda x, y: (np.float32(1), np.longdouble(x), np.longdouble(y), np.zeros(1)),
        lambda x, y: {"all": (scores := [np.float64(x), np.float64(y)]), "best": max(scores)},
        lambda x, y: {"a": (x, 1), "b": (y, 1), "c": ((x,), np.int64(1)), "d": ((y,), np.int64(1))},
        lambda x, y: [complex(x), complex(y)],
        lambda x, y: (*((x, "a") for _ in range(40)), (y, "a")),
        lambda x, y: [np.full(4, x)[::2], np.full(4, y)[::2]],
        lambda x, y: [records(x)[0], records(y)[0]],
    ],
)
def test_it_does_not_matter_which_floats_happen_to_be_equal(make, plain):
    assert verdict(make(1.5, 1.5), make(1.5, 1.5 + 1e-15), plain=plain) is CLOSE


@pytest.mark.parametrize("form", [values, plain_data])
def test_nor_does_it_matter_which_are_one_object(form):
    def row():
        return np.float64(1.5), (complex(1, 2), "a")

    def heavy():
        return *(row() for _ in range(30)), frozenset([row()])

    shared, apart = [row(), heavy()] * 2, [row(), heavy(), row(), heavy()]
    assert form.dumps(shared) == form.dumps(apart)
    assert form.loads(form.dumps(shared)) == apart


def as_each(a, b):
    """The pair as Python compares it, and as NumPy does."""
    return [(a, b), ([a] * 20, [b] * 20), (np.full(20, a), np.full(20, b))]


@pytest.mark.parametrize("kind", ["f2", "f4", "f8", "g", "c8", "c16", "G"])
def test_close_is_numpys_isclose_both_ways_round_and_far_is_beyond_twice_that(kind):
    draw, seen = np.random.default_rng(26), set()
    for _ in range(150):
        rtol, atol = draw.choice([0, 0.01, 0.3]), draw.choice([0, 0.02, 1])
        a = draw.normal(size=2) * draw.choice([0, 0.01, 1, 100])
        b = a + draw.normal(size=2) * (atol + rtol * abs(a[0]) + 0.001)
        a, b = (np.dtype(kind).type(complex(*it) if kind[0] in "cG" else it[0]) for it in (a, b))
        x, y = complex(a), complex(b)
        close = np.isclose(x, y, rtol, atol) and np.isclose(y, x, rtol, atol)
        far = abs(x - y) > 2 * (atol + rtol * max(abs(x), abs(y)))
        seen.add(expected := CLOSE if close else FAR if far else NEAR)
        for pair in ((a, b), (np.full(20, a), np.full(20, b))):
            assert verdict(*pair, Tolerance(rtol, atol)) is expected, (a, b, rtol, atol)
    assert len(seen) == 3


@both_forms
@pytest.mark.parametrize(
    ("a", "b", "expected"),
    [
        (NAN, -NAN, CLOSE),
        (NAN, struct.unpack(">d", bytes.fromhex("7ff0000000000001"))[0], CLOSE),
        (0.0, -0.0, CLOSE),
        (complex(INF, 0.0), complex(INF, -0.0), CLOSE),
        (MAX, MAX * 0.99, CLOSE),
        (complex(MAX, MAX), complex(MAX, MAX * 0.99), CLOSE),
        (NAN, 1.0, FAR),
        (NAN, INF, FAR),
        (INF, -INF, FAR),
        (INF, MAX, FAR),
        (MAX, -MAX, FAR),
        (5e-324, 0.0, FAR),
        (complex(MAX, MAX), complex(MAX, -MAX), FAR),
        (complex(NAN, 1), complex(NAN, 9), FAR),
        (complex(NAN, 1), complex(1, NAN), FAR),
        (complex(INF, 1), complex(INF, 9), FAR),
        (1 + 1e-20j, 1 - 1e-20j, CLOSE),
    ],
)
def test_nans_infinities_zeros_and_overflow(a, b, expected, plain):
    for pair in as_each(a, b):
        assert verdict(*pair, Tolerance(rtol=0.1), plain) is expected


def test_no_tolerance_is_so_large_that_an_overflow_or_an_infinity_passes():
    for pair in as_each(MAX, -MAX):
        assert verdict(*pair, Tolerance(rtol=1.5)) is NEAR
    for pair in as_each(1.0, INF):
        assert verdict(*pair, Tolerance(INF, INF)) is FAR
    assert verdict(np.full(20, 6e4, "f2"), np.full(20, -6e4, "f2"), Tolerance(1.5)) is NEAR


@both_forms
@pytest.mark.parametrize(
    ("a", "b"),
    [
        (10**12, 10**12 + 1),
        (np.array([10**12]), np.array([10**12 + 1])),
        (np.ones(2), np.ones(2).view("i8")),
        (np.ones((2, 3)), np.ones((3, 2))),
        (np.ones(2).tobytes(), np.full(2, 1 + 1e-12).tobytes()),
        ([1.0], (1.0,)),
        ({1.0: 0}, {1 + 1e-12: 0}),
        (ValueError(1.0), 1.0),
    ],
)
def test_all_else_must_be_equal(a, b, plain):
    assert verdict(a, b, plain=plain) is FAR


@both_forms
def test_a_batch_is_as_far_as_its_most_distant_call(plain):
    honest = output(1.0, "text", 2.0, plain=plain)
    for last, expected in ((2 + 1e-9, CLOSE), (2 + 3e-9, NEAR), (2 + 5e-9, FAR)):
        other = output(1 + 1e-12, "text", last, plain=plain)
        assert closeness(honest, other, 3, TOLERANCE, plain) is expected
    assert closeness(honest, other, 2, TOLERANCE, plain) is FAR


@both_forms
def test_files_that_come_with_a_result_must_be_equal(tmp_path, plain):
    def made(x, text):
        (tmp_path / "log").write_text(text)
        return output([x, tmp_path / "log"], plain=plain, roots=lambda: {"scratch": tmp_path})

    assert closeness(made(1.0, "a"), made(1 + 1e-12, "a"), 1, TOLERANCE, plain) is CLOSE
    assert closeness(made(1.0, "a"), made(1.0, "b"), 1, TOLERANCE, plain) is FAR


@both_forms
def test_large_results_are_compared_to_their_ends_in_flat_memory(tmp_path, plain):
    numbers = np.random.default_rng(1).random(3_000_000)
    near, far = numbers * (1 + 1e-12), numbers.copy()
    far[-1] += 1e-6
    for form in (
        lambda it: it,
        lambda it: it[::-2][::-1],
        lambda it: {"x": it[-150_000:].tolist()},
    ):
        one, *others = (
            output(form(it), plain=plain, folder=tmp_path) for it in (numbers, near, far)
        )
        tracemalloc.start()
        found = [closeness(one, other, 1, TOLERANCE, plain) for other in others]
        peak_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert found == [CLOSE, FAR]
        assert peak_bytes < 10 * 2**20


def test_a_complex_number_may_lie_across_two_frames():
    for padding in range(65_440, 65_490, 3):
        one, other = (["x" * padding, [complex(1, it)]] for it in (1e-20, 2e-20))
        assert verdict(one, other) is CLOSE


def test_a_driver_without_numpy_compares_pythons_floats_and_says_where_they_differ(tmp_path):
    draw = random.Random(1)
    floats = [draw.random() for _ in range(100)]
    for name, by in (("one", 1), ("close", 1 + 1e-12), ("far", 1.1)):
        result = {"x": [it * by for it in floats], "z": complex(by), "a": np.full(30, by, "f8")}
        for plain in (False, True):
            (tmp_path / f"{name}{plain}").write_bytes(output(result, plain=plain))
    program = """
import sys
sys.modules["numpy"] = None
from pathlib import Path
from nbart.grid.agreeing import Tolerance, closeness, difference
for plain in (False, True):
    one, close, far = (Path(sys.argv[1], f"{it}{plain}") for it in ("one", "close", "far"))
    print(*(closeness(one, it, 1, Tolerance(1e-9), plain).name for it in (close, far)))
    print(difference(one, close, 1, ("a", "b"), plain).text[:32])
"""
    said = subprocess.check_output([sys.executable, "-c", program, tmp_path], text=True)
    assert said.splitlines() == ["CLOSE FAR", "['x']: 100 of 100 numbers differ"] * 2
