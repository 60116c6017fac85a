"""Comparing the parts that hold no others: numbers, arrays, text and bytes."""

from collections.abc import Callable, Iterator
from itertools import takewhile
from typing import Any

from nbart.grid.agreeing import tolerance as numbers
from nbart.grid.agreeing.closeness import has_equal_rest
from nbart.grid.agreeing.reading.data import unequal_pieces
from nbart.grid.agreeing.reading.parts import Blob, Numbers
from nbart.grid.agreeing.telling import causes, showing
from nbart.grid.agreeing.telling.causes import Cause, Finding
from nbart.grid.agreeing.telling.gaps import Gaps
from nbart.grid.agreeing.telling.views import Views
from nbart.grid.agreeing.tolerance import Tolerance

_BEFORE, _AFTER = 12, 28  # how much is shown around the first difference in a long text


class Leaves:
    def __init__(
        self, one: Views, other: Views, names: tuple[str, str], tolerance: Tolerance
    ) -> None:
        self.one, self.other, self.names, self.tolerance = one, other, names, tolerance
        self.spent = 0  # in the steps of a walk

    def both(self, one: object, other: object) -> str:
        return f"{one} on {self.names[0]}, {other} on {self.names[1]}"

    def values(self, place: str, x: Any, y: Any, cause: Cause = Cause.OTHER) -> Finding:
        ours, theirs = showing.shown(self.one, x), showing.shown(self.other, y)
        if (kinds := (showing.kind_of(x), showing.kind_of(y)))[0] != kinds[1]:
            ours, theirs = (
                it if kind in it or it == "None" else f"{it} ({kind})"
                for it, kind in zip((ours, theirs), kinds, strict=True)
            )
        return Finding(place, self.both(ours, theirs), cause)

    def measure(self, gaps: Gaps, first: int, x: Numbers, y: Numbers) -> int | None:
        """They have the same items. Returns one of those that differs outside its numbers."""
        item, odd = x.item, None
        gaps.total += x.count * sum(field.repeat for field in item.fields)
        self.spent += x.size_bytes // 4096 + len(item.fields)
        pieces = unequal_pieces(
            self.one.data, x.at, self.other.data, y.at, x.size_bytes, max(1, item.size_bytes)
        )
        for start, ours, theirs in pieces:
            before = gaps.count
            for field in filter(numbers.is_readable, item.fields):
                self.spent += 32 if numbers.is_for_numpy(ours, item.size_bytes, field) else 4
                gaps.add(first + start, ours, theirs, item.size_bytes, field)
            if odd is None and gaps.count == before and not has_equal_rest(ours, theirs, item):
                odd = start + _first_unequal(ours, theirs) // item.size_bytes
        return odd

    def numbers(
        self, place: str, x: Numbers, y: Numbers, step: Callable[[int], str]
    ) -> Iterator[Finding]:
        """`step` leads from the place to one of their items."""
        gaps = Gaps(Tolerance() if x.exact else self.tolerance)
        if (odd := self.measure(gaps, 0, x, y)) is not None:
            texts = (_item_shown(*side, odd) for side in ((self.one, x), (self.other, y)))
            yield Finding(place + step(odd), self.both(*texts))
        if found := self.of_gaps(place, gaps, step, x.item.name):
            yield found._replace(cause=Cause.OTHER) if x.exact else found

    def of_gaps(
        self, place: str, gaps: Gaps, step: Callable[[int], str], kind: str = ""
    ) -> Finding | None:
        if not (worst := gaps.worst):
            return None
        ours, theirs = (showing.number(it, worst.field) for it in (worst.one, worst.other))
        text, inner = self.both(ours, theirs), step(worst.place) + worst.field.name
        cause = causes.of_numbers(gaps, place[-60:] + inner, kind)
        if cause is Cause.OTHER and causes.is_flipped(gaps):
            text += " (one bit differs)"
        elif ours == theirs:
            text += " (their bits differ)"
        if gaps.total > 1:
            amount = f"{worst.gap:.2g}" if worst.field.is_float else f"{worst.gap:,}"
            count = f"{gaps.count:,} of {gaps.total:,} numbers"
            verb = "differs, by" if gaps.count == 1 else "differ, by at most"
            text, inner = f"{count} {verb} {amount}; at {inner}: {text}", ""
        needs = gaps.needs() if cause is Cause.ROUNDING else Tolerance()
        return Finding(place + inner, text, cause, needs)

    def texts(self, place: str, one: str, other: str, kind: str = "str") -> Finding:
        cause = causes.of_texts(one, other, kind)
        start = len(list(takewhile(bool, map(str.__eq__, one, other)))) - _BEFORE
        if max(len(one), len(other)) > showing.MAX_CHARS - 2 and start > 0:
            one, other = f"...{one[start:]}", f"...{other[start:]}"
        show: Callable[[str], str] = repr if kind == "str" else str
        return Finding(place, self.both(*(showing.short(show(it)) for it in (one, other))), cause)

    def blobs(self, place: str, x: Blob, y: Blob) -> Iterator[Finding]:
        common = min(x.size_bytes, y.size_bytes)
        self.spent += common // 4096
        at, count, bits = common, 0, 0
        for start, ours, theirs in unequal_pieces(
            self.one.data, x.at, self.other.data, y.at, common
        ):
            at = min(at, start + _first_unequal(ours, theirs)) if not count else at
            unlike = int.from_bytes(ours) ^ int.from_bytes(theirs)
            count += len(ours) - unlike.to_bytes(len(ours)).count(0)
            bits += unlike.bit_count()
            self.spent += len(ours) // 256
        if not count and x.size_bytes == y.size_bytes:
            return
        start = max(0, at - _BEFORE)
        ours, theirs = (
            views.data.piece(it.at + start, min(it.size_bytes - start, _BEFORE + _AFTER))
            for views, it in ((self.one, x), (self.other, y))
        )
        cause = causes.of_bytes(ours[:16], theirs[:16])
        texts = [it.decode(errors="replace") for it in (ours, theirs)]
        if cause is Cause.OTHER and bits != 1:
            cause = causes.of_texts(texts[0], texts[1], x.kind)
        shown = (showing.short(repr(it)) for it in (texts if x.kind == "str" else (ours, theirs)))
        text = self.both(*shown) + " (one bit differs)" * (bits == 1)
        if x.size_bytes != y.size_bytes:
            sizes = self.both(f"{x.size_bytes:,} bytes", f"{y.size_bytes:,}")
            text = f"{sizes}; from byte {start:,}: {text}"
        elif start or common > len(ours):
            verb = "differs" if count == 1 else "differ"
            text = f"{count:,} of {common:,} bytes {verb}; from byte {start:,}: {text}"
        yield Finding(place, text, cause)


def _first_unequal(ours: bytes, theirs: bytes) -> int:
    return len(ours) - ((int.from_bytes(ours) ^ int.from_bytes(theirs)).bit_length() + 7) // 8


def _item_shown(views: Views, part: Numbers, number: int) -> str:
    size_bytes = part.item.size_bytes
    data = views.data.piece(part.at + number * size_bytes, min(size_bytes, 4 * showing.MAX_CHARS))
    if part.item.name.startswith("U"):
        return showing.short(repr(data.decode("utf-32-le", "replace").rstrip("\0")))
    return showing.short(repr(data.rstrip(b"\0")))
