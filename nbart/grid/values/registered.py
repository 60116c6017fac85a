"""What the caller has registered with `copyreg`, which the workers need to write a result."""

import copyreg
import sys
from collections.abc import Callable
from typing import Any

from nbart.grid.values.constants import package_of

_INSTALLED = ("site-packages", "dist-packages")

# The table as it was when it was last searched, and what was found.
_last: tuple[dict[Any, Any], dict[type, Callable[[Any], Any]]] = ({}, {})


def name_of(kind: type) -> str:
    return f"{kind.__module__}:{kind.__qualname__}"


def reducer_for(kind: type) -> Callable[[Any], Any] | None:
    """Importing Dask registers tblib's for every exception, and that adds the traceback."""
    reducer = copyreg.dispatch_table.get(kind)
    return None if reducer is None or package_of(reducer) == "tblib" else reducer


def callers_own() -> dict[type, Callable[[Any], Any]]:
    """All but what an installed package registers for its own types, when it is imported."""
    global _last
    if _last[0] != copyreg.dispatch_table:
        table = dict(copyreg.dispatch_table)
        found = {kind: reducer for kind in table if (reducer := reducer_for(kind))}
        _last = table, {kind: it for kind, it in found.items() if not _comes_with(kind, it)}
    return _last[1]


def _comes_with(kind: type, reducer: Any) -> bool:
    package = package_of(reducer)
    if package in sys.stdlib_module_names:
        return package_of(kind) in sys.stdlib_module_names
    path = str(getattr(sys.modules.get(package), "__file__", ""))
    installed = package != "__main__" and any(name in path for name in _INSTALLED)
    return installed and (package == package_of(kind) or kind.__module__ not in sys.modules)
