"""Bytes that are made to cost the reader of plain data much, and what reading them does cost.

Run as a module, it tries many: `python -m tests.grid.plain.costly 2000`.
"""

import itertools
import random
import struct
import sys
import time
import traceback
import tracemalloc
import warnings
from contextlib import suppress

from nbart.errors import Error, Malformed
from nbart.grid.values import plain
from nbart.grid.values.plain import layout
from nbart.grid.values.plain.layout import blob, size
from tests.grid.plain import samples

MODULUS = sys.hash_info.modulus  # ints that differ by this have one hash
HUGE = [2**31 - 1, 2**31, 2**32, 2**40, 2**62, 2**63 - 1]
ERRORS = [
    OSError(2, "No such file", "a", None, "b"),
    UnicodeDecodeError("utf-8", b"a\xff", 1, 2, "invalid"),
    SyntaxError("bad", ("a.py", 1, 2, "a b", 1, 3)),
    ImportError("none", name="a"),
    ExceptionGroup("some", [KeyError((1, 2)), Error("ours")]),
]


def value(*entries):
    """The value is the last entry."""
    return layout.HEADER + b"".join(entries) + b"." + earlier(len(entries) - 1)


def earlier(number):
    return b"#" + size(number)


def run(items):
    return size(len(items)) + b"*" * (len(items) >= layout.PACKED_COUNT) + b"".join(items)


def integer(number):
    return b"I" + blob(number.to_bytes(number.bit_length() // 8 + 1, "little", signed=True))


def keyed(tag, count, first=0):
    """A set or a dict of earlier entries."""
    keys = run([earlier(first + number) for number in range(count)])
    return tag + keys + (run([b"-"] * count) if tag == b"{" else b"")


def packed(tag, numbers):
    keys = size(len(numbers)) + b"q" + struct.pack(f"<{len(numbers)}q", *numbers)
    return tag + keys + (keys if tag == b"{" else b"")


def array(shape, dtype, data=b"", tag=b"A"):
    form = bytes([1, len(shape)]) + b"".join(map(size, shape)) + bytes(range(len(shape)))
    return tag + form + dtype + data


def simple(name):
    return b"s" + blob(name.encode())


def structure(size_bytes, *fields):
    named = (blob(b"f%d" % n) + size(offset) + dtype for n, (offset, dtype) in enumerate(fields))
    return b"p" + size(size_bytes) + size(len(fields)) + b"".join(named)


def doubling(tag, depth):
    return [tag + run([]), *(tag + run([earlier(number)] * 2) for number in range(depth))]


def crowding(bits):
    """Ints, no two with one hash, that make a dict of 2**bits slots take quadratic time.

    The first fill a stretch of the path on which every search ends. The rest end up at its start.
    """
    mask, stretch, place = 2**bits - 1, [], 0
    for _ in range(2**bits * 2 // 5):
        stretch.append(place)
        place = (place * 5 + 1) & mask
    stops, start = set(stretch), set(stretch[: len(stretch) // 2])

    def joins(number):
        place = number & mask
        while place in stops and number:
            number >>= 5
            place = (place * 5 + number + 1) & mask
        return place in start

    late = filter(joins, (high << bits | low for high in range(1, 2**10) for low in stretch))
    return [*stretch, *itertools.islice(late, 2**bits // 6)]


def refused():
    """By name, bytes that would hang, bloat or crash a reader that trusted them."""
    alike = [integer(number * MODULUS) for number in range(5000)]
    signs = [b"(" + run(pair) for pair in itertools.product([b"i\1", b"i\3"], repeat=12)]
    long_decimal = b"D" + blob(str(MODULUS).encode() + b"E+300000")
    wide = structure(2**16, *[(0, simple("<U16384"))] * 2000)
    return {
        "a long list": layout.HEADER + b"[" + size(2**62) + b"*",
        "long packed numbers": layout.HEADER + b"[" + size(2**40) + b"d",
        "long bytes": layout.HEADER + b"Y" + size(2**62),
        "an endless size": layout.HEADER + b"[" + b"\xff" * 10**5,
        "a cycle": value(b"[" + run([earlier(0)])),
        "deep tuples": value(b"(\0", *(b"(" + run([earlier(n)]) for n in range(10**4))),
        "doubling tuples": value(*doubling(b"(", 100)),
        "doubling lists": value(*doubling(b"[", 100)),
        "a costly key": value(*doubling(b"(", 21), keyed(b"<", 1, 21)),
        "a long int as many keys": value(integer(2**800_000), *[keyed(b"<", 1)] * 10**4),
        "a set of one hash": value(*alike, keyed(b"<", len(alike))),
        "a dict of one hash": value(*alike, keyed(b"{", len(alike))),
        "tuples of one hash": value(*signs, keyed(b">", len(signs))),
        "a crowded dict": value(packed(b"{", crowding(13))),
        "a Decimal beside a long int": value(
            long_decimal, integer(MODULUS << 800_000), keyed(b"<", 2)
        ),
        "a key twice": value(b"<" + run([b"t", b"i\2"])),
        "a list as a key": value(b"[\0", keyed(b"<", 1)),
        "a long fraction": value(b"F" + blob(blob(b"\x35" * 10**5) + b"\x17" * 10**5)),
        "a zone that is a path": value(b"m" + blob(bytes(8) + b"z../../nowhere")),
        "a huge shape": value(array([2**40, 2**40], simple("<f8"))),
        "many empty rows": value(array([2**40, 0], simple("<f8"))),
        "many empty items": value(array([2**40], structure(0))),
        "many objects": value(array([2**40], run([]), tag=b"O")),
        "many strings": value(array([2**40], b"\1-", tag=b"G")),
        "addresses": value(array([1], simple("|O"), bytes(8))),
        "addresses in a field": value(array([1], structure(8, (0, simple("|O8"))), bytes(8))),
        "a unit of zero": value(array([1], simple("<M8[0s]"), bytes(8))),
        "no character": value(array([1], simple("<U1"), b"\xff" * 4)),
        "no character in a field": value(array([], structure(4, (0, simple(">U1"))), b"\1" * 4)),
        "a field outside": value(array([1], structure(1, (2**40, simple("<f8"))), bytes(1))),
        "overlapping fields": value(array([1], wide, bytes(2**16))),
        "a deep dtype": value(array([0], b"p\1\1\1a\0" * 10**4)),
        "a huge field": value(
            array([0], structure(8, (0, b"a\2" + size(2**32) * 2 + simple("<f8"))))
        ),
    }


def repeated(rng, size_bytes):
    """Some small entry, as often as fits."""
    unit = rng.choice(
        [
            *(tag + b"\0" for tag in (b"[", b"(", b"<", b">", b"I", b"S", b"Y", b"U")),
            b"{\0\0",
            b"<" + run([b"i\1", b"i\3"]),
            keyed(rng.choice([b"<", b">", b"{"]), 1, rng.randrange(9)),
            packed(b"<", range(rng.choice([8, 1100]))),
            b"F" + blob(b"\1\1\3"),
            b"N" + blob(simple("<U1") + bytes(4)),
            array([], simple("|b1"), b"\1"),
            array([0] * 30, structure(4, (0, simple("<U1")))),
            array([0], run([]), tag=b"O"),
            array([0], b"\1n", tag=b"G"),
        ]
    )
    return value(*doubling(b"(", 8), *[unit] * (size_bytes // len(unit)))


def mutated(rng):
    if rng.random() < 0.2:
        data = plain.dumps_error(rng.choice(ERRORS))
    else:
        data = plain.dumps(rng.choice([samples.value, samples.array, samples.key])(rng))
    for _ in range(rng.randint(1, 3)):
        at, start = rng.randrange(4, len(data) + 1), rng.randrange(len(data))
        piece = rng.choice([rng.randbytes(1), b"\0", size(rng.choice(HUGE)), data[start:][:6]])
        data = data[:at] + piece + data[at + rng.choice([0, 1, 1, 1, len(piece)]) :]
    return data


def numpy_keys(rng):
    """A set of NumPy's scalars with extreme bits and units, whose hashes may well be equal."""

    def scalar():
        unit = rng.choice(["", "2", "999999999"]) + rng.choice(["Y", "M", "W", "s", "ns", "as"])
        name = rng.choice(
            ["<i8", "<u8", "<f8", "<c8", "|S8", "<m8", f"<M8[{unit}]", f"<m8[{unit}]"]
        )
        number = rng.choice([0, 0, 1, -1, -(2**63), 1 - 2**63, *HUGE])
        return b"N" + blob(simple(name) + struct.pack("<q", number))

    return value(scalar(), rng.choice([scalar(), scalar(), integer(0), b"(\0"]), keyed(b"<", 2))


def read(data):
    with suppress(Malformed):
        return plain.loads(data)


def use(data):
    """As a caller would. What is read can be written again, and an exception can be printed."""
    with suppress(Malformed):
        traceback.format_exception(plain.loads_error(data))
    thing = read(data)
    plain.dumps(thing)
    with suppress(ValueError, OverflowError, TypeError), warnings.catch_warnings(action="ignore"):
        repr(thing)  # NumPy cannot print a date without a unit
        hash(thing)


def steps(data):
    """How many calls Python makes for it, of its own functions and of C's."""
    calls = itertools.count()
    sys.setprofile(lambda *_: next(calls))
    try:
        read(data)
    finally:
        sys.setprofile(None)
    return next(calls) // 2


def peak_bytes(data):
    tracemalloc.start()
    try:
        read(data)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def seconds(data):
    started = time.process_time()
    read(data)
    return time.process_time() - started


def main(count):
    small = [mutated(random.Random(seed)) for seed in range(20 * count)]
    small += [numpy_keys(random.Random(seed)) for seed in range(5 * count)]
    for data in small:
        use(data)
    print(f"{len(small)} changed values: at most {max(map(seconds, small)):.3f} s")
    large = [repeated(random.Random(seed), 2**14) for seed in range(min(count, 60))]
    large += [data for data in refused().values() if len(data) > 10**4]
    for cost, unit, scale in ((seconds, "µs", 1e6), (peak_bytes, "bytes", 1)):
        worst = max(cost(data) / len(data) for data in large)
        print(f"{len(large)} large ones: at most {worst * scale:.1f} {unit} for each byte")


if __name__ == "__main__":
    main(int(sys.argv[1]))
