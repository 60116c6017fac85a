"""Whether a replica ran the same source as the driver put in its call's key.

A worker may have another copy of a module, or have imported it before it was edited. Its result
would then be kept under the key of code that it never ran.
"""

import os
import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from importlib.machinery import ModuleSpec, SourceFileLoader
from pathlib import Path

from blake3 import blake3

INSTALLED = ""  # in place of a digest: any version will do, unless it was replaced after its import

_absent_at: dict[str, float] = {}  # when each module was last seen not to be imported yet
_loaded: dict[str, tuple[ModuleSpec, str]] = {}  # with the digest of what each was loaded from


def watch(sources: Mapping[str, str]) -> None:
    """Call it before the replica runs."""
    now = time.time()
    _absent_at.update((name, now) for name in sources if name not in sys.modules)


def first_unlike(sources: Mapping[str, str]) -> str:
    """Call it afterwards. The name of a module that is not known to be the driver's, if any."""
    for name, digest in sources.items():
        if name not in sys.modules:
            continue
        if _has_changed(name) if digest == INSTALLED else _loaded_from(name) != digest:
            return name
    return ""


def _has_changed(name: str) -> bool:
    """Whether its file may have been written since it was imported."""
    path = getattr(getattr(sys.modules.get(name), "__spec__", None), "origin", None)
    try:
        return os.stat(path or "").st_ctime > _absent_at.get(name, _process_began())
    except OSError:
        return True


def _loaded_from(name: str) -> str | None:
    spec = getattr(sys.modules.get(name), "__spec__", None)
    if name in _loaded and _loaded[name][0] is spec:
        return _loaded[name][1]
    if not isinstance(spec, ModuleSpec) or not spec.origin:
        return None
    with suppress(OSError, SyntaxError, ValueError, ImportError):
        source = Path(spec.origin).read_bytes()
        if _has_changed(name):
            return None
        # Python takes an old .pyc if the file has kept its size, and its time to the second.
        if type(loader := spec.loader) is SourceFileLoader and (
            loader.get_code(name) != loader.source_to_code(source, spec.origin)
        ):
            return None
        _loaded[name] = spec, blake3(source).hexdigest()
        return _loaded[name][1]
    return None


@cache
def _process_began() -> float:
    """0 where the system does not say."""
    with suppress(OSError, AttributeError):
        ticks = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[19])
        age_s = time.clock_gettime(time.CLOCK_BOOTTIME) - ticks / os.sysconf("SC_CLK_TCK")
        return time.time() - age_s
    return 0.0
