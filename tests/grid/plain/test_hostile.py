"""The reader of plain data, given any bytes at all."""

import io
import random

import pytest

from nbart.errors import Malformed
from nbart.grid.values import plain
from nbart.grid.values.plain import probing
from tests.grid.plain import costly, samples

REFUSED = costly.refused()


def assert_in_proportion(data):
    costly.read(data)  # the first may import NumPy, or list the time zones
    assert costly.steps(data) < 500 + 20 * len(data)
    assert costly.peak_bytes(data) < 50_000 + 300 * len(data)


@pytest.mark.parametrize("name", REFUSED)
def test_bytes_that_are_made_to_cost_much_are_refused_cheaply(name):
    with pytest.raises(Malformed):
        plain.loads(REFUSED[name])
    if len(REFUSED[name]) < 30_000:  # tracing a longer one takes seconds, so `costly` does that
        assert_in_proportion(REFUSED[name])


@pytest.mark.long
def test_many_small_parts_cost_in_proportion_to_their_bytes():
    for seed in range(40):
        assert_in_proportion(costly.repeated(random.Random(seed), 2**11))


def test_changed_bytes_are_refused_or_give_a_value_that_can_be_used():
    changed = [costly.mutated(random.Random(seed)) for seed in range(2000)]
    for data in changed:
        costly.use(data)
    assert 50 < sum(costly.read(data) is not None for data in changed) < 1900


def test_a_value_that_is_cut_short_or_goes_on_is_refused(tmp_path):
    rng = random.Random(1)
    data = plain.dumps([samples.array(rng), samples.key(rng), {"a": [1.5] * 8}, 0.5])
    for wrong in [*(data[:end] for end in range(len(data))), data + b"-"]:
        with pytest.raises(Malformed):
            plain.loads(wrong)
    (tmp_path / "value").write_bytes(data)
    with pytest.raises(Malformed, match="cut short"):
        plain.load(io.BytesIO(data), 2**62)
    with pytest.raises(Malformed, match="cut short"):
        plain.load_mapped(tmp_path / "value", 0, 2**62)


@pytest.mark.parametrize("count", [4, 5, 3000, 80_000])
def test_the_table_that_is_tried_first_is_the_one_that_python_builds(count):
    rng = random.Random(count)
    keys = [number << rng.choice([0, 20]) for number in rng.sample(range(-(2**40), -1), count)]
    assert probing.in_a_set(keys) == list(frozenset(keys))
    assert probing.slows_a_set([*keys[:3000], *[5] * 2000])


def test_a_newer_format_is_named():
    with pytest.raises(Malformed, match="uses format 2, and this nbart knows 1"):
        plain.loads(b"nbd\2.-")
