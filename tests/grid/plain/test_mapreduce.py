"""MapReduce on a grid that takes only plain data, where a task's output may be anything."""

import os
import random
import sys
import tempfile
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path
from uuid import UUID

import cbor2
import numpy as np
import pytest

from nbart.errors import Malformed, NewerFormat, UsageError
from nbart.grid import values
from nbart.grid.mapreduce import collect, phases
from tests.grid.plain import costly
from tests.grid.plain.samples import described

KEYS = ["a", "\0", b"b", None, -1, 2**70, 1.5, 1j, (1, ("x",)), date.min, time(1), timedelta(1)]
KEYS += [datetime(2020, 1, 1, tzinfo=UTC), np.datetime64("2021-01"), np.timedelta64(3, "ns")]
VALUES = [3, -3, 2**70, 0.5, "t", b"b", None, True, (1, [2]), {"b": 1, "a": {2}}, Decimal("1.0")]
VALUES += [datetime(2020, 1, 1), date.max, np.float32(1), np.float64(2), np.arange(3)]


def mapped(tmp_path, pairs, plain):
    folder = Path(tempfile.mkdtemp(dir=tmp_path))
    return phases.map_task(lambda _: pairs, None, [None], 1, 2**20, (), folder, plain=plain)


def reduced(tmp_path, runs, plain):
    folder = Path(tempfile.mkdtemp(dir=tmp_path))
    outputs = phases.reduce_task(lambda _, found: list(found), runs, folder, plain=plain)
    return collect(outputs, plain=plain)


def test_a_job_gives_what_it_gives_with_pickles(tmp_path):
    pairs = [(key, value) for key in KEYS for value in VALUES]
    with_pickles, without = (reduced(tmp_path, mapped(tmp_path, pairs, it), it) for it in (0, 1))
    assert len(without) == len(KEYS)
    assert described(without) == described(with_pickles)


def test_a_value_that_is_not_plain_is_refused_by_its_mapper(tmp_path):
    with pytest.raises(UsageError, match=r"uuid\.UUID.*pickles=True"):
        mapped(tmp_path, [("a", UUID(int=1))], plain=True)


class Trap:
    def __reduce__(self):
        return os.putenv, ("=", "")  # which raises OSError


def batch(keys, found):
    return framed(cbor2.dumps([2, "\0".join(keys), found]))


def framed(data):
    return len(data).to_bytes(8) + data


def key(simple):
    return "\1" + cbor2.dumps(simple).hex()


PICKLED = cbor2.CBORTag(0x6E620002, values.dumps(Trap()))
REGEX = cbor2.CBORTag(35, "a")
FORGED = {
    "a pickle": batch(["a"], [cbor2.dumps(PICKLED)]),
    "a tag as an item": batch(["a"], [REGEX]),
    "a tag as the items": batch(["a"], REGEX),
    "a map as the items": batch(["a"], {1: 1}),
    "a tag as the batch": framed(cbor2.dumps(REGEX)),
    "an undefined value": batch(["a"], [b"\xf7"]),
    "an empty value": batch(["a"], [b""]),
    "a tag in a key": batch([key([Decimal(1)])], [1]),
    "a map in a key": batch([key({1: 1, 2: 2})], [1]),
    "a huge dtype": batch([key({"numpy": ["U500000000", 1]})], [1]),
    "a unit of zero": batch([key({"numpy": ["M8[0s]", 1]})], [1]),
    "text to repeat": batch([key({"utc": ["a", "b"]})], [1]),
    "a deep key": batch(["\1" + "81" * 10**4 + "00"], [1]),
    "keys out of order": batch(["b", "a", "b"], [1, 1, 1]),
    "batches out of order": batch(["b"], [1]) + batch(["a"], [1]),
    "too few items": batch(["a", "b"], [1]),
    "a huge length": (2**62).to_bytes(8),
}


@pytest.mark.parametrize("name", FORGED)
def test_a_forged_output_is_refused_by_reducers_and_by_the_driver(tmp_path, name):
    (run := tmp_path / "run").write_bytes(FORGED[name])
    with pytest.raises(Malformed):
        collect([run], plain=True)
    with pytest.raises(Malformed):
        phases.reduce_task(lambda _, found: len(list(found)), [run], tmp_path, plain=True)


@pytest.mark.parametrize(
    "numbers", [[n * sys.hash_info.modulus for n in range(3000)], costly.crowding(13)], ids=len
)
def test_keys_that_would_slow_the_drivers_dict_are_refused(tmp_path, numbers):
    runs = [tmp_path / str(place) for place in range(0, len(numbers), 400)]
    for run in runs:
        keys = sorted(map(key, numbers[int(run.name) :][:400]))
        run.write_bytes(batch(keys, [1] * len(keys)))
    with pytest.raises(Malformed, match="has keys that"):
        collect(runs, plain=True)


def test_a_changed_output_is_read_or_refused(tmp_path):
    (run,) = mapped(tmp_path, list(zip(KEYS, VALUES, strict=False)), plain=True)
    honest, rng, read = run.read_bytes(), random.Random(0), 0
    for _ in range(1000):
        at = rng.randrange(len(honest))
        piece = rng.choice([rng.randbytes(1), b"%x" % rng.randrange(16)])
        run.write_bytes(honest[:at] + piece + honest[at + 1 :])
        with suppress(
            Malformed, NewerFormat, UsageError
        ):  # the last is for a key that is there twice
            read += bool(collect([run], plain=True))
    assert 0 < read < 1000
