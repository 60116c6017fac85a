"""What `cluster.connect` gives: a served node, used as one would use a Node."""

import math
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, overload

from nbart.errors import NotFinished, UsageError
from nbart.model.certificate import Certificate
from nbart.model.control import Consume, NamedTerms, Observe, Opening, Produce
from nbart.model.progress import Progress
from nbart.model.terms import Member, Terms
from nbart.node import arguments
from nbart.node.arguments import PathLike
from nbart.node.handle import Handle, Promise
from nbart.node.with_block import ClosesWithBlock
from nbart.service import address, values
from nbart.service.channel import SILENT_S, Channel
from nbart.service.remote import RemoteRole, names
from nbart.store.values import streams

_FAILURES_KEPT = 10_000


class Connection(ClosesWithBlock):
    """A node that `nbart serve` runs. It has a Node's three calls, and gives the same handles.

    A call returns once the service has the request on disk. If the service is restarted, calls and
    handles wait for it. Asking for a role that is already open gives a handle on that role.
    """

    def __init__(self, member: Member, state: Path, patience: float | None = None) -> None:
        self.name, self.member = member.name, member
        self._patience_s = _number("patience", patience)
        self._folder = address.service_folder(state, self.name)
        if not address.find(self._folder):
            raise UsageError(
                f"{self.name} is not served from {self._folder.parent}, or not by this user. "
                f"Start `nbart serve CLUSTER --as {self.name}`."
            )
        self._pid = os.getpid()
        self._changed = threading.Condition()
        self._open: set[RemoteRole] = set()
        self._failed: deque[Promise[Any]] = deque(maxlen=_FAILURES_KEPT)
        self._closed = False
        self._show_opening: Callable[[Progress], None] = lambda _: None  # a command's display
        self._channel = Channel(self._folder)

    def produce(
        self,
        terms: Terms,
        value: Any,
        *,
        timeout: float | None = None,
        patience: float | None = None,
        keep: float | None = None,
    ) -> Handle[Certificate]:
        """As `Node.produce`. A path must stay as it is until the role has ended."""
        action = Produce(_named(terms), b"", *self._times(timeout, patience), _number("keep", keep))
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)

        def tick() -> None:
            if time.monotonic() > deadline + streams.WAIT_S:
                raise NotFinished(
                    f"{terms.name} timed out while the value was being read. Nothing was signed."
                )

        sent = values.to_send(value, self._folder.parent, tick)
        if timeout is not None:
            action = replace(action, timeout_s=max(0.0, deadline - time.monotonic()))
        if not isinstance(sent, values.Spooled):
            spelled = Path(value) if isinstance(sent, Path) else None
            return self._start(replace(action, value=sent), spelled)
        with sent.handing_over() as path:
            return self._start(replace(action, value=path), None)

    @overload
    def consume(
        self,
        terms: Terms,
        output: None = None,
        *,
        timeout: float | None = None,
        patience: float | None = None,
    ) -> Handle[bytes]: ...
    @overload
    def consume(
        self,
        terms: Terms,
        output: PathLike,
        *,
        unpack: bool = False,
        timeout: float | None = None,
        patience: float | None = None,
    ) -> Handle[Path]: ...
    def consume(
        self,
        terms: Terms,
        output: PathLike | None = None,
        *,
        unpack: bool = False,
        timeout: float | None = None,
        patience: float | None = None,
    ) -> Handle[Any]:
        """As `Node.consume`. It is the service that writes `output`."""
        spelled = None if output is None else Path(output)
        path = spelled and values.output_to_send(spelled)
        times = self._times(timeout, patience)
        return self._start(Consume(_named(terms), path, bool(unpack), *times), spelled)

    def observe(
        self,
        terms: Terms,
        *,
        grace: float | None = None,
        min_rate: float | None = None,
        timeout: float | None = None,
        standby: Iterable[str] = (),
        settle: bool = False,
        abandon: bool = False,
    ) -> Handle[Certificate]:
        """As `Node.observe`, with the same defaults."""
        pace = _number("grace", grace), _number("min_rate", min_rate)
        action = Observe(_named(terms), *pace, standby=names(standby), settle=bool(settle))
        action = replace(action, timeout_s=_number("timeout", timeout), abandon=bool(abandon))
        return self._start(action, None)

    def close(self, wait: bool = True) -> None:
        """Wait for the roles that were asked for here, or cancel them if `wait` is false.

        After waiting, it raises the first error that no handle has shown to anyone.
        """
        if os.getpid() != self._pid:
            return
        try:
            with self._changed:
                self._changed.wait_for(lambda: not (wait and self._open))
        finally:
            with self._changed:
                self._closed, left = True, list(self._open)
            for role in left:
                role.handle.cancel()
            self._channel.close()
        errors = [promise.unseen_error for promise in self._failed] if wait else []
        self._failed.clear()
        if error := next(filter(None, errors), None):
            raise error

    def detach(self) -> None:
        """Disconnect, and leave the open roles to the service. Their handles end here."""
        with self._changed:
            self._closed = True
            self._open.clear()
            self._changed.notify_all()
        self.close(wait=False)

    def __repr__(self) -> str:
        return f"<nbart.Connection to {self.name}>"

    @property
    def _unheard(self) -> bool:
        """Whether the service was away when it was last asked something."""
        return self._channel.silent_s >= SILENT_S

    def _times(self, timeout: object, patience: object) -> tuple[float | None, float | None]:
        patience_s = self._patience_s if patience is None else _number("patience", patience)
        return _number("timeout", timeout), patience_s

    def _start(self, action: Opening, spelled: Path | None) -> Handle[Any]:
        if os.getpid() != self._pid:
            raise UsageError("a connection does not survive fork. Connect again in the child.")
        if threading.current_thread() is self._channel.thread:
            raise UsageError("a handle's callback cannot start a role. Let it enqueue that.")
        with self._changed:
            if self._closed:
                raise UsageError(f"the connection to {self.name} is closed.")
            role = RemoteRole(self._channel, action, spelled)
            self._open.add(role)
        role.promise.certificate.add_done_callback(partial(self._ended, role))
        role.wait_until_accepted(self._show_opening)
        return role.handle

    def _ended(self, role: RemoteRole, _: object) -> None:
        with self._changed:
            if role.promise.unseen_error and not self._closed:
                self._failed.append(role.promise)
            self._open.discard(role)
            self._changed.notify_all()


def _named(terms: Terms) -> NamedTerms:
    return NamedTerms.of(arguments.terms(terms))


def _number(name: str, number: object) -> float | None:
    """The service checks the range."""
    if number is None or (isinstance(number, int | float) and number >= 0):
        return number
    raise UsageError(f"{name} must be a number, 0 or more. It is {number!r}.")
