"""Classes and functions that travel by value, where cloudpickle's copy is not enough."""

import functools
import sys
from enum import Enum
from operator import attrgetter
from types import FunctionType
from typing import Any

import cloudpickle

_CACHED: Any = type(functools.cache(abs))
_DISPATCHER: Any = functools.singledispatch(abs)
_DISPATCHERS_OWN = ("register", "dispatch", "registry", "_clear_cache")
_WRAPPERS: Any = (_CACHED, functools.cached_property, functools.singledispatchmethod)


def by_value(reduced: Any) -> bool:
    """Whether cloudpickle's answer for a class or a function defines it, rather than names it."""
    return reduced is not NotImplemented and len(reduced) > 2


def with_slots(kind: type, reduced: tuple[Any, ...]) -> tuple[Any, ...]:
    """cloudpickle's copy of a class lacks its slots, so the original cannot load its instances."""
    if not vars(kind).get("__slots__") or issubclass(kind, Enum):
        return reduced
    make, (metaclass, name, bases, namespace, *more), *rest = reduced
    namespace = {**namespace, "__slots__": vars(kind)["__slots__"]}
    return make, (metaclass, name, bases, namespace, *more), *rest


def anonymous(thing: type | FunctionType, reduced: tuple[Any, ...]) -> tuple[Any, ...]:
    """cloudpickle's definition of a class or function, less its random id and its caches."""
    make, arguments, (attributes, slots), *rest = reduced
    if isinstance(thing, type):
        arguments = (*arguments[:-2], None, arguments[-1])
        attributes = {name: each for name, each in attributes.items() if name != "__slotnames__"}
        attributes.get("_abc_impl", []).sort(key=attrgetter("__module__", "__qualname__"))
    elif modules := slots.get("_cloudpickle_submodules"):
        modules.sort(key=attrgetter("__name__"))
    return make, arguments, (attributes, slots), *rest


class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Also carries the wrappers of `functools`, which are made anew, with empty caches."""

    def define(self, thing: type | FunctionType, reduced: tuple[Any, ...]) -> Any:
        """What to write for a class or a function that cloudpickle would write as `reduced`."""
        raise NotImplementedError

    def reducer_override(self, thing: Any) -> Any:
        if not isinstance(thing, type | FunctionType):
            return reduce_wrapper(thing)
        if not by_value(reduced := super().reducer_override(thing)):
            return reduced
        if isinstance(thing, FunctionType):
            if _is_dispatcher(thing):
                return _reduce_dispatcher(thing)
            make, arguments, (attributes, slots), *rest = reduced
            reduced = make, arguments, (_wrapping(attributes), slots), *rest
        return self.define(thing, reduced)


class StandIn:
    """Is written as `reduced`, in the place of what pickle would ask no reducer about."""

    def __init__(self, *reduced: Any) -> None:
        self.reduced = reduced

    def __reduce__(self) -> tuple[Any, ...]:
        return self.reduced


def reduce_wrapper(thing: Any) -> Any:
    if not isinstance(thing, _WRAPPERS):
        return NotImplemented
    kind, attributes = type(thing), dict(vars(thing))
    if kind is _CACHED:
        if _has_name(thing):
            return NotImplemented
        options = attributes.pop("cache_parameters")()
        arguments = thing.__wrapped__, options["maxsize"], options["typed"]
        return _cached, arguments, _wrapping(attributes)
    attributes.pop("_method_cache", None)
    attributes.pop("lock", None)
    return _descriptor, (kind, thing.func), attributes


def _cached(function: Any, size: int | None, typed: bool) -> Any:
    return functools.lru_cache(size, typed)(function)


def _descriptor(kind: Any, function: Any) -> Any:
    """Passes over a subclass's constructor, as pickle does."""
    made = kind.__new__(kind)
    base: Any = next(base for base in kind.__mro__ if base in _WRAPPERS)
    base.__init__(made, function)
    return made


def _has_name(thing: Any) -> bool:
    """Whether another process can import it, by cloudpickle's rules for a function."""
    module = str(getattr(thing, "__module__", "__main__"))
    for other in ("__main__", *cloudpickle.list_registry_pickle_by_value()):
        if f"{module}.".startswith(f"{other}."):
            return False
    try:
        return attrgetter(thing.__qualname__)(sys.modules[module]) is thing
    except (AttributeError, KeyError):
        return False


def _is_dispatcher(thing: Any) -> bool:
    return isinstance(thing, FunctionType) and thing.__code__ is _DISPATCHER.__code__


def _reduce_dispatcher(thing: Any) -> tuple[Any, ...]:
    """It is filled after it is made, since what is registered with it may call it."""
    attributes = {name: each for name, each in vars(thing).items() if name not in _DISPATCHERS_OWN}
    attributes |= {name: getattr(thing, name) for name in functools.WRAPPER_ASSIGNMENTS}
    state = dict(thing.registry), attributes
    return functools.singledispatch, (thing.__wrapped__,), state, None, None, _fill_dispatcher


def _fill_dispatcher(dispatcher: Any, state: tuple[dict[type, Any], dict[str, Any]]) -> None:
    registry, attributes = state
    for kind, function in registry.items():
        dispatcher.register(kind, function)
    for name, each in attributes.items():
        setattr(dispatcher, name, each)


def _wrapping(attributes: dict[str, Any]) -> dict[str, Any]:
    """`functools.wraps` copies a dispatcher's attributes, which must be the new dispatcher's."""
    if "_clear_cache" not in attributes or "__wrapped__" not in attributes:
        return attributes
    inner = attributes["__wrapped__"]
    return {
        name: StandIn(getattr, (inner, name))
        if name in _DISPATCHERS_OWN and each is getattr(inner, name, None)
        else each
        for name, each in attributes.items()
    }
