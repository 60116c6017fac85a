"""The shape of a seed's transfers."""

from collections.abc import Mapping
from random import Random

from nbart.model.limits import MAX_CONSUMERS, MAX_PRODUCERS
from nbart.model.shape import Shape


def pick_shape(rng: Random, fixed: Mapping[str, int]) -> Shape:
    """Mostly small, and mostly tight against the bounds. Raises UsageError if none can fit."""
    large = rng.random() < 0.01
    faulty = (2, 3) if large else (0, 0, 1, 1, 1, 1, 1, 1, 1, 1, 1, 2)
    spare = (0, 1, 2, 3) if large else (0, 0, 0, 0, 0, 0, 1, 1, 1, 2)
    most_p, most_c = fixed.get("producers", MAX_PRODUCERS), fixed.get("consumers", MAX_CONSUMERS)
    least_b = fixed.get("blocks", 1)
    room_p = min((most_p - 1) // 2, most_p - least_b)
    f_p = fixed.get("faulty_producers", max(0, min(rng.choice(faulty), room_p)))
    f_c = fixed.get("faulty_consumers", max(0, min(rng.choice(faulty), most_c - 1)))
    n_p = fixed.get("producers", min(most_p, f_p + max(f_p + 1, least_b) + rng.choice(spare)))
    n_c = fixed.get("consumers", min(most_c, f_c + 1 + rng.choice(spare)))
    most_b = max(1, n_p - f_p)
    blocks = fixed.get("blocks", rng.choice((most_b, rng.randint(1, most_b))))
    return Shape(n_p, n_c, f_p, f_c, blocks)
