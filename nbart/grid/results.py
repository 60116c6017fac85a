"""What `run` and `mapreduce` return. Their certificates come later than their values."""

from collections.abc import Mapping
from concurrent.futures import Future
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

from nbart.errors import NotFinished, TransferFailed, UsageError
from nbart.grid import references
from nbart.grid.exchange.holdings import in_this_process
from nbart.grid.references import Input
from nbart.grid.steps import DRIVER
from nbart.grid.worker import inputs
from nbart.grid.worker.context import current_worker
from nbart.grid.worker.worker_node import nodes
from nbart.model.certificate import Certificate
from nbart.model.names import listed

# It gives None if no transfer of the value was certified.
PendingCertificate: TypeAlias = Future[Certificate | None]


def certified(certificate: Certificate | None, value: str) -> Certificate:
    if certificate is None:
        raise TransferFailed(
            f"{value} has no certificate: no transfer of it closed, because too few of its workers "
            "were left, or because nothing needed it."
        )
    return certificate


def wait_for(pending: PendingCertificate, value: str, timeout_s: float | None) -> Certificate:
    try:
        pending.exception(timeout_s)
    except TimeoutError:
        raise NotFinished(f"the transfer of {value} is still open after {timeout_s:g} s.") from None
    return certified(pending.result(), value)


class Delivery:
    """A value that `Grid.run` has left with its consumers. Can be pickled, and holds no data."""

    _digest = b""  # which one that release 1 pickled lacks
    _pending: PendingCertificate | None = None  # only the driver's own has it

    def __init__(
        self,
        grid: str,
        value: str,
        digest: bytes,
        consumers: tuple[str, ...],
        pending: PendingCertificate | None = None,
        owner: object = None,
    ) -> None:
        """`owner` is the Grid, which would end if nothing referred to it."""
        self._grid, self._value, self._digest, self._consumers = grid, value, digest, consumers
        self._pending, self._owner = pending, owner

    @cached_property
    def certificate(self) -> Certificate:
        """Its closing certificate. Reading it waits for slow replicas, who may still be paid."""
        if self._pending:
            return wait_for(self._pending, self._value, None)
        node = nodes.get((self._grid, current_worker() or ""))
        return certified(node.certificate(self._value) if node else None, self._value)

    def path(self) -> Path:
        """The file that holds the value, on a consumer or in a task that was given this.

        It lasts until the grid is closed. A task gets a copy of its own, which goes when it ends.
        """
        given = inputs.current.get()
        stored = given.stored.get(self._value) if given else None
        if given and stored and stored.fingerprint.digest == self._digest:
            return given.lend(self._value, stored.content)
        # The caller's own task has no worker's name. Any copy in this process serves it.
        here = [name for grid, name in list(in_this_process) if grid == self._grid]
        for name in sorted(here, key=lambda name: name != DRIVER):
            holdings = in_this_process.get((self._grid, name))
            if holdings is None or current_worker() not in (name, None):
                continue
            if path := holdings.give(self._value, self._digest):
                return given.lend(f"{self._grid} {self._value}", path) if given else path
        raise UsageError(
            f"the value of {self._value} is not here. It is with {listed(self._consumers)}, "
            "until the grid is closed."
        )

    @cached_property
    def _input(self) -> Input:
        return Input(self._value, ended=True)

    def __getstate__(self) -> dict[str, Any]:
        state = {key: vars(self)[key] for key in ("_grid", "_value", "_consumers")}
        state["_digest"] = self._digest
        if references.finding_for(self._grid):  # a task that wants the certificate asks for it
            references.refer(self, self._grid, self._input)
            return state
        return {**state, "certificate": self.certificate}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_value" not in state:
            self._value = self.certificate.transfer
            self._consumers = self.certificate.certified_consumers

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Delivery):
            return NotImplemented
        return (self._grid, self._value) == (other._grid, other._value)

    def __hash__(self) -> int:
        return hash((self._grid, self._value))

    def __repr__(self) -> str:
        return f"<nbart.grid.Delivery {self._value}, with {listed(self._consumers)}>"


class Job:
    """A finished MapReduce job."""

    results: dict[Any, Any]  # the reducer's result for each key

    def __init__(self, results: dict[Any, Any], pending: Mapping[str, PendingCertificate]) -> None:
        self.results, self._pending = results, pending

    @cached_property
    def certificates(self) -> dict[str, Certificate]:
        """By transfer. Reading it waits for slow replicas, who may still be paid."""
        closed = ((name, pending.result()) for name, pending in self._pending.items())
        return {name: certificate for name, certificate in closed if certificate}

    def __getstate__(self) -> dict[str, Any]:
        return {"results": self.results, "certificates": self.certificates}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Job) and self.__getstate__() == other.__getstate__()

    def __repr__(self) -> str:
        return f"Job(results={self.results!r})"
