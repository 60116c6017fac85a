"""Finding the large arguments of joblib's calls, so that each goes to a worker only once."""

import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from typing import Any, BinaryIO, cast

from blake3 import blake3

from nbart.errors import UsageError
from nbart.grid import values
from nbart.grid.driver.executor.futures import Kept

LARGE_BYTES = 64 * 1024
MAX_KEPT = 16  # stay on the workers from one of joblib's loops to the next
MAX_SEEN = 256
FEW = 16  # a container with more items is taken as a whole
_SMALL = frozenset({type(None), bool, int, float, complex, slice, range})


class Shelf:
    """The large inputs that were shared last, by their content. For any thread."""

    def __init__(self, share: Callable[[Any], Kept]) -> None:
        self._share, self._lock = share, threading.Lock()
        self._kept: OrderedDict[bytes, Kept] = OrderedDict()

    def kept_for(self, thing: Any) -> Kept | None:
        """None if it is small, or can only travel with its call."""
        try:
            values.ship_to(thing, cast(BinaryIO, sink := _Digest()))
            if sink.size_bytes < LARGE_BYTES:
                return None
            with self._lock:
                if (digest := sink.hasher.digest()) not in self._kept:
                    self._kept[digest] = self._share(thing)
                self._kept.move_to_end(digest)
                if len(self._kept) > MAX_KEPT:
                    self._kept.popitem(last=False)
                return self._kept[digest]
        except UsageError:
            return None


class _Digest:
    def __init__(self) -> None:
        self.hasher, self.size_bytes, self._place = blake3(), 0, 0

    def write(self, data: Any) -> None:
        view = memoryview(data).cast("B")
        self.hasher.update(view)
        self._place += len(view)
        self.size_bytes = max(self.size_bytes, self._place)

    def tell(self) -> int:
        return self._place

    def seek(self, place: int) -> None:
        self._place = place


class Replacer:
    """For one of joblib's loops, in which an object is read only when it is first seen."""

    def __init__(self, shelf: Shelf) -> None:
        self._shelf = shelf
        self._seen: dict[int, tuple[Callable[[], Any], Kept]] = {}

    def replaced(self, thing: Any, depth: int = 4) -> Any:
        """The thing itself, unless it is large or holds something large."""
        kind = type(thing)
        if kind in _SMALL or (kind in (str, bytes) and len(thing) < LARGE_BYTES):
            return thing
        if kind is partial and depth and not vars(thing):
            parts = self.replaced(given := (thing.args, thing.keywords), depth)
            return thing if parts is given else partial(thing.func, *parts[0], **parts[1])
        if kind in (tuple, list, dict) and depth and (len(thing) <= FEW or depth > 2):
            return self._in_container(thing, depth)
        return self._whole(thing)

    def _in_container(self, thing: Any, depth: int) -> Any:
        old = list(thing.values() if type(thing) is dict else thing)
        new = [self.replaced(item, depth - 1) for item in old]
        if all(one is other for one, other in zip(old, new, strict=True)):
            return thing
        return dict(zip(thing, new, strict=True)) if type(thing) is dict else type(thing)(new)

    def _whole(self, thing: Any) -> Any:
        if (seen := self._seen.get(id(thing))) and seen[0]() is thing:
            return seen[1]
        if (kept := self._shelf.kept_for(thing)) is None:
            return thing
        # What only one call took must not stay on the workers until the loop ends.
        living = [(key, it) for key, it in self._seen.items() if it[0]() is not None]
        self._seen = dict(living[-MAX_SEEN:])
        self._seen[id(thing)] = _reference(thing), kept
        return kept


def _reference(thing: Any) -> Callable[[], Any]:
    try:
        return weakref.ref(thing)
    except TypeError:  # a list, for one. Holding it keeps its id from being used again.
        return lambda: thing
