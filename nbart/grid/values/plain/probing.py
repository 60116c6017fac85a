"""Whether keys were chosen to make a dict or a set slow, found out before one is built.

The hashes of numbers are no secret. Keys whose hashes all differ can still be made to search the
same long stretch of a table, and building it then takes quadratic time, in C, where nothing can
interrupt it. So this fills tables as CPython does, and gives up when the searches are too long.
"""

from collections.abc import Sequence
from itertools import compress

FEW_KEYS = 1024  # no choice of so few can cost much
# A search first takes up to 13 steps that depend on the hash. The steps after those are the same
# for all keys, and are counted. Most honest keys take none, and multiples of 2**32 some dozens.
LATE_STEPS_PER_KEY = 128

_UNSIGNED = 2**64 - 1
_SET_NEIGHBOURS = 9
_SET_GROWS_SLOWER = 50_000


def slows_a_dict(hashes: Sequence[int]) -> bool:
    """A dict doubles when it is two thirds full, and then takes its keys in their order again."""
    left, slots = LATE_STEPS_PER_KEY * len(hashes), FEW_KEYS
    while slots * 2 // 3 < 2 * len(hashes) + 2:
        taken, mask = bytearray(slots), slots - 1
        for number in hashes[: slots * 2 // 3]:
            place = number & mask
            if taken[place]:
                rest = number & _UNSIGNED
                while taken[place]:
                    rest >>= 5
                    place = (place * 5 + rest + 1) & mask
                    if not rest and (left := left - 1) < 0:
                        return True
            taken[place] = 1
        slots *= 2
    return False


def slows_a_set(hashes: Sequence[int]) -> bool:
    return in_a_set(hashes) is None


def in_a_set(hashes: Sequence[int]) -> list[int] | None:
    """Their order there, or None if it takes too long to find.

    A set grows when it is three fifths full, and then takes its keys again in that order.
    """
    left, slots, used = LATE_STEPS_PER_KEY * len(hashes), 8, 0
    held: list[int] = []
    while True:
        full = -(-(slots - 1) * 3 // 5)
        taken, table, mask = bytearray(slots), [0] * slots, slots - 1
        for number in [*held, *hashes[used:full]]:
            place = free = number & mask
            if taken[place]:
                rest = number & _UNSIGNED
                while True:
                    near = _SET_NEIGHBOURS if place + _SET_NEIGHBOURS <= mask else 0
                    if (free := taken.find(0, place, place + near + 1)) >= 0:
                        break
                    rest >>= 5
                    place = (place * 5 + rest + 1) & mask
                    if not rest and (left := left - 1 - near) < 0:
                        return None
            taken[free], table[free] = 1, number
        held, used = list(compress(table, taken)), full
        if len(hashes) < full:
            return held
        slots = 1 << (used * (2 if used > _SET_GROWS_SLOWER else 4)).bit_length()
