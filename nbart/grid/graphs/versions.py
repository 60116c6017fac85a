"""The private names of Dask's that nbart relies on, and the error for a Dask that lacks one."""

import sys
from importlib import import_module

from nbart.errors import UsageError

_TASK_SPEC = (
    "Alias",
    "DataNode",
    "GraphNode",
    "NestedContainer",
    "Task",
    "TaskRef",
    "_execute_subgraph",
    "_identity_cast",
    "convert_legacy_graph",
)


def check() -> None:
    try:
        import_module("dask")
    except ImportError:
        raise UsageError('Dask is not installed. Run `pip install "nbart[dask]"`.') from None
    try:
        module = import_module("dask._task_spec")
    except ImportError:
        raise lacking("dask._task_spec") from None
    for name in _TASK_SPEC:
        if not hasattr(module, name):
            raise lacking(f"dask._task_spec.{name}")


def lacking(name: str) -> UsageError:
    version = getattr(sys.modules["dask"], "__version__", "")
    return UsageError(
        f"Dask {version} has no `{name}`, which nbart needs to compute its collections. "
        'Install one that nbart is tested with: `pip install "dask==2026.11.*"`.'
    )
