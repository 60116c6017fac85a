"""Comparing is safe for any bytes."""

import os
import pickle as op
import random
import struct
import sys
import tracemalloc
from datetime import datetime
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest

from nbart.grid.agreeing import Tolerance, closeness, difference
from nbart.grid.agreeing.telling import walk
from nbart.grid.values import canonical, sections
from nbart.grid.values.definitions import StandIn
from tests.grid.agreeing.outputs import FAR, NAMES, NEAR, ROUNDS, TOLERANCE, output, told, verdict
from tests.grid.agreeing.test_closeness import PICKLED, PLAIN

COST = 30_000


def as_output(value):
    return value + struct.pack(">BQ", 1, len(value))


def of_opcodes(opcodes):
    return as_output(canonical.HEADER + sections.NO_SECTIONS + opcodes + op.STOP)


def compare(one, other, plain):
    verdicts = {closeness(*it, 1, TOLERANCE, plain) for it in ((one, other), (other, one))}
    found = difference(one, other, 1, NAMES, plain, Tolerance(len(one) % 2 * 1e-9))
    assert len(verdicts) == 1
    assert found.text.isprintable()
    assert 0 < len(found.text) <= 500
    return verdicts.pop()


def mutated(draw, data):
    data = bytearray(data)
    for _ in range(draw.choice([1, 1, 1, 2, 5])):
        at, other = draw.randrange(len(data)), draw.randrange(len(data))
        match draw.randrange(5):
            case 0:
                data[at] ^= 1 << draw.randrange(8)
            case 1:
                data[at] = draw.choice([0, 1, 0x7F, 0xFF, data[other], (data[at] + 1) % 256])
            case 2:
                data[at : at + 8] = draw.randbytes(8)[: len(data) - at]
            case 3:
                data[at:at] = data[other : other + draw.randrange(1, 12)]
            case 4:
                del data[at : at + draw.randrange(1, 4)]
    return bytes(data)


def fuzz(results, plain):
    draw = random.Random(26)
    for result in results:
        honest = output(result, plain=plain)
        for _ in range(ROUNDS):
            lie = as_output(mutated(draw, honest[:-9]))
            compare(honest, lie, plain)
            compare(lie, as_output(mutated(draw, lie[:-9])), plain)  # two liars


@pytest.mark.parametrize("plain", [False, True])
def test_damaged_results_get_a_verdict_and_a_text(plain):
    makers = PLAIN if plain else PLAIN | PICKLED
    more = [
        datetime.max,
        Fraction(1, 3),
        np.array(["a", None], np.dtypes.StringDType(na_object=None)),
    ]
    fuzz([*(make(1.5) for make, _ in makers.values()), *more], plain)


@pytest.mark.long
def test_so_do_damaged_frames_and_tensors():
    import pandas as pd
    import polars as pl
    import torch

    columns = {"x": [1.5, 2.5], "s": ["a", "b"], "n": [1, 2], "y": [0.5, 0.5]}
    frames = [pl.DataFrame(columns | {"l": [[1.5], []]}), pd.DataFrame(columns)]
    fuzz([*frames, frames[1]["x"], torch.nn.Parameter(torch.ones(2, 2))] * 4, False)


@pytest.mark.parametrize("junk", [b"", b"x", bytes(9), as_output(b""), as_output(b"nbv\x02")])
@pytest.mark.parametrize("plain", [False, True])
def test_junk_is_far_and_its_sender_is_named(junk, plain):
    assert compare(output(1.5, plain=plain), junk, plain) is FAR
    assert "what w1 gave" in difference(output(1.5, plain=plain), junk, 1, NAMES, plain).text


def test_nothing_that_a_pickle_names_is_imported_or_called(tmp_path):
    one, other = ([StandIn(os.mkdir, (str(tmp_path / "made"),)), it] for it in (1.0, 2.0))
    assert verdict(one, other) is FAR
    assert told(one, other).text == "[1]: 1.0 on w0, 2.0 on w1"
    named = (of_opcodes(b"\x8c\x04this\x8c\x01" + it + op.STACK_GLOBAL) for it in (b"s", b"d"))
    assert compare(*named, False) is FAR
    assert not any(tmp_path.iterdir())
    assert "this" not in sys.modules


def doubling(depth):
    steps = (op.MEMOIZE + op.BINGET + bytes([n]) + op.TUPLE2 for n in range(depth))
    return op.NONE + b"".join(steps)


_WIDE = op.MARK + op.NONE * 10_000 + op.TUPLE + op.MEMOIZE
BOMBS = {
    "many lists": op.MARK + op.EMPTY_LIST * 10**6 + op.TUPLE,
    "many marks": op.MARK * 10**6 + op.NONE,
    "many memos": op.NONE + op.MEMOIZE * 10**6,
    "deep": op.NONE + op.TUPLE1 * 7_000,
    "doubling": doubling(250),
    "doubling as a key": op.EMPTY_DICT + doubling(250) + op.NONE + op.SETITEM,
    "a cycle": op.EMPTY_LIST + op.MEMOIZE + op.BINGET + b"\0" + op.APPEND,
    "shared arguments": _WIDE + (op.BINGET + b"\0" + op.REDUCE) * 10_000,
    "a false size": op.BINBYTES8 + b"\xff" * 8,
    "a long int": op.LONG4 + (10**6).to_bytes(4, "little") + b"\x77" * 10**6,
}


@pytest.fixture
def small_limits(monkeypatch):
    for function in (closeness, difference):
        monkeypatch.setattr(sys.modules[function.__module__], "MAX_COST", COST)
    monkeypatch.setattr(walk, "MAX_STEPS", COST // 4)


@pytest.mark.parametrize("name", BOMBS)
@pytest.mark.usefixtures("small_limits")
def test_what_a_bomb_costs_is_bounded_by_the_limit_and_not_by_its_size(name):
    one, other = (of_opcodes(BOMBS[name] + op.BININT1 + it + op.TUPLE2) for it in (b"1", b"2"))
    tracemalloc.start()
    found = closeness(one, other, 1, TOLERANCE, False)
    difference(one, other, 1, NAMES, False)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found in (NEAR, FAR)
    assert peak_bytes < 200 * COST


@pytest.mark.usefixtures("small_limits")
def test_too_many_parts_convict_no_honest_worker_and_save_no_liar():
    one, other = ([{"x": it} for _ in range(COST // 8)] for it in (1.0, 1 + 1e-12))
    assert verdict(one, other) is NEAR
    assert "too many parts" in told(one, other).text
    honest = output(np.ones(20_000))
    lie = of_opcodes(op.MARK * (len(honest) - len(of_opcodes(b""))))
    assert compare(honest, lie, False) is FAR


@pytest.mark.usefixtures("small_limits")
def test_an_outvoted_result_is_read_only_as_far_as_the_agreed_one_makes_worthwhile():
    rows = [[number] for number in range(COST // 60)]
    assert told(1, rows).text.startswith("1 (int) on w0, [[0], [1]")
    assert "the result on w1 has too many parts" in told(1, rows, outvoted=True).text
    assert told(rows, [*rows[:-1], [0]], outvoted=True).text.startswith(f"[{len(rows) - 1}][0]")


def test_escaping_makes_no_text_longer_than_a_line():
    one, other = (SimpleNamespace(**{"\x1b" * 120: it * 50}) for it in "ab")
    assert len(told(one, other).text) <= 500
