"""nbart computes on untrusted machines, moves their results, and proves who did their part."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from nbart.errors import (
    AlreadyDelivered,
    Cancelled,
    CheckFailed,
    Error,
    NotFinished,
    TransferFailed,
    UsageError,
)

__version__ = "3.0.0"

__all__ = [
    "AlreadyDelivered",
    "Cancelled",
    "Certificate",
    "CheckFailed",
    "Cluster",
    "Connection",
    "Error",
    "Handle",
    "Link",
    "Member",
    "Node",
    "NotFinished",
    "Progress",
    "Reason",
    "Terms",
    "TransferFailed",
    "UsageError",
]

if _TYPE_CHECKING:
    from nbart.cluster import Cluster
    from nbart.model.certificate import Certificate
    from nbart.model.progress import Progress
    from nbart.model.reasons import Reason
    from nbart.model.terms import Member, Terms
    from nbart.node.handle import Handle
    from nbart.node.link import Link
    from nbart.node.node import Node
    from nbart.service.client import Connection
else:
    # Loaded on first use, so that `import nbart` and `nbart --help` stay quick.
    _HOMES = {
        "Certificate": "model.certificate",
        "Cluster": "cluster",
        "Connection": "service.client",
        "Handle": "node.handle",
        "Link": "node.link",
        "Member": "model.terms",
        "Node": "node.node",
        "Progress": "model.progress",
        "Reason": "model.reasons",
        "Terms": "model.terms",
    }

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'nbart' has no attribute {name!r}")
        return getattr(_import_module(f"nbart.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
