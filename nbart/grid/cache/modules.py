"""The modules that a call can reach, as the driver's disk has them. None is imported for this.

One of the caller's own counts with all of its source, and so does each that it may import.
"""

import ast
import os
import pkgutil
import sys
import sysconfig
import threading
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from importlib import util
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import NamedTuple

from blake3 import blake3

from nbart.grid.cache import NoKey
from nbart.grid.cache.code import IMPORTERS
from nbart.grid.cache.installed import Installed
from nbart.grid.worker.sources import INSTALLED

MAX_REMEMBERED = 1024

_STANDARD = (os.path.dirname(os.__file__), str(sysconfig.get_config_var("DESTSHARED")))


class Wanted(NamedTuple):
    """The modules that something names."""

    certain: frozenset[str] = frozenset()  # a call that names one which is missing has no key
    possible: frozenset[str] = frozenset()
    names: frozenset[str] = frozenset()  # any of which may be a submodule of one of those


class Reached(NamedTuple):
    digest: bytes
    sources: Mapping[str, str]  # by module, the digest of its file, or INSTALLED


class Modules:
    """Safe to use from any thread."""

    def __init__(self) -> None:
        self._lock, self._installed = threading.Lock(), Installed()
        self._known: dict[Wanted, tuple[Reached, dict[str, object]]] = {}

    def reach(self, wanted: Wanted) -> Reached:
        with self._lock:
            known = self._known.get(wanted)
            if not known or any(_stamp(path) != stamp for path, stamp in known[1].items()):
                if len(self._known) >= MAX_REMEMBERED:
                    self._known.clear()
                known = self._known[wanted] = _Search(self._installed).run(wanted)
            return known[0]


class _Search:
    def __init__(self, installed: Installed) -> None:
        self._installed = installed
        self._specs: dict[str, ModuleSpec | None] = {}
        self._missing: set[str] = set()
        self._versions: set[str] = set()
        self._sources: dict[str, str] = {}
        self._packages: dict[str, list[str]] = {}  # the caller's own, with their folders
        self._names: set[str] = set()
        self._waiting: list[tuple[str, bool]] = []
        self._stamps: dict[str, object] = {}  # of all whose change could change the answer

    def run(self, wanted: Wanted) -> tuple[Reached, dict[str, object]]:
        self._want(wanted)
        while self._waiting:
            while self._waiting:
                name, certain = self._waiting.pop()
                self._visit(name)
                if certain and name in self._missing:
                    raise NoKey(f"it may import {name}, which the driver does not have")
            self._waiting += ((it, False) for it in self._submodules() if it not in self._specs)
        parts = sorted(self._versions), sorted(self._sources.items())
        return Reached(blake3(ascii(parts).encode()).digest(), self._sources), self._stamps

    def _want(self, wanted: Wanted) -> None:
        self._waiting += ((name, True) for name in wanted.certain)
        self._waiting += ((name, False) for name in wanted.possible)
        self._names |= wanted.names

    def _submodules(self) -> Iterator[str]:
        """`package.name` reaches a submodule that anyone has imported."""
        for package, folders in self._packages.items():
            for folder in folders:
                with suppress(OSError):
                    stems = {entry.partition(".")[0] for entry in os.listdir(folder)}
                    yield from (f"{package}.{it}" for it in stems & self._names - {"__init__"})

    def _visit(self, name: str) -> None:
        if name in self._specs:
            return
        self._specs[name], parent = None, name.rpartition(".")[0]
        if parent:
            self._visit(parent)
            if parent not in self._packages and parent not in self._missing:
                return  # it is part of a module that has been counted whole
        elif name in ("nbart", "cloudpickle"):  # they carry every call, and change no result
            return
        elif name == "runpy":
            raise NoKey("it runs code by runpy")
        spec = self._specs[name] = _find(name, self._packages.get(parent, []))
        if spec is None:
            if name not in sys.stdlib_module_names:  # that one is for another system
                self._missing.add(name)
        elif parent or not (_is_standard(spec) or self._count_installed(spec)):
            self._count_own(name, spec)

    def _count_installed(self, spec: ModuleSpec) -> bool:
        """A namespace package may be installed in part, and then its files are read as well."""
        places = spec.submodule_search_locations or [spec.origin or ""]
        folders = [os.path.dirname(place) for place in places]
        found = [self._installed.versions(folder, spec.name) for folder in folders]
        self._stamps |= {folder: _stamp(folder) for folder in folders}
        self._versions.update(*found)
        if all(found) and spec.origin:
            self._sources[spec.name] = INSTALLED
        return all(found)

    def _count_own(self, name: str, spec: ModuleSpec) -> None:
        if (folders := spec.submodule_search_locations) is not None:
            self._packages[name] = list(folders)
            self._stamps |= {folder: _stamp(folder) for folder in folders}
            if spec.origin is None:  # a namespace package has no code
                return
        path = spec.origin or ""
        self._stamps[path] = _stamp(path)
        try:
            source = Path(path).read_bytes()
        except OSError:
            raise NoKey(f"the module {name} has no file that can be read") from None
        self._sources[name] = blake3(source).hexdigest()
        if path.endswith(".py"):
            self._want(_imports_of(name, spec.parent, source))


def _find(name: str, folders: list[str]) -> ModuleSpec | None:
    if name == "__main__":  # a worker's is not the driver's
        return None
    if loaded := getattr(sys.modules.get(name), "__spec__", None):
        return loaded if isinstance(loaded, ModuleSpec) else None
    if "." not in name:
        with suppress(ImportError, ValueError):
            return util.find_spec(name)
    # `find_spec` would import the package.
    finders = filter(None, map(pkgutil.get_importer, folders))
    found = [spec for finder in finders if (spec := finder.find_spec(name))]
    if not found or any(spec.loader for spec in found):
        return next((spec for spec in found if spec.loader), None)
    namespace = ModuleSpec(name, None)
    namespace.submodule_search_locations = [
        folder for spec in found for folder in spec.submodule_search_locations or ()
    ]
    return namespace


def _is_standard(spec: ModuleSpec) -> bool:
    """The caller may have a module of the same name."""
    origin = spec.origin or ""
    if origin in ("built-in", "frozen"):
        return True
    return spec.name in sys.stdlib_module_names and (
        origin.startswith(_STANDARD) or "lib-dynload" in origin
    )


def _imports_of(module: str, package: str | None, source: bytes) -> Wanted:
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source)
    except (SyntaxError, ValueError):
        raise NoKey(f"the module {module} is not valid Python") from None
    certain, possible, names = set[str](), set[str](), set[str]()
    for node, guarded in _nodes(tree):
        imported: Iterable[str] = ()
        match node:
            case ast.Import(aliases):
                imported = [alias.name for alias in aliases]
            case ast.ImportFrom(name, aliases, level):
                imported = absolute("." * level + (name or ""), package)
                names.update(alias.name for alias in aliases)
            case ast.Attribute(attr=name) | ast.Name(name):
                names.add(name)
            case ast.Constant(str(text)) if text.isidentifier():  # for `__all__` and `getattr`
                names.add(text)
        (possible if guarded else certain).update(imported)
    if names & IMPORTERS:
        raise NoKey(f"the module {module} imports by {min(names & IMPORTERS)}")
    return Wanted(frozenset(certain), frozenset(possible), frozenset(names))


def _nodes(tree: ast.AST) -> Iterator[tuple[ast.AST, bool]]:
    """With each, whether it is inside `if` or `try`, where a missing module may be expected."""
    waiting = [(tree, False)]
    while waiting:
        node, guarded = waiting.pop()
        yield node, guarded
        guarded = guarded or isinstance(node, ast.If | ast.Try)
        waiting += ((child, guarded) for child in ast.iter_child_nodes(node))


def absolute(name: str, package: str | None) -> list[str]:
    """Empty for a relative import that could only fail."""
    try:
        return [util.resolve_name(name, package)]
    except ImportError:
        return []


def _stamp(path: str) -> object:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
