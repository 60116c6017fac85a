"""Where two outputs differ, in words, and what a user can do about it."""

from typing import Any, NamedTuple

from nbart.errors import Malformed
from nbart.grid import texts
from nbart.grid.agreeing.closeness import CLOSE, FAR, of_outcome
from nbart.grid.agreeing.reading import outcomes as parts_of
from nbart.grid.agreeing.reading.data import Data, are_equal, opened
from nbart.grid.agreeing.reading.parts import MAX_COST, Steps, TooManyParts
from nbart.grid.agreeing.telling import causes, showing, views
from nbart.grid.agreeing.telling.causes import Cause, Finding
from nbart.grid.agreeing.telling.walk import Walk
from nbart.grid.agreeing.tolerance import Tolerance
from nbart.grid.exchange import outcomes
from nbart.grid.exchange.holdings import Content
from nbart.grid.exchange.outcomes import Entry, Kind

_EXACT = Tolerance()
_OTHER_PLACES = 3
_NO_PLACE = (
    "the bytes differ, though no value was found to. The results may share other parts, as "
    "[a, a] and [a, a.copy()] do, or be laid out in other ways"
)


class Difference(NamedTuple):
    call: int  # its place in the batch
    text: str  # one printable line, with no full stop
    advice: str  # whole sentences, or nothing


def difference(
    one: Content,
    other: Content,
    calls: int,
    names: tuple[str, str],
    plain: bool,
    tolerance: Tolerance = _EXACT,
    *,
    raw: tuple[bool, bool] = (False, False),
    outvoted: bool = False,
) -> Difference:
    """`raw` is from their fingerprints. `outvoted` says that other workers agreed with `one`.

    Only a file that cannot be read raises an Error.
    """
    with opened(one) as ours, opened(other) as theirs:
        tables = []
        for content, data, is_raw, name in zip(
            (one, other), (ours, theirs), raw, names, strict=True
        ):
            try:
                whole = [Entry(Kind.FILE, 0, len(data.view))]
                tables.append(whole if is_raw else outcomes.entries(content, calls))
            except Malformed:
                return Difference(0, texts.line(_unreadable(name)), "")
        pairs = list(zip(*tables, strict=False))
        call = _first_unlike(ours, theirs, pairs, plain, tolerance)
        walk = Walk(views.Views(ours), views.Views(theirs), names, tolerance)
        findings = _findings(walk, pairs[call][0], pairs[call][1], plain, outvoted)
    advice = causes.advice(findings, tolerance, outvoted)
    text = showing.short(texts.line(_text(findings)), texts.MAX_SUMMARY_CHARS)  # escapes are long
    return Difference(call, text, advice)


def _first_unlike(
    one: Data, other: Data, pairs: list[tuple[Entry, ...]], plain: bool, tolerance: Tolerance
) -> int:
    """With a tolerance, it is the first that is FAR, if any is."""
    near = None
    for call, (a, b) in enumerate(pairs):
        if a != b:
            return call
        if not any(tolerance):
            if not are_equal(one, a.offset, other, b.offset, a.size_bytes):
                return call
        elif len(pairs) == 1 or (verdict := of_outcome(one, other, a, tolerance, plain)) is FAR:
            return call
        elif verdict is not CLOSE and near is None:
            near = call
    return near or 0


def _findings(walk: Walk, one: Entry, other: Entry, plain: bool, outvoted: bool) -> list[Finding]:
    roots: list[Any] = []
    most_cost = MAX_COST
    sides = list(zip((walk.one, walk.other), (one, other), walk.names, strict=True))
    for side, entry, name in sides:
        try:
            reading = parts_of.read(side.data, entry, plain, most_cost)
        except TooManyParts:
            text = f"the bytes differ, and the result on {name} has too many parts to be compared"
            return [Finding("", text)]
        if reading is None:
            return [Finding("", _unreadable(name))]
        if outvoted:  # a liar must not choose how much of the driver's time each lie takes
            most_cost = min(MAX_COST, MAX_COST // 64 + 4 * (MAX_COST - reading.left))
        is_record = plain and entry.kind is Kind.RAISED
        roots.append(views.plain_exception(reading.root) if is_record else reading.root)
    raised = [it.kind is Kind.RAISED for it in (one, other)]
    if raised[0] != raised[1]:
        said = (
            f"{name} {'raised' if did else 'returned'} {showing.shown(side, root)}"
            for (side, _, name), did, root in zip(sides, raised, roots, strict=True)
        )
        return [Finding("", ", and ".join(said))]
    found = walk.findings(roots[0], roots[1], "the exception" * raised[0])
    if Kind.WITH_FILES in (one.kind, other.kind):
        found += walk.findings(_files(walk.one.data, one), _files(walk.other.data, other))
    if found:
        return found
    if walk.is_spent:
        return [Finding("", "the bytes differ, and the results are too large to find where")]
    return [Finding("", _NO_PLACE)]


def _files(data: Data, entry: Entry) -> Steps:
    return views.archive(data, parts_of.value_end(data, entry), entry.offset + entry.size_bytes)


def _unreadable(name: str) -> str:
    return f"what {name} gave is not in the form that nbart writes"


def _text(findings: list[Finding]) -> str:
    first = max(findings, key=lambda it: it.cause)
    text = f"{first.place}: {first.text}" if first.place else first.text
    # A user must mend every clock, but one tolerance covers all the rounding.
    others = [it.place for it in findings if it.place != first.place and it.place]
    if first.cause is Cause.CLOCK:
        others = [
            it.place for it in findings if it.cause is Cause.CLOCK and it is not first
        ] or others
    others = list(dict.fromkeys(others))
    if not others:
        return text
    listed = ", ".join(showing.short(it, 48) for it in others[:_OTHER_PLACES])
    more = f" and {len(others) - _OTHER_PLACES:,} more" * (len(others) > _OTHER_PLACES)
    return f"{text}; also {listed}{more}"
