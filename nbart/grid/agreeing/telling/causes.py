"""What a difference looks like, and the advice that fits. Each rule is a guess from two values."""

import math
import re
from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

from nbart.grid.agreeing.telling.gaps import Gaps, Sample
from nbart.grid.agreeing.tolerance import Tolerance

_TIME_WORDS = re.compile(
    r"time|stamp|clock|elapsed|duration|latency|(?<![a-z])(seconds?|secs?|took|wall|ms|ns|date"
    r"|now|started|finished|created)(?![a-z])|_(s|at)(?!\w)",
    re.IGNORECASE,
)
_TIME_TEXT = re.compile(r"\d\d:\d\d:\d\d")
_TOKEN = re.compile(r"[0-9a-f-]{8,}|(?=.*\d)(?=.*[a-zA-Z])[\w-]{12,}")
_TIME_KINDS = ("datetime", "timedelta", "time", "Timestamp", "Timedelta")
_UNIX_TIMES = 1.6e9, 4e9  # from 2020 to 2096
_DAY_S = 86_400
_LAST_BITS = 6  # one of these may differ by rounding, unless hundreds of other numbers are equal
_MANY = 256
_LARGEST_RTOL = 0.1  # that is advised. It covers the rounding of the shortest floats.


class Cause(IntEnum):
    """The highest is told first."""

    ROUNDING = 1
    CLOCK = 2
    ORDER = 3
    RANDOM = 4
    OTHER = 5


class Finding(NamedTuple):
    place: str
    text: str
    cause: Cause = Cause.OTHER
    needs: Tolerance = Tolerance()


def is_flipped(gaps: Gaps) -> bool:
    """Whether one bit of one number is all that differs, and rounding would not explain it."""
    sample = gaps.samples[0]
    if gaps.count != 1 or sample.bits.bit_count() != 1 or not sample.field.is_float:
        return False
    if gaps.total >= _MANY:
        return True
    is_noise = sample.low + sample.gap < sample.rounding * 1e-5
    return sample.bits >> _LAST_BITS > 0 and not (is_noise and gaps.total == 1)


def of_numbers(gaps: Gaps, place: str, kind: str) -> Cause:
    first = gaps.samples[0]
    if all(map(_are_moments, gaps.samples)) or kind.startswith(_TIME_KINDS[:2]):
        return Cause.CLOCK
    flipped = is_flipped(gaps)
    # What should be 0, such as a residual, is all rounding. Its gap is set against the largest
    # number beside it, or against 1, and must be within about 1e-11 of that for a double.
    scale = gaps.largest if 1e-4 < gaps.largest < 1e300 else 1.0
    if gaps.gap_beyond <= first.rounding**1.6 * scale:
        return Cause.OTHER if flipped else Cause.ROUNDING
    most = 2 * gaps.count > gaps.total
    if _TIME_WORDS.search(place) and most and all(map(_are_alike, gaps.samples)):
        return Cause.CLOCK
    if flipped or not most or _is_derived(gaps.samples):
        return Cause.OTHER
    if all(_is_duration(it.one) and _is_duration(it.other) for it in gaps.samples):
        return Cause.CLOCK
    if len(gaps.samples) > 3 or all(map(_look_drawn, gaps.samples)):
        return Cause.RANDOM
    return Cause.OTHER


def _are_moments(sample: Sample) -> bool:
    """Seconds since 1970, or thousandths, millionths or billionths of them."""
    low, high = _UNIX_TIMES
    if sample.field.is_float:
        return low < sample.low < high and 1e-5 < sample.gap < _DAY_S
    return any(
        low * unit < sample.low < high * unit and sample.gap < _DAY_S * unit
        for unit in (1, 10**3, 10**6, 10**9)
    )


def _are_alike(sample: Sample) -> bool:
    return math.isfinite(sample.gap) and min(sample.one.real, sample.other.real) >= 0


def _is_round(number: Any, digits: int = 6) -> bool:
    size = float(abs(number))
    return not math.isfinite(size) or math.isclose(size, float(f"{size:.{digits}g}"), rel_tol=1e-12)


def _is_duration(number: Any) -> bool:
    """The difference between two readings of a clock has lost the last bits of both."""
    if type(number) is not float or not 0 < number < _DAY_S or _is_round(number, 3):
        return False
    mantissa = math.frexp(number)[0]
    if (mantissa * 2**24).is_integer():  # or it was a float of four bytes, which no clock gives
        return (number * 2**22).is_integer() or abs(math.remainder(number * 1e9, 1)) < 0.01
    return (mantissa * 2**43).is_integer()


def _is_derived(samples: list[Sample]) -> bool:
    """Whether one side is a constant, or the other moved or scaled by one, as in a plain lie."""
    if not all(math.isfinite(it.gap) and math.isfinite(it.low) for it in samples):
        return True
    ones, others = [complex(it.one) for it in samples], [complex(it.other) for it in samples]
    shifts = [a - b for a, b in zip(ones, others, strict=True)]
    ratios = [a / b for a, b in zip(ones, others, strict=True) if b]
    if len(samples) == 1:
        return any(
            _is_round(it.real, 4) for it in (*shifts, *ratios, *(1 / it for it in ratios if it))
        )
    slack = samples[0].rounding
    return any(
        len(row) > 1 and all(_length(it - row[0]) <= slack * _length(row[0]) for it in row)
        for row in (ones, others, shifts, ratios)
    )


def _length(number: complex) -> float:
    return math.hypot(number.real, number.imag)  # `abs` may raise


def _look_drawn(sample: Sample) -> bool:
    if not sample.field.is_float:
        return sample.low >= 10**4 and sample.gap > sample.low / 1000
    return not _is_round(sample.one.real) and not _is_round(sample.other.real)


def of_texts(one: str, other: str, kind: str) -> Cause:
    if kind in _TIME_KINDS or (_TIME_TEXT.search(one) and _TIME_TEXT.search(other)):
        return Cause.CLOCK
    are_tokens = len(one) == len(other) and _TOKEN.fullmatch(one) and _TOKEN.fullmatch(other)
    if are_tokens and 2 * sum(map(str.__ne__, one, other)) > len(one):
        return Cause.RANDOM
    return Cause.OTHER


def of_bytes(one: bytes, other: bytes) -> Cause:
    """From the first few of each."""
    varied = all(4 * len(set(it)) > 3 * len(it) >= 24 and not it.isascii() for it in (one, other))
    unlike = 4 * sum(map(int.__ne__, one, other)) > 3 * len(one)
    return Cause.RANDOM if varied and unlike else Cause.OTHER


def is_time(kind: str) -> bool:
    return kind in _TIME_KINDS


def advice(findings: Sequence[Finding], tolerance: Tolerance, outvoted: bool) -> str:
    """Other workers would not have agreed with either side on a clock or a random number."""
    causes = [it.cause for it in findings]
    if not outvoted and 0 < causes.count(Cause.RANDOM) >= causes.count(Cause.OTHER) / 2:
        return (
            "That looks random, so the function is not deterministic. Give it a seed, as in "
            "numpy.random.default_rng(seed), random.seed(seed) or random_state=seed. If it has "
            "one, an optimiser may have magnified last bits: return only its scores or predictions."
        )
    if max(causes) > (Cause.ROUNDING if outvoted else Cause.ORDER):
        return ""
    sentences = []
    if Cause.ORDER in causes:
        sentences.append("If that order comes from a set, loop over sorted(...) of it.")
    if Cause.CLOCK in causes:
        sentences.append(
            "That looks like a clock. Return it as nbart.grid.unchecked(...), or leave it out."
        )
    if Cause.ROUNDING in causes:
        subject = "The other numbers look" if sentences else "That looks"
        sentences.append(
            f"{subject} like rounding, on unlike processors or libraries. "
            f"A tolerance would let these agree: grid.options({_options(findings, tolerance)})."
        )
    return " ".join(sentences)


def _options(findings: Sequence[Finding], tolerance: Tolerance) -> str:
    """Powers of ten, with room for other calls, whose rounding may be a little worse."""

    def enough(needed: float) -> float:
        return 10.0 ** math.ceil(math.log10(min(needed, 1e306) * 10)) if needed else 0.0

    rtol = min(enough(max(1e-14, *(it.needs.rtol for it in findings))), _LARGEST_RTOL)
    atol = enough(max(it.needs.atol for it in findings))
    rtol, atol = max(rtol, tolerance.rtol), max(atol, tolerance.atol)
    return f"rtol={rtol:g}" + f", atol={atol:g}" * bool(atol)
