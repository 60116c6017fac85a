"""Going through two values side by side, to find the places where they differ."""

from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, TypeAlias

from nbart.grid.agreeing.reading.parts import (
    Blob,
    Call,
    Global,
    Items,
    Leaf,
    Numbers,
    Pairs,
    Steps,
)
from nbart.grid.agreeing.telling import causes, showing
from nbart.grid.agreeing.telling.causes import Cause, Finding
from nbart.grid.agreeing.telling.gaps import Gaps
from nbart.grid.agreeing.telling.leaves import Leaves
from nbart.grid.agreeing.telling.showing import is_run, one_by_one, shown
from nbart.grid.agreeing.telling.views import Columns, Views

MAX_STEPS = 1_500_000  # some seconds
MAX_DEPTH = 1000
MAX_FINDINGS = 10_000
MAX_PLACE_CHARS = 160

_MANY_NUMBERS = 8  # a list with so many, and with nothing else, is told of as an array is
_FEW_KEYS = 1000  # more are not searched for those that one side lacks
_SETS = ("set", "frozenset")
_SIMPLE = frozenset({type(None), bool, int, str, Leaf, Global})


class _Inner(NamedTuple):
    step: str
    one: Any
    other: Any


_Found: TypeAlias = Iterator[Finding | _Inner]


class Walk(Leaves):
    def findings(self, one: Any, other: Any, place: str = "") -> list[Finding]:
        """As many as there is time for, in the order of the value."""
        found: list[Finding] = []
        met: dict[tuple[int, int], tuple[Any, Any]] = {}  # it keeps their ids from being used again
        stack: list[tuple[str, _Found]] = [(place, iter([_Inner("", one, other)]))]
        while stack and len(found) < MAX_FINDINGS and not self.is_spent:
            self.spent += 1
            place, rest = stack[-1]
            if (inner := next(rest, None)) is None:
                stack.pop()
            elif isinstance(inner, Finding):
                self.spent += 16
                found.append(inner)
            elif len(stack) < MAX_DEPTH:
                x, y = self.one.of(inner.one), self.other.of(inner.other)
                if _may_be_shared(x):
                    if (id(x), id(y)) in met:
                        continue
                    met[id(x), id(y)] = x, y
                    self.spent += 2
                place = _shortened(place + inner.step)
                stack.append((place, self._compare(place, x, y)))
        return found

    @property
    def is_spent(self) -> bool:
        return self.spent + self.one.spent + self.other.spent > MAX_STEPS

    def _compare(self, place: str, x: Any, y: Any) -> _Found:
        kind = type(x)
        if kind is not type(y) or showing.kind_of(x) != showing.kind_of(y):
            yield self.values(place, x, y)
        elif kind is Numbers:
            yield from self._arrays(place, x, y, None)
        elif kind is Columns:
            yield from self._arrays(place, x.numbers, y.numbers, x.labels)
        elif kind is Blob:
            yield from self.blobs(place, x, y)
        elif kind is Items:
            yield from self._sets(place, x, y) if x.kind in _SETS else self._lists(place, x, y)
        elif kind is Pairs:
            yield from self._dicts(place, x, y, are_attributes=False)
        elif kind is Call:
            yield from self._objects(place, x, y)
        elif kind is Steps:
            yield from self._steps(place, x, y)
        elif x != y:
            yield self._simple(place, x, y)

    def _simple(self, place: str, x: Any, y: Any) -> Finding:
        if type(x) is str:
            return self.texts(place, x, y)
        if type(x) is Leaf:
            return self.texts(place, x.text, y.text, x.kind)
        if type(x) is not int:
            return self.values(place, x, y)
        (gaps := Gaps(self.tolerance)).add_whole(0, x, y)
        gaps.total = 1
        return self.values(place, x, y, causes.of_numbers(gaps, place, "int"))

    def _arrays(self, place: str, x: Numbers, y: Numbers, labels: list[Any] | None) -> _Found:
        if x.shape != y.shape and labels is not None and x.shape and y.shape:
            yield Finding(place, self.both(*(f"{it[-1]:,} rows" for it in (x.shape, y.shape))))
        elif x.shape != y.shape or x.item.name != y.item.name or x.count != y.count:
            yield self.values(place, x, y)
        elif x.axes != y.axes:
            yield Finding(place, self.both(*(f"an array in {_order(it)}" for it in (x, y))))
        elif x.item == y.item:
            yield from self.numbers(place, x, y, partial(self._index, x, labels))
        elif x.shape is None:  # the same number may be written in two ways
            if shown(self.one, x) != shown(self.other, y):
                yield self.values(place, x, y)
        else:
            yield Finding(place, "the arrays have other fields or byte orders")

    def _index(self, array: Numbers, labels: list[Any] | None, number: int) -> str:
        shape = array.shape or ()
        index = [0] * len(shape)
        for axis in reversed(array.axes or range(len(shape))):
            number, index[axis] = divmod(number, shape[axis])
        if labels is not None:
            return f"[{labels[index[0]]!r}][{index[1]}]"
        return showing.short(str(index)) if shape else ""

    def _lists(self, place: str, x: Items, y: Items) -> _Found:
        self.spent += (len(x.items) + len(y.items)) // 8
        count, other_count = showing.length(x.items), showing.length(y.items)
        if count != other_count:
            sizes = self.both(f"{count:,} item{'s' * (count != 1)}", f"{other_count:,}")
            yield Finding(place, f"{sizes}: {self.values(place, x, y).text}")
        elif _are_reordered(x.items, y.items):
            text = f"the same items in another order: {self.values(place, x, y).text}"
            yield Finding(place, text, Cause.ORDER if type(x.items[0]) is str else Cause.RANDOM)
        elif count >= _MANY_NUMBERS and _number_kind(x.items) == _number_kind(y.items) != "":
            yield from self._numbers_in_lists(place, x.items, y.items)
        else:
            yield from self._by_index(x.items, y.items)

    def _by_index(self, ones: list[Any], others: list[Any]) -> _Found:
        pairs = zip(one_by_one(self.one, ones), one_by_one(self.other, others), strict=False)
        for index, (a, b) in enumerate(pairs):
            self.spent += 1
            if self.is_spent:
                return
            if not _are_same(a, b):
                yield _Inner(f"[{index}]", a, b)

    def _numbers_in_lists(self, place: str, ones: list[Any], others: list[Any]) -> _Found:
        gaps, index = Gaps(self.tolerance), 0
        pairs = zip(ones, others, strict=False)
        if list(map(_layout, ones)) != list(map(_layout, others)):
            pairs = zip(one_by_one(self.one, ones), one_by_one(self.other, others), strict=False)
        for a, b in pairs:
            if self.is_spent:
                break
            self.spent += 1
            if type(a) is int:
                gaps.total += 1
                if a != b:
                    gaps.add_whole(index, a, b)
            else:
                self.measure(gaps, index, a, b)
            index = gaps.total
        if found := self.of_gaps(place, gaps, "[{}]".format):
            yield found

    def _sets(self, place: str, x: Items, y: Items) -> _Found:
        if found := self._unmatched(place, x.items, y.items, "member"):
            yield found
        else:
            for inner in self._by_index(x.items, y.items):
                yield _Inner("<a member>", *inner[1:3])

    def _dicts(self, place: str, x: Pairs, y: Pairs, are_attributes: bool) -> _Found:
        if found := self._unmatched(
            place, x.keys, y.keys, "attribute" if are_attributes else "key"
        ):
            yield found
            return
        keys = one_by_one(self.one, x.keys), one_by_one(self.other, y.keys)
        values = one_by_one(self.one, x.values), one_by_one(self.other, y.values)
        for key, other_key, a, b in zip(*keys, *values, strict=False):
            self.spent += 1
            if self.is_spent:
                return
            if not _are_same(key, other_key):
                yield _Inner("<a key>", key, other_key)
            if not _are_same(a, b):
                self.spent += 1 if type(key) in _SIMPLE else 16
                named = are_attributes and type(key) is str
                yield _Inner(f".{key}" if named else f"[{shown(self.one, key)}]", a, b)

    def _unmatched(
        self, place: str, ones: list[Any], others: list[Any], noun: str
    ) -> Finding | None:
        self.spent += (len(ones) + len(others)) // 8
        if len(ones) == len(others) and all(map(_are_same, ones, others)):
            return None
        counts = showing.length(ones), showing.length(others)
        if max(counts) > _FEW_KEYS:
            sizes = self.both(f"{counts[0]:,} {noun}s", f"{counts[1]:,}")
            return None if counts[0] == counts[1] else Finding(place, sizes)
        self.spent += 8 * sum(counts)
        ours, theirs = self._all_shown(self.one, ones), self._all_shown(self.other, others)
        return self._of_names(place, ours, theirs, f"the {noun} ")

    def _all_shown(self, views: Views, parts: list[Any]) -> list[str]:
        return [shown(views, it, 1) for it in islice(one_by_one(views, parts), _FEW_KEYS)]

    def _of_names(
        self, place: str, ours: list[str], theirs: list[str], noun: str
    ) -> Finding | None:
        if ours == theirs:
            return None
        sides = (ours, set(theirs), self.names[0]), (theirs, set(ours), self.names[1])
        lone = [
            f"only {name} has {noun}{first}"
            for own, other, name in sides
            for first in islice((it for it in own if it not in other), 1)
        ]
        if lone:
            return Finding(place, ", and ".join(lone))
        if len(ours) != len(theirs):
            return Finding(place, self.both(f"{len(ours):,} parts", f"{len(theirs):,}"))
        first = next(pair for pair in zip(ours, theirs, strict=True) if pair[0] != pair[1])
        text = f"the order differs: {noun}{self.both(*first)}"
        return Finding(place, text, Cause.ORDER)

    def _steps(self, place: str, x: Steps, y: Steps) -> _Found:
        self.spent += (len(x.steps) + len(y.steps)) // 4
        ours, theirs = ([step or "another column" for step, _ in it.steps] for it in (x, y))
        if found := self._of_names(place, ours, theirs, ""):
            yield found._replace(cause=Cause.OTHER)
            return
        for (step, a), (_, b) in zip(x.steps, y.steps, strict=True):
            yield _Inner(step, a, b)

    def _objects(self, place: str, x: Call, y: Call) -> _Found:
        self.spent += 4
        if causes.is_time(showing.kind_of(x)) and shown(self.one, x) != shown(self.other, y):
            yield self.values(place, x, y, Cause.CLOCK)
            return
        if len(x.arguments) != len(y.arguments):
            yield self.values(place, x, y)
            return
        yield _Inner("", x.make, y.make)
        is_alone = len(x.arguments) == 1
        for inner in self._by_index(x.arguments, y.arguments):
            yield _Inner("", *inner[1:3]) if is_alone else inner
        yield _Inner("", x.contents, y.contents)
        match x.state, y.state:  # with slots, an object's state is two dicts
            case Items(items=[Pairs() | None, Pairs()] as ones), Items(items=[_, _] as others):
                states = list(zip(ones, others, strict=True))
            case _:
                states = [(x.state, y.state)]
        for a, b in states:
            if type(a) is type(b) is Pairs:
                yield from self._dicts(place, a, b, are_attributes=True)
            else:
                yield _Inner(".__getstate__()", a, b)


def _are_same(a: Any, b: Any) -> bool:
    return type(a) in _SIMPLE and type(a) is type(b) and a == b


def _may_be_shared(part: Any) -> bool:
    return type(part) not in _SIMPLE and (type(part) is not Numbers or part.shape is not None)


def _are_reordered(ones: list[Any], others: list[Any]) -> bool:
    kinds = {*map(type, ones), *map(type, others)}
    if kinds != {str} and (kinds != {int} or len(ones) < _MANY_NUMBERS):
        return False
    return ones != others and ones != others[::-1] and sorted(ones) == sorted(others)


def _number_kind(items: list[Any]) -> str:
    """The one type that all of a list's items have, if it is `int` or `float`."""
    kinds = {
        ("float" if it.item.has_floats else "int")
        if is_run(it) or (type(it) is Numbers and it.kind == "float")
        else "int" * (type(it) is int)
        for it in items
    }
    return kinds.pop() if len(kinds) == 1 else ""


def _layout(part: Any) -> object:
    return (part.count, part.item) if type(part) is Numbers else None


def _order(array: Numbers) -> str:
    is_fortran = array.axes == tuple(sorted(array.axes, reverse=True))
    return "C order" if not array.axes else "Fortran order" if is_fortran else "another order"


def _shortened(place: str) -> str:
    half = MAX_PLACE_CHARS // 2
    return place if len(place) <= MAX_PLACE_CHARS else f"{place[:half]}...{place[3 - half :]}"
