"""The node's process: one loop that reads requests, and answers each when its time has come.

The loop never touches a disk. Each role has a lane on which its requests run in order.
"""

import math
import os
import time
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from nbart.errors import Error, Malformed, UsageError
from nbart.model.control import (
    Answer,
    GetOverview,
    Overview,
    Request,
    RoleName,
    RoleState,
    Until,
    Watch,
)
from nbart.net.control import Asked, ControlServer, Route
from nbart.node.jobs import as_error
from nbart.node.node import Node
from nbart.node.threads import Inbox, Threads
from nbart.service.durable import FIRST_RETRY_S, DurableRoles
from nbart.service.folder import ServiceFolder
from nbart.service.log import Log
from nbart.service.members import Members
from nbart.service.settings import Settings
from nbart.service.suspects import Gate
from nbart.service.values import MAX_INLINE_BYTES, sweep
from nbart.wire.control import MAX_REQUEST_BYTES, decode_request, encode_answer, request_id

_THREADS = 8  # so that syncs overlap, and one slow disk holds up no other role
_MAX_AT_WORK = 64  # past this, requests wait in their clients
_MAX_WAITERS = 256  # for one role. They may have died, and nothing would say so
_SWEEP_S = 60.0


class _Waiter(NamedTuple):
    route: Route
    id: str
    until: Until
    due: float


class Server:
    def __init__(
        self, node: Node, settings: Settings, gate: Gate, log: Log, endpoint: str, fd: int
    ) -> None:
        self._node, self._gate, self._log = node, gate, log
        self._inbox: Inbox[Callable[[], object]] = Inbox()
        self._lanes = Threads("request", _THREADS)
        self._folder = folder = ServiceFolder(settings.state, settings.name)
        self._members = Members(node, folder, gate, settings)
        self._roles = DurableRoles(
            node, folder, self._members, log, self._role_changed, self._moved
        )
        self._waiters: dict[RoleName, list[_Waiter]] = {}
        self._due: dict[RoleName, float] = {}  # only the roles that have impatient waiters
        self._at_work = 0
        self._stopping = False
        folder.load_latest()
        node._keeping.resume(self._members.refresh)  # first, since a resumed role may replace one
        self._roles.resume()
        self._socket = ControlServer(endpoint, fd, self._inbox.fd)

    def run(self) -> None:
        next_sweep = next_retry = 0.0
        while not self._stopping:
            retry = next_retry if self._roles.has_stuck else math.inf
            due = min([next_sweep, retry, *self._due.values()]) if self._inbox.may_sleep() else 0.0
            asked, woken = self._socket.poll(due - time.monotonic(), self._at_work < _MAX_AT_WORK)
            for task in self._inbox.take(woken):
                task()
            if asked:
                self._read(asked)
            now = time.monotonic()
            for name in [name for name, due in self._due.items() if due <= now]:
                self._give_up_waiting(name, now)
            if now >= next_retry:
                next_retry = now + FIRST_RETRY_S
                for name in self._roles.due(now):
                    self._submit(partial(self._roles.refresh, name), name)
            if now >= next_sweep:
                next_sweep = now + _SWEEP_S
                self._submit(partial(sweep, self._folder.spool, self._roles.requests), sweep)
        self._lanes.close()
        self._socket.close()

    def stop(self) -> None:
        """From any thread. Whatever is open stays accepted, for the next start."""
        self._inbox.put(partial(setattr, self, "_stopping", True))

    def reload(self, settings: Settings) -> None:
        """From any thread but the loop's."""
        self._members.update(settings, self._roles.requests)

    def _read(self, asked: Asked) -> None:
        if len(asked.data) > MAX_REQUEST_BYTES:
            why = f"a request may have {MAX_REQUEST_BYTES} bytes. Pass a large value as a path."
            return self._refuse(asked.route, "", UsageError(why))
        data = asked.data.tobytes()
        try:
            request = decode_request(data)
        except (Malformed, UsageError) as error:
            return self._refuse(asked.route, request_id(data), UsageError(str(error)))
        if request.action == GetOverview(brief=True):
            return self._send(asked.route, request.id, self._overview())
        self._begin(asked.route, request)

    def _begin(self, route: Route, request: Request) -> None:
        action = request.action
        self._at_work += 1
        lane = GetOverview if isinstance(action, GetOverview) else action.name
        self._submit(partial(self._work, route, request, time.monotonic()), lane)

    def _work(self, route: Route, request: Request, came: float) -> None:
        """On a lane."""
        body: RoleState | Overview | Error
        try:
            if isinstance(request.action, GetOverview):
                body = replace(self._overview(), roles=tuple(self._roles.survey()))
            else:
                body = self._with_data(self._roles.take(request.action, request.id))
        except Exception as error:
            if not isinstance(error, Error):
                self._log.exception("unexpected error")
            body = as_error(error)
        due = math.inf if request.wait_s is None else came + max(0.0, request.wait_s)
        self._inbox.put(partial(self._finish, _Waiter(route, request.id, request.until, due), body))

    def _finish(self, waiter: _Waiter, body: RoleState | Overview | Error) -> None:
        self._at_work -= 1
        if isinstance(body, Error):
            self._refuse(waiter.route, waiter.id, body)
        elif isinstance(body, Overview) or body.reached >= waiter.until:
            self._send(waiter.route, waiter.id, body)
        else:
            waiters = [*self._waiters.get(body.name, ()), waiter]
            if len(waiters) > _MAX_WAITERS:
                waiters[0] = waiters[0]._replace(due=0.0)
            self._keep(body.name, waiters)

    def _keep(self, name: RoleName, waiters: list[_Waiter]) -> None:
        self._waiters.pop(name, None)
        self._due.pop(name, None)
        if waiters:
            self._waiters[name] = waiters
            if (due := min(waiter.due for waiter in waiters)) < math.inf:
                self._due[name] = due

    def _give_up_waiting(self, name: RoleName, now: float) -> None:
        waiters = self._waiters[name]
        self._keep(name, [waiter for waiter in waiters if waiter.due > now])
        for waiter in waiters:
            if waiter.due <= now:
                self._begin(waiter.route, Request(Watch(name), waiter.id))

    def _role_changed(self, name: RoleName) -> None:
        """Through the loop, so that the roles which end as the node closes are not recorded."""
        self._inbox.put(lambda: self._submit(partial(self._roles.refresh, name), name))

    def _moved(self, state: RoleState) -> None:
        self._inbox.put(partial(self._answer_waiters, self._with_data(state)))

    def _answer_waiters(self, state: RoleState) -> None:
        waiters = self._waiters.get(state.name, [])
        self._keep(state.name, [w for w in waiters if w.until > state.reached])
        for waiter in waiters:
            if waiter.until <= state.reached:
                self._send(waiter.route, waiter.id, state)

    def _with_data(self, state: RoleState) -> RoleState:
        """A value that the service keeps goes along if it is small, and not at all if released."""
        path = state.value
        if not isinstance(path, Path) or path != self._folder.kept_value(state.name.transfer):
            return state
        with suppress(OSError):
            small = path.stat().st_size <= MAX_INLINE_BYTES
            return replace(state, value=path.read_bytes()) if small else state
        return replace(state, value=None)

    def _overview(self) -> Overview:
        warnings = (*self._gate.warnings(), *self._roles.warnings)
        return Overview(self._node.member, os.getpid(), (), warnings)

    def _submit(self, task: Callable[[], None], lane: Hashable) -> None:
        def guarded() -> None:
            try:
                task()
            except Exception:  # a bug must not take the lane's other roles with it
                self._log.exception("unexpected error")

        self._lanes.submit(guarded, lane)

    def _refuse(self, route: Route, asked_id: str, error: Error) -> None:
        self._log.warning("refused", error=str(error))
        self._send(route, asked_id, error)

    def _send(self, route: Route, asked_id: str, body: RoleState | Overview | Error) -> None:
        self._socket.send(route, encode_answer(Answer(body, asked_id)))
