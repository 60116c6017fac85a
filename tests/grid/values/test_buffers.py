"""`run` delivers a buffer's own bytes, and never addresses."""

import array
import ctypes

import numpy as np
import pytest

from nbart import UsageError
from nbart.grid import values


class Either(ctypes.Union):
    _fields_ = (("number", ctypes.c_long), ("text", ctypes.c_char_p))


@pytest.mark.parametrize(
    "value",
    [
        np.arange(6).reshape(2, 3).T,
        np.arange(6)[::2],
        np.array(["2020-01-01"], "M8[D]"),
        np.array([1], "m8[s]"),
        np.array([1j]),
        memoryview(np.array([1j])),
        memoryview(np.ones(2, [("POZ", "i4")])),
        np.ones(2, [("when", "M8[s]"), ("n", "i8")]),
        np.array(["text"]),
        np.empty((0, 3)),
        np.float32(2),
        array.array("d", [1.5]),
        memoryview(b""),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_buffer_gives_its_bytes_in_c_order(value):
    assert values.raw(value) == value.tobytes()


def test_a_contiguous_buffer_is_not_copied():
    numbers = np.zeros(4, "u1")
    view = values.raw(numbers)
    numbers[0] = 7
    assert view[0] == 7


def test_padding_is_zero():
    rows = np.full(16, 255, "u1").view(np.dtype([("a", "u1"), ("b", "u8")], align=True))
    assert values.raw(rows) == b"\xff" + bytes(7) + b"\xff" * 8


@pytest.mark.parametrize(
    "value",
    [
        np.array([{}, "a"]),
        memoryview(np.array([{}])),
        np.zeros(1, [("n", "i4"), ("thing", "O")]),
        np.array(["a"], np.dtypes.StringDType()),
        (ctypes.c_char_p * 2)(),
        (ctypes.c_wchar_p * 2)(),
        ctypes.pointer(ctypes.c_int()),
        (Either * 2)(),
        memoryview(bytes(8)).cast("P"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_buffer_that_holds_addresses_is_refused(value):
    with pytest.raises(UsageError, match="holds addresses"):
        values.raw(value)


def test_what_is_no_buffer_is_refused():
    with pytest.raises(UsageError, match=r"returned a str\. It must return bytes"):
        values.raw("text")
