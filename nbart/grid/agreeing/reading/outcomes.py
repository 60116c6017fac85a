"""The parts of one call's outcome, whatever its kind."""

from nbart.grid.agreeing.reading import pickles, plain
from nbart.grid.agreeing.reading.data import Data
from nbart.grid.agreeing.reading.parts import UNREADABLE, Blob, Reading
from nbart.grid.exchange.outcomes import SIZE, Entry, Kind


def read(data: Data, entry: Entry, is_plain: bool, most_cost: int) -> Reading | None:
    """None for bytes that no honest worker writes. It raises TooManyParts."""
    reading = Reading(data, most_cost)
    if entry.kind is Kind.FILE:
        reading.root = Blob("file", entry.offset, entry.size_bytes)
        return reading
    try:
        (plain if is_plain else pickles).read(reading, entry.offset, value_end(data, entry))
    except UNREADABLE:
        return None
    reading.finish()
    return reading


def value_end(data: Data, entry: Entry) -> int:
    """The archive of an outcome's files starts there."""
    end = entry.offset + entry.size_bytes
    if entry.kind is not Kind.WITH_FILES or entry.size_bytes < SIZE.size:
        return end
    return min(entry.offset + int.from_bytes(data.piece(end - SIZE.size, SIZE.size)), end)
