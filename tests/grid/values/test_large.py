"""A large value is streamed to its file, and loaded or mapped, without a copy on the way."""

import io
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import psutil
import pytest

from nbart.errors import UsageError
from nbart.grid import values

COUNT = 2**21
LARGE = {
    "array": lambda: np.arange(COUNT),
    "strided": lambda: np.arange(2 * COUNT).reshape(4, -1)[:, ::2],
    "dates": lambda: np.arange(COUNT).view("M8[s]"),
    "padded": lambda: np.ones(COUNT // 2, np.dtype("i1,f8", align=True)),
    "frame": lambda: pd.DataFrame({"n": np.arange(COUNT // 2), "x": 0.5}),
    "bytes": lambda: [bytes(8 * COUNT)],
    "lines": lambda: {"lines": [f"{n:200}" for n in range(COUNT // 25)]},
}
SIZE_BYTES = 8 * COUNT


def peak_bytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def stored(path, value, offset=values.ALIGNMENT):
    with path.open("wb") as file:
        file.write(bytes(offset))
        values.dump(value, file)
        size = file.tell() - offset
        file.write(b"more")
    return path, offset, size


@pytest.mark.parametrize("name", LARGE)
def test_a_large_value_is_written_and_read_with_no_copy(tmp_path, name):
    value, path = LARGE[name](), tmp_path / "value"
    assert peak_bytes(lambda: stored(path, value, 0)) < SIZE_BYTES / 4
    with path.open("rb") as file:
        assert peak_bytes(lambda: values.load(file)) < 1.4 * SIZE_BYTES
        assert file.read() == b"more"


@pytest.mark.parametrize("name", ["array", "strided", "dates", "frame", "bytes"])
def test_a_large_argument_is_copied_once(name):
    value = LARGE[name]()
    assert peak_bytes(lambda: values.ship(value)) < 1.4 * SIZE_BYTES
    assert np.array_equal(values.unship(values.ship(value)[0])[0], value)


@pytest.mark.parametrize("name", ["array", "strided", "dates", "padded", "frame"])
def test_large_arrays_are_mapped(tmp_path, name):
    where = stored(tmp_path / "value", value := LARGE[name]())
    assert peak_bytes(lambda: values.load_mapped(*where)) < SIZE_BYTES / 100
    assert np.array_equal(values.load_mapped(*where), value)


@pytest.mark.parametrize("offset", [0, 9, 64, 4096 + 128])
def test_the_bytes_are_the_same_at_any_offset_and_arrays_are_aligned(tmp_path, offset):
    value = ["text", np.ones(70_001, "u1"), list(range(99)), np.arange(10_000.0)]
    path, _, size = where = stored(tmp_path / "value", value, offset)
    assert path.read_bytes()[offset : offset + size] == values.dumps(value)
    loaded = values.load_mapped(*where)
    assert all(map(np.array_equal, loaded, value))
    assert loaded[-1].flags.aligned


def test_changes_to_a_mapped_array_reach_neither_the_file_nor_another_load(tmp_path):
    where = stored(tmp_path / "value", np.zeros(10**5))
    first, second = values.load_mapped(*where), values.load_mapped(*where)
    first += 1
    assert not second.any()
    assert not values.load_mapped(*where).any()
    where[0].unlink()
    assert first.all()


def test_many_mapped_values_do_not_use_up_file_descriptors(tmp_path):
    where, before = stored(tmp_path / "value", np.ones(10**4)), psutil.Process().num_fds()
    loaded = [values.load_mapped(*where) for _ in range(300)]
    assert psutil.Process().num_fds() - before <= 128
    assert all(array.all() for array in loaded)


LAYOUTS = {
    "C": lambda array: array,
    "F": lambda array: array.T,
    "permuted": lambda array: array.transpose(1, 0, 2),
    "strided": lambda array: array[:, ::2].T,
    "reversed": lambda array: array[::-1],
    "broadcast": lambda array: np.broadcast_to(array[0], array.shape),
    "records": lambda array: array.T.view(np.recarray),
    "empty": lambda array: array[:0],
}
DTYPES = [
    *("f8", ">i4", "g", "M8[s]", ">m8[s]", "U3", "O", "M8[s],i1", np.dtype("i1,f8", align=True)),
    *((np.int32, {"high": (np.int16, 2)}), np.dtype("f4", metadata={"unit": "m"})),
]


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("rows", [2, 3000])
def test_an_array_has_the_order_flags_and_dtype_that_plain_pickle_gives(tmp_path, dtype, rows):
    def facts(array):
        flags = array.flags.writeable, array.flags.aligned, array.size and array.strides
        return type(array), array.shape, flags, repr(array.dtype), array.dtype.metadata

    for layout in LAYOUTS.values():
        for writable in (True, False):
            whole = (np.arange(rows * 12) * 70_001).astype(dtype).reshape(rows, 4, 3)
            whole.flags.writeable = writable
            expected = pickle.loads(pickle.dumps(array := layout(whole), 5))
            for found in (
                values.loads(values.dumps(array)),
                values.load_mapped(*stored(tmp_path / "value", array)),
                values.unship(values.ship(array)[0])[0],
            ):
                assert facts(found) == facts(expected)
                assert np.array_equal(found, expected)
            (tmp_path / "value").unlink()


@pytest.mark.parametrize("size", [20, 200, 20_000])
def test_equal_arrays_do_not_come_to_share_their_memory(size):
    first, second, _ = values.loads(values.dumps([np.zeros(size, "M8[s]") for _ in range(3)]))
    assert not np.shares_memory(first, second)


def test_a_value_that_is_cut_short_is_refused():
    pickled = values.dumps(np.ones(10**5))
    for size in (8, 30, len(pickled) // 2, len(pickled) - 1):
        with pytest.raises(UsageError, match="cannot be unpickled"):
            values.load(io.BytesIO(pickled[:size]))
