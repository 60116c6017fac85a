"""How many of some numbers differ, and by how much, in memory that does not grow with them."""

import math
import sys
from typing import Any, NamedTuple

from nbart.grid.agreeing import tolerance as numbers
from nbart.grid.agreeing.reading.items import Field
from nbart.grid.agreeing.tolerance import Tolerance

SAMPLES = 8
WHOLE = Field(0, "<", "i", 8)  # for Python's own whole numbers

# The most by which rounding is thought to move a result, as a share of it, by a float's width.
_ROUNDING = {2: 5e-2, 4: 3e-4}
_ROUNDING_OF_DOUBLES = 1e-7
# Other calls of a function may be far worse conditioned than the one in dispute. So it is taken to
# need this many times more, as far as that stays a negligible share of the numbers.
_ROOM, _NEGLIGIBLE = 100, 1e-10


class Sample(NamedTuple):
    """Two numbers that differ."""

    place: int  # of their item
    field: Field
    one: Any
    other: Any
    gap: float
    low: float  # the smaller of their lengths
    bits: int = 0  # those in which they differ

    @property
    def share(self) -> float:
        return self.gap / self.low if self.low else math.inf if self.gap else 0.0

    @property
    def rounding(self) -> float:
        """A double that a shorter float can hold may have been computed as one."""
        if self.field.width == 8 and all(map(_fits_four_bytes, (self.one, self.other))):
            return _ROUNDING[4]
        return _ROUNDING.get(self.field.width, _ROUNDING_OF_DOUBLES)


def _fits_four_bytes(number: Any) -> bool:
    if type(number) is not float or not math.isfinite(number) or number.is_integer():
        return False
    return (math.frexp(number)[0] * 2**24).is_integer() and len(repr(number)) > 12


class Gaps:
    """Floats that are within a tolerance do not differ. With none, every bit counts."""

    def __init__(self, tolerance: Tolerance) -> None:
        self._tolerance = tolerance if any(tolerance) else None
        self.total = self.count = 0
        self.largest = 0.0  # length that both sides reach at some place
        self.samples: list[Sample] = []  # the first few
        self.worst: Sample | None = None
        # A tolerance that would cover them: by its share where that is small, or else by its gap.
        self.share = self.gap_beyond = 0.0
        self._gap_at_share = 0.0

    def needs(self) -> Tolerance:
        """Where an `atol` is needed anyway, it spares the numbers near 0 a large `rtol`."""
        rtol, atol = self.share, self.gap_beyond
        if worst := self.worst:
            # If small numbers are as far off as large ones, they are what is left of sums that
            # cancel. In another call one will be nearer to 0, and no `rtol` would cover it.
            is_small = self.share * self.largest > 4 * worst.gap
            if is_small and worst.gap <= 100 * self._gap_at_share:
                atol = max(atol, self._gap_at_share)
            if 0 < worst.gap <= 10 * atol:
                rtol, atol = min(worst.share, rtol), worst.gap
        return Tolerance(_with_room(rtol, 1), _with_room(atol, max(1, self.largest)))

    def add_whole(self, place: int, one: int, other: int) -> None:
        self.count += 1
        low = min(abs(one), abs(other))
        self._keep(Sample(place, WHOLE, one, other, abs(one - other), low, one ^ other))

    def add(self, first: int, ours: bytes, theirs: bytes, item_bytes: int, field: Field) -> None:
        """Two pieces of items, of which the first has that number."""
        if numbers.is_for_numpy(ours, item_bytes, field):
            with numbers.numpy_or_none().errstate(all="ignore"):
                return self._add_many(first, ours, theirs, item_bytes, field)
        for at in numbers.offsets(ours, item_bytes, field):
            apart = numbers.distance(*(numbers.number_at(it, at, field) for it in (ours, theirs)))
            self.largest = max(self.largest, apart.low / apart.scale)
            if self._tolerance and field.is_float and apart.is_close(self._tolerance):
                continue
            if _bits(ours, theirs, at, field):
                self.count += 1
                lengths = apart.gap / apart.scale, apart.low / apart.scale
                self._sample(first + at // item_bytes, ours, theirs, at, field, *lengths)
        return None

    def _add_many(
        self, first: int, ours: bytes, theirs: bytes, item_bytes: int, field: Field
    ) -> None:
        numpy = numbers.numpy_or_none()
        apart = numbers.distances(
            *(numbers.halves_of(it, item_bytes, field) for it in (ours, theirs))
        )
        self.largest = max(self.largest, float((apart.low / apart.scale).max()))
        if self._tolerance and field.is_float:
            differ = ~apart.is_close(self._tolerance)
        else:
            differ, bits = False, f"u{field.width}" if field.width <= 8 else f"V{field.width}"
            for half in {0, field.imag}:
                a, b = (numbers.column(it, item_bytes, field, bits, half) for it in (ours, theirs))
                differ = differ | (a != b)
        if not len(places := numpy.flatnonzero(differ)):
            return
        self.count += len(places)
        gap, low = ((it / apart.scale)[places] for it in (apart.gap, apart.low))
        low = numpy.minimum(low, sys.float_info.max)
        small = gap <= low * _ROUNDING.get(field.width, _ROUNDING_OF_DOUBLES)
        share = numpy.where(small & (low > 0), gap / low, 0)
        telling = gap.argmax(), share.argmax(), numpy.where(small, 0, gap).argmax()
        for chosen in sorted({*range(min(SAMPLES, len(places))), *map(int, telling)}):
            item, repeat = divmod(int(places[chosen]), field.repeat)
            at = item * item_bytes + field.offset + repeat * field.step
            self._sample(first + item, ours, theirs, at, field, gap[chosen], low[chosen])

    def _sample(
        self, place: int, ours: bytes, theirs: bytes, at: int, field: Field, gap: Any, low: Any
    ) -> None:
        one, other = numbers.number_at(ours, at, field), numbers.number_at(theirs, at, field)
        if not field.is_float:
            gap = abs(one - other)
        elif gap:  # a long double's may be too small for a double
            gap = math.inf if gap != gap else max(float(gap), math.ulp(0))
        bits = _bits(ours, theirs, at, field)
        self._keep(Sample(place, field, one, other, gap, min(float(low), sys.float_info.max), bits))

    def _keep(self, sample: Sample) -> None:
        if len(self.samples) < SAMPLES:
            self.samples.append(sample)
        if self.worst is None or sample.gap > self.worst.gap:
            self.worst = sample
        if not sample.field.is_float:
            self.gap_beyond = math.inf
        elif sample.share <= sample.rounding:
            if sample.share > self.share:
                self.share, self._gap_at_share = sample.share, sample.gap
        else:
            self.gap_beyond = max(self.gap_beyond, sample.gap)


def _with_room(needed: float, scale: float) -> float:
    return max(needed, min(needed * _ROOM, _NEGLIGIBLE * scale))


def _bits(ours: bytes, theirs: bytes, at: int, field: Field) -> int:
    """Those that differ in a number, or in the first of its halves in which any do."""
    for start in (at, at + field.imag):
        a, b = (it[start : start + field.width] for it in (ours, theirs))
        if a != b:
            step = 1 if field.order == ">" else -1
            return int.from_bytes(a[::step]) ^ int.from_bytes(b[::step])
    return 0
