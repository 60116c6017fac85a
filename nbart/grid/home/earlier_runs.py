"""Ending the transfers that a home's earlier drivers have left open.

Otherwise every ledger would wait for them, every audit would call them open, and their logs could
never be pruned.
"""

import logging
import os
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from nbart.cluster import Cluster
from nbart.errors import Error
from nbart.grid.home.home import Home
from nbart.grid.steps import DRIVER
from nbart.model.certificate import Certificate
from nbart.model.names import Role, counted
from nbart.model.terms import Outline, Terms
from nbart.node.handle import Handle
from nbart.node.node import Node
from nbart.store.certificates import load_certificate
from nbart.store.folder import CERTIFICATE_NAME
from nbart.store.log import terms_in
from nbart.store.register import signed_at

ENDED_AT_ONCE = 64  # each holds a file open
_RUNS_ENDED = "runs_ended"  # a setting of the home, so that each run's logs are searched only once

_log = logging.getLogger("nbart")


def end_earlier_runs(node: Node, home: Home) -> None:
    """The driver is observer and consumer. It abandons as the one, and then closes as the other."""
    if not home.lasting:
        return
    folder, troubles = home.state / DRIVER, dict[str, Error]()
    consumed = dict(_still_consuming(folder, home.get(_RUNS_ENDED) or 0))
    # A consumer's log can reach the disk before the observer's first line does.
    unclosed = {name: terms for name, terms in consumed.items() if not _closing(folder / name)}
    unclosed |= node._left_open()

    def consume(terms: Terms) -> Handle[Any] | None:
        certificate = _closing(folder / terms.name)
        return node._consume_silently(terms, certificate) if certificate else None

    _end_each(unclosed, home, node._abandon_silently, troubles)
    _end_each(consumed, home, consume, troubles)
    if troubles:
        others = f", nor {counted(len(troubles) - 1, 'other')}" * (len(troubles) > 1)
        name, why = next(iter(troubles.items()))
        _log.warning("an earlier driver's transfer %s cannot be ended%s: %s", name, others, why)
    else:
        with home.changing():
            home.set(_RUNS_ENDED, home.get("runs") - 1)


def _still_consuming(folder: Path, runs_ended: int) -> Iterator[tuple[str, Outline]]:
    """The transfers of later runs that have a consumer's open log, or the value that it kept."""
    for name in os.listdir(folder):
        if (run := re.match(r"run(\d+)-", name)) and int(run[1]) > runs_ended:
            inside = folder / name
            own, observers = (inside / f"{role}.jsonl" for role in (Role.CONSUMER, Role.OBSERVER))
            is_open = os.path.exists(own) and not signed_at(str(own))
            if (is_open or _has_spool(inside)) and (terms := terms_in(own) or terms_in(observers)):
                yield name, terms


def _has_spool(inside: Path) -> bool:
    with suppress(OSError):  # it has just been pruned
        return any(name.endswith(".spool") for name in os.listdir(inside))
    return False


def _closing(inside: Path) -> Certificate | None:
    with suppress(Error):
        if (certificate := load_certificate(inside / CERTIFICATE_NAME)).closed:
            return certificate
    return None


def _end_each(
    transfers: dict[str, Outline],
    home: Home,
    end: Callable[[Terms], Handle[Any] | None],
    troubles: dict[str, Error],
) -> None:
    if not transfers:
        return
    cluster, names = Cluster.load(home.cluster_file), list(transfers)
    for start in range(0, len(names), ENDED_AT_ONCE):
        handles = []
        for name in names[start : start + ENDED_AT_ONCE]:
            try:
                handles.append(end(cluster._roster(name, transfers[name]).terms))
            except Error as error:
                troubles.setdefault(name, error)
        for handle in filter(None, handles):
            try:
                handle.certificate()
            except Error as error:
                troubles.setdefault(handle.transfer, error)
