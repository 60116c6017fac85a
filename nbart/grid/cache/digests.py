"""The digest of a value that goes to the workers, the same in each run of a program.

It is of a pickle, so it covers what the workers get: a function of the script with its defaults,
its closure and the globals that it names, and a class of the script with all its attributes.
"""

import pickle
from collections.abc import Callable, Collection, Mapping
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any, NamedTuple, TypeAlias

from blake3 import blake3

from nbart.grid import references
from nbart.grid.cache import NoKey, code
from nbart.grid.cache.modules import Wanted, absolute
from nbart.grid.references import Input
from nbart.grid.values import NO_CLASSES, Classes, sections, shipping
from nbart.grid.values.constants import ATOMS, SCALARS, is_listed
from nbart.grid.values.picklers import Canonical

# By id, the parts of a value whose identity counts: each one's number, and the part itself.
Parts: TypeAlias = Mapping[int, tuple[int, Any]]

_module_of: Callable[[Any, str], str] = pickle.whichmodule  # type: ignore[attr-defined]


class Digest(NamedTuple):
    digest: bytes
    parts: Parts
    inputs: tuple[Input, ...]
    classes: Classes
    modules: Wanted


def digest_of(grid: str, thing: Any, outer: Parts = MappingProxyType({})) -> Digest:
    """What it shares with `outer` is only named, so a sentinel differs from another like it."""
    pickler = _Pickler(hasher := _Hasher(), outer)
    try:
        with references.finding(grid) as found:
            pickler.dump(thing)
        for section in pickler.sections:
            if isinstance(section, sections.Buffer):
                hasher.write(b"%d %d " % (section.size_bytes, section.writable))
                for piece in section.pieces():
                    hasher.write(piece)
            else:
                sections.plain_pickle(section, hasher)
    except NoKey:
        raise
    except Exception as error:
        raise NoKey(f"it has no digest: {error}") from None
    for named in pickler.named:
        pickler.parts.pop(id(named), None)
    modules = Wanted(frozenset(pickler.modules), names=frozenset(pickler.names))
    return Digest(hasher.digest(), pickler.parts, tuple(found.places), pickler.classes, modules)


class _Hasher:
    def __init__(self) -> None:
        self._hasher = blake3()
        self.digest = self._hasher.digest

    def write(self, data: Any) -> None:
        self._hasher.update(data if type(data) is bytes else sections.flat(data))


class _Pickler(Canonical):
    """It keeps all that a result's pickle leaves out as noise, but that a function could read."""

    def __init__(self, file: _Hasher, outer: Parts) -> None:
        super().__init__(file, NO_CLASSES)
        self.callers.keep_masked = True
        self._outer = outer
        self.parts: dict[int, tuple[int, Any]] = {}
        self.named: list[Any] = []  # what the workers import
        self.classes: dict[int | str, type] = {}
        self.modules: set[str] = set()
        self.names: set[str] = set()

    def persistent_id(self, part: Any) -> Any:
        kind: Any = type(part)
        if kind not in ATOMS and kind is not tuple and not is_listed(kind):
            if shared := self._outer.get(id(part)):
                return float(shared[0])  # no other answer is a float
            self.parts.setdefault(id(part), (len(self.parts), part))
        return super().persistent_id(part)

    def in_order(self, members: Collection[Any]) -> list[Any]:
        """Workers agree on the order of a set of numbers, so a result may depend on it."""
        if SCALARS.issuperset(map(type, members)) and None not in members:
            return list(members)
        return super().in_order(members)

    def reducer_override(self, thing: Any) -> Any:
        kind: Any = type(thing)
        if kind is CodeType:
            return bytes, (code.describe(thing).digest,)
        if kind.__name__ == "RandomState":  # NumPy's global one travels with its state
            return NotImplemented
        reduced = super().reducer_override(thing)
        if isinstance(thing, ModuleType):
            reduced = self.dispatch_table[ModuleType](thing)
            if len(reduced[1]) == 1:  # or else it travels by value
                self._note_named(thing, thing.__name__)
        elif reduced is NotImplemented and isinstance(thing, type | FunctionType):
            self._note_named(thing, _module_of(thing, thing.__qualname__))
        elif reduced is NotImplemented and kind not in self.dispatch_table:
            reduced = thing.__reduce_ex__(sections.PROTOCOL)
        if isinstance(reduced, str):
            self._note_named(thing, _module_of(thing, reduced))
        return reduced

    def _note_named(self, thing: Any, module: str) -> None:
        if getattr(thing, "__name__", None) in code.IMPORTERS:
            raise NoKey(f"it imports by {thing.__name__}")
        self.named.append(thing)
        self.modules.add(module)

    def define(self, thing: type | FunctionType, reduced: tuple[Any, ...]) -> Any:
        make, arguments, (attributes, slots), *rest = super().define(thing, reduced)
        if isinstance(thing, type):
            self.classes[number := shipping.number_of(thing)] = thing
            attributes.pop("__firstlineno__", None)
            return make, arguments, (attributes, slots, number), *rest
        found = code.describe(thing.__code__)
        if found.names & code.IMPORTERS:
            raise NoKey(f"it imports by {min(found.names & code.IMPORTERS)}")
        package = thing.__globals__.get("__package__")
        self.modules.update(name for it in found.imports for name in absolute(it, package))
        self.names |= found.names
        # Which submodules are listed depends on what the driver happens to have imported.
        slots.pop("_cloudpickle_submodules", None)
        # A function that names `__file__` has that among its own globals.
        for name in ("__file__", "__path__"):
            arguments[1].pop(name, None)
        file = thing.__globals__.get("__file__") if found.names & {"globals", "eval"} else None
        return make, arguments, (attributes, slots, file), *rest
