"""Requests that outlive the process, and that do no harm when they come twice.

A request is on disk before it is answered, and stays until its role's outcome is. So whatever a
client has been told, a restarted service tells it too.
"""

import math
import secrets
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from nbart.errors import Cancelled, Error, UsageError
from nbart.model.control import (
    Cancel,
    Consume,
    Excuse,
    Expire,
    Observe,
    Opening,
    Produce,
    Release,
    RoleName,
    RoleState,
    StandBy,
    Steering,
    Until,
    Watch,
)
from nbart.model.names import Role
from nbart.node.handle import Handle
from nbart.node.node import Node
from nbart.service import values
from nbart.service.folder import Accepted, RoleOutcome, ServiceFolder
from nbart.service.log import Log
from nbart.service.members import Members
from nbart.service.repeats import difference
from nbart.service.roles import Roles, state_of
from nbart.store import files

_REMEMBERED_IDS = 64  # for each role


@dataclass
class _Open:
    accepted: Accepted
    handle: Handle[Any]
    state: RoleState  # as far as it is on disk
    version: object  # of a producer's file
    timer: threading.Timer | None = None  # for a timeout that came with a later request


class DurableRoles:
    """Calls for one role must come one at a time. Those for different roles need not.

    `changed` asks, on the node's thread, for a call of `refresh`. `moved` hears of each role that
    has come further.
    """

    def __init__(
        self,
        node: Node,
        folder: ServiceFolder,
        members: Members,
        log: Log,
        changed: Callable[[RoleName], None],
        moved: Callable[[RoleState], None],
    ) -> None:
        self._name, self._folder, self._members, self._log = node.name, folder, members, log
        self._roles = Roles(node, lambda state: changed(state.name))
        self._moved = moved
        self._open: dict[RoleName, _Open] = {}

    def resume(self) -> None:
        """Open again every role that an earlier process had accepted."""
        pending = []
        for name in self._folder.open_roles():
            try:
                accepted = self._folder.accepted(name)
            except Error as error:
                self._log.error("request unreadable", **name._asdict(), error=str(error))
                continue
            action = replace(accepted.action, terms=self._members.refresh(accepted.action.terms))
            pending.append(replace(accepted, action=action))
        for accepted in pending:  # only now, when every observer is known as one
            self._resume(accepted)

    def _resume(self, accepted: Accepted) -> None:
        name = accepted.action.name
        outcome = self._folder.outcome(name)
        ours = outcome and accepted.origin in outcome.ids
        state = outcome.state if outcome and ours else RoleState(name)
        if state.reached is not Until.ENDED:
            try:
                self._open[name] = replace(self._start(accepted), state=state)
                self._members.welcome(accepted.action.terms)
                self._log.info("resumed", **name._asdict())
                return
            except Error as error:
                failed = RoleState(name, Until.ENDED, error=error, end_error=error)
                state = _after(state, failed)
        self._record(accepted, state)

    def take(self, action: Opening | Steering | Watch | Release, request_id: str) -> RoleState:
        """Carry out one request, or raise an Error and change nothing."""
        name, request_id = action.name, request_id or secrets.token_hex(16)
        self.refresh(name)
        role = self._open.get(name)
        outcome = None if role else self._folder.outcome(name)
        past = role.accepted.ids if role else outcome.ids if outcome else ()
        ids = (*past[1 - _REMEMBERED_IDS :], request_id)
        if request_id in past or isinstance(action, Watch):
            pass
        elif isinstance(action, Opening):
            role = self._accept(action, role, ids)
        elif isinstance(action, Release):
            if name.role is Role.CONSUMER:
                files.remove(self._folder.kept_value(name.transfer))
        elif role:
            self._steer(action, role, ids)
        if role:
            self.refresh(name)
            return self._with_progress(role) if isinstance(action, Watch) else role.state
        if outcome and outcome.state.reached is Until.ENDED:
            return outcome.state
        raise UsageError(f"{self._name} was never asked to be {name.role} in {name.transfer}.")

    def _accept(self, action: Opening, role: _Open | None, ids: tuple[str, ...]) -> _Open:
        action = self._whole(action)
        timeout_s = math.inf if action.timeout_s is None else action.timeout_s
        if not timeout_s >= 0:
            raise UsageError(f"timeout must be a number, 0 or more. It is {timeout_s!r}.")
        accepted = Accepted(action, ids[-1], ids, time.time() + timeout_s)
        if role:
            self._join(role, accepted)
            return role
        role = self._start(accepted)
        try:
            self._folder.accept(accepted)
        except Error:
            role.handle.cancel()
            raise
        self._open[action.name] = role
        self._members.welcome(action.terms)
        self._log.info("accepted", **action.name._asdict())
        return role

    def _whole(self, action: Opening) -> Opening:
        terms = self._members.fill(action.terms)
        match action:
            case Produce(_, value):
                return replace(action, terms=terms, value=values.to_keep(value))
            case Consume(_, None, True):
                raise UsageError("a folder can be unpacked only into an output.")
            case Consume(_, output):
                output = output or self._folder.kept_value(terms.transfer)
                return replace(action, terms=terms, output=values.absolute(output))
        return replace(action, terms=terms)

    def _start(self, accepted: Accepted) -> _Open:
        action = replace(accepted.action, timeout_s=max(0.0, accepted.deadline - time.time()))
        version = values.version(action)
        handle = self._roles.open(action, {})
        if accepted.excused:
            self._roles.steer(accepted.excused)
        return _Open(accepted, handle, RoleState(action.name), version)

    def _join(self, role: _Open, later: Accepted) -> None:
        """Asking for what is under way is waiting for it. The earlier of two timeouts holds."""
        old, new = role.accepted.action, later.action
        if differs := difference(old, new, role.version, self._folder.spool):
            raise UsageError(
                f"{self._name} is already running as {new.name.role} in {new.name.transfer}, "
                f"with {differs}."
            )
        sooner = later.deadline < role.accepted.deadline
        self._amend(role, ids=later.ids, deadline=min(later.deadline, role.accepted.deadline))
        if sooner:
            if role.timer:
                role.timer.cancel()
            wait_s = min(later.deadline - time.time(), threading.TIMEOUT_MAX)
            role.timer = threading.Timer(wait_s, role.handle.expire)
            role.timer.daemon = True
            role.timer.start()
        if values.version(new) != role.version:
            values.drop_spooled(new, self._folder.spool)

    def _steer(self, action: Steering, role: _Open, ids: tuple[str, ...]) -> None:
        match action, role.accepted.action:
            case Cancel(), _:
                role.accepted = replace(role.accepted, ids=ids)
                ended = threading.Event()
                role.handle.on_ended(lambda _: ended.set())
                role.handle.cancel()
                ended.wait()
            case Expire(), _:
                self._amend(role, ids=ids, deadline=time.time())
                role.handle.expire()
            case StandBy(_, producers), Observe() as observe:
                role.handle.stand_by(producers)
                self._amend(role, ids=ids, action=replace(observe, standby=producers))
            case Excuse(transfer, producers, consumers), _:
                role.handle.excuse(producers, consumers)
                old = role.accepted.excused or action
                everyone = {*producers, *old.producers}, {*consumers, *old.consumers}
                self._amend(role, ids=ids, excused=Excuse(transfer, *map(tuple, everyone)))

    def _amend(self, role: _Open, **changes: Any) -> None:
        self._folder.accept(accepted := replace(role.accepted, **changes))
        role.accepted = accepted

    def refresh(self, name: RoleName) -> None:
        """Record how far the role has come."""
        if role := self._open.get(name):
            state = _after(role.state, state_of(name, role.handle))
            if state.reached > role.state.reached:
                self._record(role.accepted, state)
                role.state = state
                if state.reached is Until.ENDED:
                    del self._open[name]
                    if role.timer:
                        role.timer.cancel()
                self._moved(state)

    def _record(self, accepted: Accepted, state: RoleState) -> None:
        name = state.name
        try:
            self._folder.save_outcome(RoleOutcome(state, (accepted.origin, *accepted.ids)))
        except Error as error:
            self._log.error("outcome not saved", **name._asdict(), error=str(error))
        if state.reached is Until.ENDED:
            self._folder.note_ended(name)
            try:
                # In this order, so that after a death in between the next start finishes both.
                values.drop_spooled(accepted.action, self._folder.spool)
                self._folder.retire(name, durably=isinstance(state.end_error, Cancelled))
            except Error as error:
                self._log.error("request not removed", **name._asdict(), error=str(error))
            self._tell(state)

    def _tell(self, state: RoleState) -> None:
        fields: dict[str, Any] = state.name._asdict()
        if certificate := state.certificate:
            withheld = [*certificate.withheld_producers, *certificate.withheld_consumers]
            fields |= {"outcome": certificate.outcome, "withheld": withheld}
        if error := state.error or state.end_error:
            self._log.warning("ended", **fields, error=str(error))
        else:
            self._log.info("ended", **fields)

    def survey(self) -> list[RoleState]:
        """Every role that is open, has a value kept, or ended lately. From any thread."""
        found = {name: self._with_progress(role) for name, role in self._open.copy().items()}
        for name in (*self._folder.kept_roles(), *self._folder.latest()):
            if name not in found and (outcome := self._folder.outcome(name)):
                found[name] = outcome.state
        return list(found.values())

    def requests(self) -> list[Opening]:
        """Those of the open roles. From any thread."""
        return [role.accepted.action for role in self._open.copy().values()]

    def _with_progress(self, role: _Open) -> RoleState:
        if role.state.reached is Until.ENDED:
            return role.state
        return replace(role.state, progress=role.handle.progress())


def _after(earlier: RoleState, now: RoleState) -> RoleState:
    """A value stays delivered, though its owner may have moved it before a restart."""
    if earlier.reached is Until.DONE:
        return replace(now, value=earlier.value, error=earlier.error)
    return now
