"""Seeded plain values, and a comparison that sees types, bits, layout and sharing."""

import struct
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

ZONES = [None, UTC, timezone(timedelta(hours=-3, microseconds=1)), timezone(timedelta(0), "Z")]
ZONES += [ZoneInfo(name) for name in {"Europe/Paris"} & available_timezones()]
PADDED = np.dtype([("a", "u1"), ("b", "f8"), ("c", "U2", (2,)), ("d", [("e", "i2")])], align=True)
SHUFFLED = np.dtype({"names": ["a", "b"], "formats": ["i2", "S3"], "offsets": [8, 1]})
DTYPES = [*"?bBhHiIlLefdgFDG", "U3", "S2", "V5", "M8[ns]", "m8[25s]", "M8[D]", ">f8", ">U2"]
DTYPES += [PADDED, SHUFFLED, np.dtype([("when", "M8[s]"), ("", "f4")])]


def text(rng):
    return "".join(rng.choices("a\0é東🙂\ud83d\ude00", k=rng.choice([0, 1, 3, 47, 48, 300])))


def number(rng):
    bits = rng.choice([1, 7, 8, 15, 31, 62, 63, 64, 200])
    return rng.choice([1, -1]) * rng.choice([2**bits, 2**bits - 1, rng.getrandbits(bits)])


def real(rng):
    (any_bits,) = struct.unpack("d", rng.randbytes(8))
    return rng.choice([0.0, -0.0, 1.0, float("inf"), any_bits if any_bits == any_bits else 0.5])


def clock(rng):
    parts = rng.randrange(24), rng.randrange(60), 59, rng.randrange(10**6), rng.choice(ZONES)
    return time(*parts, fold=rng.randrange(2))


def scalar(rng):
    return rng.choice(
        [
            lambda: rng.choice([None, True, False, 0, 1, date.min, datetime.max, timedelta.min]),
            lambda: number(rng),
            lambda: real(rng),
            lambda: text(rng),
            lambda: rng.randbytes(rng.choice([0, 2, 47, 48])),
            lambda: complex(real(rng), real(rng)),
            lambda: Decimal(rng.choice(["-0", "1.00", "1E+9999999", "-Inf", str(number(rng))])),
            lambda: Fraction(number(rng), number(rng) or 1),
            lambda: clock(rng),
            lambda: datetime.combine(date(2021, 10, 31), clock(rng)),
            lambda: timedelta(rng.randrange(-9, 9), rng.randrange(86400), 7),
        ]
    )()


def key(rng, depth=2):
    if not depth or rng.random() < 0.7:
        return scalar(rng)
    return rng.choice([tuple, frozenset])(key(rng, depth - 1) for _ in range(rng.randrange(4)))


def filled(rng, dtype, shape):
    array = np.zeros(shape, dtype)
    if array.dtype.names:
        for name in array.dtype.names:
            array[name] = filled(rng, array[name].dtype, array[name].shape)
    elif array.dtype.kind != "V":
        array[...] = np.reshape([rng.randrange(99) for _ in range(array.size)], shape).astype(dtype)
    return array


def array(rng):
    shape = rng.choice([(), (0,), (5,), (2, 0), (3, 4), (2, 3, 4), (2, 1, 3)])
    made = filled(rng, rng.choice(DTYPES), shape)
    if made.size and rng.random() < 0.2:
        return made.reshape(-1)[0]
    made = made.transpose(rng.sample(range(made.ndim), made.ndim))
    if made.ndim and rng.random() < 0.2:
        made = made[:: rng.choice([2, -1])]
    made.flags.writeable = rng.random() < 0.7
    return made


def value(rng, depth=3, made=None):
    """Its parts may occur several times."""
    made = [] if made is None else made

    def some():
        return [value(rng, depth - 1, made) for _ in range(rng.choice([0, 1, 2, 3, 9]))]

    def objects():
        items = some() * 2
        return np.fromiter(items, object, len(items)).reshape(2, -1 if items else 0).T

    makers = [lambda: key(rng), lambda: array(rng), lambda: bytearray(rng.randbytes(3))]
    makers += [lambda: rng.choice(made or [None])]
    if depth:
        makers += [some, lambda: tuple(some()), lambda: {key(rng): it for it in some()}, objects]
        makers += [lambda: {key(rng) for _ in range(5)}]
        makers += [lambda: [make(rng) for make in [rng.choice([number, real])] * 8]]
        makers += [lambda: [rng.randrange(-(2 ** rng.randrange(64)), 128) for _ in range(8)]]
    made.append(rng.choice(makers)())
    return made[-1]


def described(thing, seen=None):
    """Equal for two values that no program can tell apart, but by the identity of constants."""
    seen = {} if seen is None else seen
    kind = type(thing)
    if kind in (list, dict, set, bytearray, np.ndarray, np.void):
        if id(thing) in seen:
            return "again", seen[id(thing)][0]
        seen[id(thing)] = len(seen), thing
    if kind in (list, tuple):
        return kind, [described(item, seen) for item in thing]
    if kind is dict:
        return kind, [(described(k, seen), described(v, seen)) for k, v in thing.items()]
    if kind in (set, frozenset):
        return kind, sorted(repr(described(item, seen)) for item in thing)
    if kind is np.ndarray:
        strides = [step for step, n in zip(thing.strides, thing.shape, strict=True) if n > 1]
        form = thing.shape, thing.size and strides, thing.flags.writeable
        if thing.dtype == object:
            return form, [described(item, seen) for item in thing.flat]
        # Pickle swaps the bytes of some arrays.
        native = thing.dtype if thing.dtype.isnative else thing.dtype.newbyteorder("=")
        return form, str(native), repr(thing.astype(native).tolist())
    if kind in (float, complex):
        return kind, struct.pack("dd", thing.real, thing.imag)
    return kind, repr(thing)
