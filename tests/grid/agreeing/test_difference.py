"""What a dispute says, and what it advises."""

import random
import re
import struct
from datetime import datetime
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from nbart.grid.agreeing import Tolerance, difference
from tests.grid.agreeing.outputs import CLOSE, NAMES, ROUNDS, TOLERANCE, output, told, verdict

both_forms = pytest.mark.parametrize("plain", [False, True])
DRAW = np.random.default_rng(26)
A = DRAW.random((100, 4))
ROUNDED = A * (1 + 2e-16 * DRAW.integers(0, 4, A.shape))
GRID = np.arange(24.0).reshape(2, 3, 4)
ROW = [1]


def changed(array, index, value):
    (copy := array.copy("K"))[index] = value
    return copy


def advised_options(advice):
    return {name: float(it) for name, it in re.findall(r"(.tol)=([\de.+-]+)", advice)}


def flipped(array, bit):
    (copy := array.copy()).view("u8")[3, 1] ^= np.uint64(1 << bit)
    return copy


@both_forms
@pytest.mark.parametrize(
    ("one", "other", "text"),
    [
        ({"fit_time": 0.031}, {"fit_time": 0.029}, "['fit_time']: 0.031 on w0, 0.029 on w1"),
        ([0, (1, {5: "a"})], [0, (1, {5: "b"})], "[1][1][5]: 'a' on w0, 'b' on w1"),
        (4, 4.0, "4 (int) on w0, 4.0 (float) on w1"),
        (None, [1.5], "None on w0, [1.5] (list) on w1"),
        ([1], [1, 2], "1 item on w0, 2 on w1: [1] on w0, [1, 2] on w1"),
        ({"a": 1}, {"a": 1, "b": 2}, "only w1 has the key 'b'"),
        ({"a": 1, "b": 1}, {"b": 1, "a": 1}, "the order differs: the key 'a' on w0, 'b' on w1"),
        ({1.5}, {2.5}, "only w0 has the member 1.5, and only w1 has the member 2.5"),
        (0.0, -0.0, "0.0 on w0, -0.0 on w1"),
        ([1, 2, 3], [4, 2, 5], "[0]: 1 on w0, 4 on w1; also [2]"),
        (
            [0.5] * 3000,
            [0.5] * 2500 + [0.8, 0.6] + [0.5] * 498,
            "2 of 3,000 numbers differ, by at most 0.3; at [2500]: 0.5 on w0, 0.8 on w1",
        ),
        ([1] * 9, [1] * 8 + [999], "1 of 9 numbers differs, by 998; at [8]: 1 on w0, 999 on w1"),
        *(
            (it, changed(it, (1, 0, 1), 99), f"by {99 - it[1, 0, 1]:g}; at [1, 0, 1]: ")
            for it in (GRID, np.asfortranarray(GRID), GRID.transpose(1, 2, 0), GRID.astype(">i2"))
        ),
        (A, A[1:], "float64 array of shape (100, 4) on w0, float64 array of shape (99, 4) on w1"),
        (A, np.asfortranarray(A), "an array in C order on w0, an array in Fortran order on w1"),
        (np.zeros(2, "i1,f4"), np.array([(0, 0), (0, 1.1)], "i1,f4"), "at [1]['f1']: 0.0 on w0"),
        (np.array(["a", "b"]), np.array(["a", "c"]), "[1]: 'b' on w0, 'c' on w1"),
        ("x" * 100 + "a", "x" * 100 + "b", "'...xxxxxxxxxxxxa' on w0, '...xxxxxxxxxxxxb' on w1"),
        (bytes(10**6), bytes(10**6 - 1) + b"z", "1 of 1,000,000 bytes differs; from byte 999,987"),
        (b"ab", b"abc", "2 bytes on w0, 3 on w1; from byte 0: b'ab' on w0, b'abc' on w1"),
        (datetime(2026, 1, 2, 3, 4, 5, 6), datetime.max, "2026-01-02 03:04:05.000006 on w0"),
        (ValueError("a"), ValueError("b"), "the exception: 'a' on w0, 'b' on w1"),
        (ValueError("a"), KeyError("a"), "ValueError('a') on w0, KeyError('a') on w1"),
        (5, ValueError("a"), "w0 returned 5, and w1 raised ValueError('a')"),
        ([ROW, ROW], [ROW, [1]], "as [a, a] and [a, a.copy()] do"),
    ],
    ids=lambda it: it[:30] if isinstance(it, str) else "",
)
def test_it_names_the_place_and_both_values(one, other, text, plain):
    assert text in told(one, other, plain).text


def test_it_names_attributes_and_a_frames_columns():
    frame = pd.DataFrame({"a": A[:, 0], "n": range(100), "b": 0.5, "s": "x"})
    other = frame.assign(b=changed(frame["b"].to_numpy(), 7, 0.8))
    for one, two, text in [
        (SimpleNamespace(coef_=[A]), SimpleNamespace(coef_=[A + 1]), ".coef_[0]: 400 of 400"),
        (frame, other, "['b']: 1 of 100 numbers differs, by 0.3; at [7]: 0.5 on w0, 0.8 on w1"),
        (frame["b"], other["b"], "at [7]: 0.5 on w0, 0.8 on w1"),
        (frame, frame.assign(s=["x"] * 99 + ["y"]), "['s'][99]: 'x' on w0, 'y' on w1"),
        (frame, frame[1:], "['a']: float64 array of shape (100,) on w0"),
        (frame, frame.rename(columns={"b": "c"}), "only w0 has ['b'], and only w1 has ['c']"),
        (*(pd.DataFrame(it, copy=False) for it in (A, changed(A, (9, 2), 7))), "at [2][9]"),
    ]:
        assert text in told(one, two).text


@pytest.mark.long
def test_it_knows_polars_columns_and_a_tensors_shape():
    import polars as pl
    import torch

    frames = (pl.DataFrame({"s": ["a", "b"], "x": [1.0, it]}) for it in (0.5, 0.8))
    assert told(*frames).text.startswith("['x']: 1 of 2 numbers differs, by 0.3; at [1]: 0.5 on")
    states = ({"weight": torch.tensor(it).T} for it in (GRID[0], changed(GRID[0], (1, 2), 99)))
    assert "['weight']: 1 of 12 numbers differs, by 93; at [2, 1]" in told(*states).text


@both_forms
def test_it_names_a_file_that_differs(tmp_path, plain):
    def made(text):
        (tmp_path / "log").write_text(text)
        return output(tmp_path / "log", plain=plain, roots=lambda: {"scratch": tmp_path})

    found = difference(made("done"), made("dull"), 1, NAMES, plain)
    assert found.text == "the file scratch/log: b'done' on w0, b'dull' on w1"
    found = difference(b"done", b"dull", 1, NAMES, plain, raw=(True, True))
    assert found.text == "b'done' on w0, b'dull' on w1"
    found = difference(b"done", output(7, plain=plain), 1, NAMES, plain, raw=(True, False))
    assert found.text == "file of 4 bytes on w0, 7 (int) on w1"


def test_it_tells_of_the_first_call_and_the_numbers_that_the_tolerance_does_not_cover():
    one = output(0, 1.0, 1.0, [1.0, 1.0])
    other = output(0, 1 + 1e-12, 1 + 1.5e-9, [1 + 1e-12, 5.0])
    assert difference(one, other, 4, NAMES, False).call == 1
    assert difference(one, other, 4, NAMES, False, TOLERANCE) == (
        3,
        "[1]: 1.0 on w0, 5.0 on w1",
        "",
    )


def test_a_workers_text_is_short_and_printable():
    nasty = "\x1b[2J\n\udc80\u202e" * 50
    for one, other in ({nasty: nasty}, {nasty: "x"}), ({nasty[:12]: 1}, {nasty[:12]: 2}):
        for wrap in (dict, lambda it: SimpleNamespace(**it)):
            text = told(wrap(one), wrap(other)).text
            assert text.isprintable()
            assert len(text) <= 500


@both_forms
@pytest.mark.parametrize(
    ("one", "other"),
    [
        (0.1 + 0.2, 0.3),
        (0.0, -0.0),
        (2.2e-16, 4.4e-16),
        (A, ROUNDED),
        (A.ravel().tolist(), ROUNDED.ravel().tolist()),
        (A.astype("f4"), A.astype("f4") * np.float32(1 + 3e-7)),
        (float(np.float32(0.1)), float(np.nextafter(np.float32(0.1), 1))),
        (
            np.eye(30) + DRAW.normal(0, 1e-16, (30, 30)),
            np.eye(30) + DRAW.normal(0, 1e-16, (30, 30)),
        ),
        ({"x": A * 1j, "r": 0.0}, {"x": ROUNDED * 1j, "r": 3e-15}),
    ],
)
def test_for_last_bits_it_advises_a_tolerance_that_works(one, other, plain):
    advice = told(one, other, plain).advice
    options = advised_options(advice)
    assert 0 < max(options.values()) <= 1e-5
    assert verdict(one, other, Tolerance(**options), plain) is CLOSE
    assert "unchecked" not in advice
    assert "seed" not in advice


@pytest.mark.parametrize("result", [lambda a, b, x: x, lambda a, b, x: a @ x - b])
def test_the_tolerance_that_is_advised_for_one_solve_serves_a_hundred_others(result):
    def solved_both_ways(seed):
        draw = np.random.default_rng(seed)
        a, b = draw.normal(size=(30, 30)) + 8 * np.eye(30), draw.normal(size=30)
        b = a @ changed(b, 0, 1e-9) if seed else b
        return result(a, b, np.linalg.solve(a, b)), result(a, b, np.linalg.inv(a) @ b)

    options = advised_options(told(*solved_both_ways(0)).advice)
    assert max(options.values()) <= 1e-9
    for seed in range(1, 101):
        assert verdict(*solved_both_ways(seed), Tolerance(**options)) is CLOSE


def test_numbers_of_all_sizes_that_differ_in_their_last_bits_are_advised_no_atol():
    wide = A * 10.0 ** np.arange(-6, 14, 5)
    assert "atol" not in told(wide, np.nextafter(wide, 0)).advice


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["f2", "f4", "f8", "g", "c16"])
def test_whatever_the_numbers_a_tolerance_that_is_advised_is_allowed_and_works(kind):
    draw, limits, advised = np.random.default_rng(26), np.finfo(kind), 0
    sizes = [0, limits.smallest_subnormal, 1e-15, 1, 1.7e9, limits.max / 2, limits.max, np.inf]
    for _ in range(4 * ROUNDS):
        with np.errstate(all="ignore"):
            count = draw.choice([1, 3, 30])
            one = draw.choice(np.array(sizes, kind), count) * np.array(1 + 1j * (kind == "c16"))
            one = (one if kind == "c16" else one.real).astype(kind)
            by = draw.choice([limits.eps, 30 * limits.eps, 1e-3, 2]) * draw.normal(size=count)
            other = (one * (1 + by) + draw.choice([0, 1e-16]) * by).astype(kind)
        if one.tobytes() == other.tobytes():
            continue
        if options := advised_options(told(one, other).advice):
            advised += 1
            assert options["rtol"] < 1
            assert verdict(one, other, Tolerance(**options)) is CLOSE, (one, other, options)
    assert advised


@pytest.mark.parametrize(
    ("one", "other", "word"),
    [
        ({"fit_time": A[:5, 0]}, {"fit_time": A[:5, 1]}, "unchecked"),
        (SimpleNamespace(seconds=3), SimpleNamespace(seconds=4), "unchecked"),
        (1798139227.9901776, 1798139228.0001776, "unchecked"),
        (1798139227990178928, 1798139227990180370, "unchecked"),
        (1798139227.9901776 - 1798139227.3, 1798139227.9801776 - 1798139227.3, "unchecked"),
        (13035.285750373 - 13035.28563104, 13035.387750911 - 13035.38563177, "unchecked"),
        (datetime(2026, 1, 1), datetime(2026, 1, 1, 0, 0, 1), "unchecked"),
        ("done at 10:00:01", "done at 10:00:02", "unchecked"),
        (A[0, 0], A[0, 1], "seed"),
        (A[:50], A[50:], "seed"),
        (random.Random(1).sample(range(20), 20), random.Random(2).sample(range(20), 20), "seed"),
        ("1163f61b257a4f06", "1eeccf87bed0414d", "seed"),
        (random.Random(1).randbytes(16), random.Random(2).randbytes(16), "seed"),
        (["a", "b", "c"], ["b", "a", "c"], "sorted"),
    ],
)
def test_other_advice_fits_and_is_left_out_when_other_workers_agreed(one, other, word):
    advice = told(one, other).advice
    assert [it for it in ("unchecked", "seed", "sorted", "rtol") if it in advice] == [word]
    assert told(one, other, outvoted=True).advice == ""


def test_a_clock_beside_rounding_gets_both_and_every_clock_is_named():
    one = {"x": A, "fit_time": 0.031, "score_time": 0.002}
    found = told(one, {"x": ROUNDED, "fit_time": 0.029, "score_time": 0.003})
    assert found.text == "['fit_time']: 0.031 on w0, 0.029 on w1; also ['score_time']"
    assert "unchecked" in found.advice
    assert "rtol=1e-12" in found.advice


@pytest.mark.parametrize("bit", [0, 20, 40, 51, 55, 62, 63])
def test_one_flipped_bit_is_called_that_and_gets_no_advice(bit):
    pairs = [(A, flipped(A, bit))]
    if bit:  # the last bit of a lone number may well be rounding
        (number,) = struct.unpack("d", flipped(A, bit)[3, 1].tobytes())
        pairs.append((float(A[3, 1]), number))
    for pair in pairs:
        assert told(*pair).text.endswith("(one bit differs)")
        assert told(*pair).advice == ""


@pytest.mark.parametrize(
    "lie",
    [lambda x: x + 1, lambda x: x * 1.001, lambda x: -x, lambda x: x * 0, lambda x: x * np.nan],
)
def test_a_plain_lie_gets_no_advice(lie):
    for honest in (A, A[0, 0], float(A[0, 1]), 49, np.arange(1, 50)):
        assert told(honest, lie(honest)).advice == ""
    assert told(np.array([1e9, 0.25]), np.array([1e9, 0.75])).advice == ""
    found = told({"x": A, "n": 3}, {"x": ROUNDED, "n": 4})
    assert found == (0, "['n']: 3 on w0, 4 on w1; also ['x']", "")
