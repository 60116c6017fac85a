"""A code object, apart from its file's name and its line numbers."""

import dis
from functools import lru_cache
from types import CodeType
from typing import Any, NamedTuple

from blake3 import blake3

# These take a module's name or path as a value.
IMPORTERS = frozenset(
    {"import_module", "__import__", "resolve_name", "spec_from_file_location", "SourceFileLoader"}
)


class Code(NamedTuple):
    digest: bytes
    imports: frozenset[str]  # a relative one begins with its dots
    names: frozenset[str]  # of the globals and attributes that it uses


def describe(code: CodeType) -> Code:
    """It covers the functions and classes that are defined inside."""
    return _describe(code, id(code))


@lru_cache(4096)
def _describe(code: CodeType, _id: int) -> Code:
    """With the id, since Python takes some code objects for equal that differ in their names."""
    imports, names = set(_imports(code)), set(code.co_names)
    for inner in (describe(it) for it in code.co_consts if isinstance(it, CodeType)):
        imports |= inner.imports
        names |= inner.names
    parts = (
        *(code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount, code.co_flags),
        *(code.co_code, code.co_exceptiontable, _constant(code.co_consts), code.co_qualname),
        *(code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars, code.co_name),
    )
    return Code(blake3(ascii(parts).encode()).digest(), frozenset(imports), frozenset(names))


def _constant(thing: Any) -> Any:
    if isinstance(thing, CodeType):
        return {"code": describe(thing).digest}
    if isinstance(thing, frozenset):
        return {"set": sorted(ascii(_constant(member)) for member in thing)}
    return tuple(map(_constant, thing)) if isinstance(thing, tuple) else thing


def _imports(code: CodeType) -> list[str]:
    """An import follows the two instructions that load its level and the names that it takes."""
    steps = [it for it in dis.get_instructions(code) if it.opname != "EXTENDED_ARG"]
    return [
        "." * steps[place - 2].argval + step.argval
        for place, step in enumerate(steps)
        if step.opname == "IMPORT_NAME"
    ]
