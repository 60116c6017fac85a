"""A call's key. It does not depend on the calls beside it, nor on whether `map` made it.

A *draft* is made when the call is pickled. It becomes a key once the call's inputs are known.
"""

import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

from blake3 import blake3

from nbart import __version__
from nbart.grid.cache import NoKey
from nbart.grid.cache.digests import Parts, digest_of
from nbart.grid.cache.modules import Modules, Wanted
from nbart.grid.exchange.holdings import Content, Holdings, reader
from nbart.grid.references import Input
from nbart.grid.values import Classes, registered
from nbart.grid.values.constants import SCALARS, SHORT_TEXT, spelling
from nbart.store import files

_PIECE_BYTES, _OVERLAP_BYTES = 2**22, 512
# Any short text in a pickle may be the name of a module.
_TEXT = re.compile(rb"\x8c(?=.[A-Za-z_\xc2-\xf4])", re.DOTALL)
_TEXT_ENDS = b"\x94"
_CLASS_NUMBER = re.compile(rb"\x8a\x08(?=(.{8}))", re.DOTALL)
_NAMES_A_GLOBAL = b"\x93"


class Draft(NamedTuple):
    digest: bytes
    inputs: tuple[Input, ...]
    classes: Classes  # that its result may name
    sources: Mapping[str, str]  # which the workers must have too, if its result is to be kept


class Key(NamedTuple):
    digest: bytes
    classes: Classes
    sources: Mapping[str, str]


@dataclass(frozen=True)
class Survey:
    """What an input's bytes are, and the code that they name."""

    digest: bytes
    classes: tuple[int, ...]
    modules: Wanted


class Keys:
    """Safe to use from any thread. Its methods raise NoKey."""

    def __init__(self, grid: str, plain: bool) -> None:
        self._grid, self._plain, self._modules = grid, plain, Modules()
        # A grid that takes only plain data never asks for the key of a pickle.
        self._setting = ascii((__version__, sys.implementation.name, sys.version_info[:3], plain))

    def describe(self, thing: Any, outer: Parts) -> tuple[Draft, Parts]:
        found = digest_of(self._grid, thing, outer)
        reached = self._modules.reach(found.modules)
        digest = blake3(found.digest + reached.digest).digest()
        return Draft(digest, found.inputs, found.classes, reached.sources), found.parts

    def drafter(self, function: Any) -> "Drafter":
        reducers = sorted(
            registered.callers_own().items(), key=lambda it: registered.name_of(it[0])
        )
        return Drafter(self, *self.describe((self._setting, function, reducers), {}))

    def survey(self, result: Input, holdings: Holdings) -> None:
        """Read an input that is on the driver, so that `finish` need not."""
        if result.survey or not (result.on_driver and result.form and result.fingerprint):
            return
        content: Content
        if isinstance(result.form, bytes):
            content, digest, raw = result.form, blake3(result.form).digest(), False
        else:
            _, digest, raw = result.fingerprint
            content = b"" if raw else holdings.get(result.form, digest)
        if self._plain and not result.own:
            content = b""  # it names no code, and looking for a module may import that
        result.survey = Survey(digest + bytes([raw]), *_named_in(content))

    def finish(self, draft: Draft) -> Key:
        """An input counts with the methods of its classes, which its bytes only name."""
        if not draft.inputs:
            return Key(draft.digest, draft.classes, draft.sources)
        hasher, classes, sources = blake3(draft.digest), dict(draft.classes), dict(draft.sources)
        for result in draft.inputs:
            if (survey := result.survey) is None:
                raise NoKey("it takes a value that the driver does not have")
            reached = self._modules.reach(survey.modules)
            hasher.update(survey.digest + reached.digest)
            sources |= reached.sources
            if named := [result.classes[it] for it in survey.classes if it in result.classes]:
                defined, _ = self.describe(named, {})
                hasher.update(defined.digest)
                classes |= defined.classes
                sources |= defined.sources
        return Key(hasher.digest(), classes, sources)


class Drafter:
    """For calls of one function, while nothing changes it or their arguments."""

    def __init__(self, keys: Keys, function: Draft, parts: Parts) -> None:
        self._keys, self._function, self._parts = keys, function, parts
        self._last: dict[int, tuple[Any, Draft, Parts]] = {}  # the last call's arguments, by id

    def draft(self, args: Sequence[Any], keywords: Mapping[str, Any]) -> Draft:
        function, row = self._function, [*args, *keywords.values()]
        places = [place for place, it in enumerate(row) if not _is_small(it)]
        drafts = self._drafts([row[place] for place in places]) if places else ()
        for place, draft in zip(places, drafts, strict=True):
            row[place] = [draft.digest]
        digest = blake3(function.digest + spelling((row, *keywords))).digest()
        if not drafts:
            return Draft(digest, function.inputs, function.classes, function.sources)
        drafts = [function, *drafts]
        return Draft(
            digest,
            tuple(result for it in drafts for result in it.inputs),
            {number: kind for it in drafts for number, kind in it.classes.items()},
            {name: source for it in drafts for name, source in it.sources.items()},
        )

    def _drafts(self, arguments: list[Any]) -> Sequence[Draft]:
        """Unless they share parts, each is read alone, so one that all calls take is read once."""
        found = [
            self._last.get(id(it)) or (it, *self._keys.describe(it, self._parts))
            for it in arguments
        ]
        self._last = {id(it[0]): it for it in found}
        if all(one[2].keys().isdisjoint(other[2].keys()) for one, other in combinations(found, 2)):
            return [draft for _, draft, _ in found]
        together, _ = self._keys.describe(arguments, self._parts)
        return [together._replace(digest=b"together" + together.digest)] * len(arguments)


def _is_small(thing: Any) -> bool:
    kind = type(thing)
    return kind in SCALARS or (kind in (str, bytes) and len(thing) < SHORT_TEXT)


def _named_in(content: Content) -> tuple[tuple[int, ...], Wanted]:
    """The classes and modules that a pickle may name. It errs towards more, and runs nothing."""
    numbers, texts, names_any, piece = set[bytes](), set[bytes](), False, b""
    with files.failing_as("read", Path("an input")), reader(content) as file:
        while more := file.read(_PIECE_BYTES):
            piece = piece[-_OVERLAP_BYTES:] + more
            numbers.update(_CLASS_NUMBER.findall(piece))
            texts.update(_texts_in(piece))
            names_any = names_any or _NAMES_A_GLOBAL in piece
    classes = sorted(int.from_bytes(it, "little", signed=True) for it in numbers)
    words = (text.decode(errors="replace") for text in (texts if names_any else ()))
    names = frozenset(it for it in words if all(map(str.isidentifier, it.split("."))))
    return tuple(classes), Wanted(possible=names, names=names)


def _texts_in(piece: bytes) -> Iterator[bytes]:
    for match in _TEXT.finditer(piece):
        start = match.end() + 1
        end = start + piece[match.end()]
        if piece[end : end + 1] == _TEXT_ENDS:
            yield piece[start:end]
