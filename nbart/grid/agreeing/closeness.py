"""Whether two outputs are the same but for floating-point numbers that are close.

One of them is read, to find which of its bytes are floats. Every other byte must be the same in
both. Reading never depends on a float's bytes, so the two then have the same parts, with their
floats in the same places. So it does not matter which is read, or which is a liar's.
"""

from collections.abc import Iterator
from itertools import product
from operator import attrgetter

from nbart.errors import Malformed
from nbart.grid.agreeing import tolerance as numbers
from nbart.grid.agreeing.reading import outcomes as parts_of
from nbart.grid.agreeing.reading.data import Data, are_equal, opened, unequal_pieces
from nbart.grid.agreeing.reading.items import Field, Item
from nbart.grid.agreeing.reading.parts import MAX_COST, Numbers, Reading, TooManyParts
from nbart.grid.agreeing.tolerance import Tolerance
from nbart.grid.engine.events import Closeness
from nbart.grid.exchange import outcomes
from nbart.grid.exchange.holdings import Content
from nbart.grid.exchange.outcomes import Entry

CLOSE, NEAR, FAR = Closeness.CLOSE, Closeness.NEAR, Closeness.FAR


def closeness(
    one: Content, other: Content, calls: int, tolerance: Tolerance, plain: bool
) -> Closeness:
    """Neither may be raw. Only a file that cannot be read raises an Error.

    Two results that both have too many parts to be read are NEAR, which convicts nobody.
    """
    try:
        entries = outcomes.entries(one, calls)
        if entries != outcomes.entries(other, calls):
            return FAR
    except Malformed:
        return FAR
    with opened(one) as ours, opened(other) as theirs:
        return _worst(of_outcome(ours, theirs, entry, tolerance, plain) for entry in entries)


def _worst(verdicts: Iterator[Closeness]) -> Closeness:
    worst = CLOSE
    for verdict in verdicts:
        if verdict is FAR:
            return FAR
        worst = worst if verdict is CLOSE else verdict
    return worst


def of_outcome(
    one: Data, other: Data, entry: Entry, tolerance: Tolerance, plain: bool
) -> Closeness:
    """Of an outcome that lies at the same place in both."""
    if are_equal(one, entry.offset, other, entry.offset, entry.size_bytes):
        return CLOSE
    # A short try at both comes first, so that a liar's many parts are seldom read at all.
    for most_cost, data in product((MAX_COST // 64, MAX_COST), (one, other)):
        try:
            reading = parts_of.read(data, entry, plain, most_cost)
        except TooManyParts:
            continue
        if reading is None or data is other:  # the same parts would be too many in both
            return FAR
        floats, at = [], entry.offset
        for part in _tolerant(reading):
            if part.at >= at:
                if not are_equal(one, at, other, at, part.at - at):
                    return FAR
                floats.append(part)
                at = part.at + part.size_bytes
        end = entry.offset + entry.size_bytes
        if at > end or not are_equal(one, at, other, at, end - at):
            return FAR
        return _worst(_verdicts(one, other, floats, tolerance))
    return NEAR


def _tolerant(reading: Reading) -> list[Numbers]:
    return sorted((part for part in reading.floats if not part.exact), key=attrgetter("at"))


def _verdicts(
    one: Data, other: Data, floats: list[Numbers], tolerance: Tolerance
) -> Iterator[Closeness]:
    for part in floats:
        item, at = part.item, part.at
        for _, ours, theirs in unequal_pieces(one, at, other, at, part.size_bytes, item.size_bytes):
            if not has_equal_rest(ours, theirs, item):
                yield FAR
            for field in item.fields:
                if field.is_float:
                    yield _of_field(ours, theirs, item.size_bytes, field, tolerance)


def has_equal_rest(ours: bytes, theirs: bytes, item: Item) -> bool:
    """Whether what lies between the floats of these items is the same."""
    step = item.size_bytes
    for start, end in item.rest:
        if end - start < len(ours) // step:
            slices = (slice(at, None, step) for at in range(start, end))
        else:
            slices = (slice(at + start, at + end) for at in range(0, len(ours), step))
        if any(ours[it] != theirs[it] for it in slices):
            return False
    return True


def _of_field(
    ours: bytes, theirs: bytes, item_bytes: int, field: Field, tolerance: Tolerance
) -> Closeness:
    if not numbers.is_readable(field):
        return FAR
    if numbers.is_for_numpy(ours, item_bytes, field):
        with numbers.numpy_or_none().errstate(all="ignore"):
            apart = numbers.distances(
                *(numbers.halves_of(it, item_bytes, field) for it in (ours, theirs))
            )
            if apart.is_close(tolerance).all():
                return CLOSE
            return NEAR if apart.is_near(tolerance).all() else FAR
    worst = CLOSE
    for at in numbers.offsets(ours, item_bytes, field):
        a, b = numbers.number_at(ours, at, field), numbers.number_at(theirs, at, field)
        if a != b and not (apart := numbers.distance(a, b)).is_close(tolerance):
            if not apart.is_near(tolerance):
                return FAR
            worst = NEAR
    return worst
