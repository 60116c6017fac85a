"""Requests that outlive the process, and that do no harm when they come twice.

A request is on disk before it is answered, and stays until its role's outcome is. So whatever a
client has been told, a restarted service tells it too.

A role that a full or failing disk stops is stuck. Whoever waits for it hears the error, but its
request stays, and it is tried again until it ends for another reason.
"""

import math
import secrets
import threading
import time
from collections.abc import Callable
from contextlib import suppress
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

FIRST_RETRY_S, LONGEST_RETRY_S = 1.0, 8.0
_REMEMBERED_IDS = 64  # for each role


@dataclass(frozen=True)
class _Stuck:
    accepted: Accepted
    state: RoleState  # from which it goes on. If that has ended, only its outcome is left to save.
    shown: RoleState  # to clients, for whom it has ended
    cause: str
    pause_s: float
    due: float  # by `time.monotonic`


@dataclass
class _Open:
    accepted: Accepted
    handle: Handle[Any]
    state: RoleState  # as far as it is on disk
    version: object  # of a producer's file
    timer: threading.Timer | None = None  # for a timeout that came with a later request
    was_stuck: _Stuck | None = None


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
        self._stuck: dict[RoleName, _Stuck] = {}
        self.warnings: list[str] = []  # about requests that cannot be read

    def resume(self) -> None:
        """Open again every role that an earlier process had accepted."""
        self._folder.remove_drafts()
        pending = []
        for name in self._folder.open_roles():
            try:
                accepted = self._folder.accepted(name)
            except Error as error:
                self._log.error("request unreadable", **name._asdict(), error=str(error))
                self.warnings.append(f"{name.transfer} cannot go on as {name.role}: {error}")
                continue
            action = replace(accepted.action, terms=self._members.refresh(accepted.action.terms))
            pending.append(replace(accepted, action=action))
        for accepted in pending:  # only now, when every observer is known as one
            outcome = self._folder.outcome(name := accepted.action.name)
            ours = outcome and accepted.origin in outcome.ids
            self._go_on(accepted, outcome.state if outcome and ours else RoleState(name), None)

    def _go_on(self, accepted: Accepted, state: RoleState, was_stuck: _Stuck | None) -> None:
        name, ended = state.name, state
        if state.reached is not Until.ENDED:
            try:
                self._open[name] = replace(self._start(accepted), state=state, was_stuck=was_stuck)
            except Error as error:
                ended = _after(state, RoleState(name, Until.ENDED, error=error, end_error=error))
            else:
                self._stuck.pop(name, None)
                self._members.welcome(accepted.action.terms)
                if not was_stuck:
                    self._log.info("resumed", **name._asdict())
                return
        self._end(accepted, state, ended, was_stuck)

    def take(self, action: Opening | Steering | Watch | Release, request_id: str) -> RoleState:
        """Carry out one request, or raise an Error and change nothing."""
        name, request_id = action.name, request_id or secrets.token_hex(16)
        self.refresh(name)
        role, stuck = self._open.get(name), self._stuck.get(name)
        held = role or stuck
        outcome = None if held else self._folder.outcome(name)
        past = held.accepted.ids if held else outcome.ids if outcome else ()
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
        elif stuck:
            return self._steer_stuck(action, stuck, ids)
        if role:
            self.refresh(name)
            return self._with_progress(role) if isinstance(action, Watch) else role.state
        if stuck:
            return stuck.shown
        if outcome and outcome.state.reached is Until.ENDED:
            return outcome.state
        raise UsageError(f"{self._name} was never asked to be {name.role} in {name.transfer}.")

    def _accept(self, action: Opening, role: _Open | None, ids: tuple[str, ...]) -> _Open:
        action = self._whole(action)
        timeout_s = math.inf if action.timeout_s is None else action.timeout_s
        if not timeout_s >= 0:
            raise UsageError(f"timeout must be a number, 0 or more. It is {timeout_s!r}.")
        accepted = Accepted(action, ids[-1], ids, time.time() + timeout_s)
        if role and role.was_stuck and self._difference(role, action):
            # Its client has heard that it failed, and may well try another output.
            self._steer(Cancel(action.name), role, role.accepted.ids)
            self.refresh(action.name)
        elif role:
            self._join(role, accepted)
            return role
        role = self._start(accepted)
        try:
            self._folder.accept(accepted)
        except Error:
            role.handle.cancel()
            raise
        self._open[action.name] = role
        stuck = self._stuck.pop(action.name, None)
        if stuck and values.version(stuck.accepted.action) != role.version:
            values.drop_spooled(stuck.accepted.action, self._folder.spool)
        self._members.welcome(action.terms)
        self._log.info("accepted", **action.name._asdict())
        return role

    def _whole(self, action: Opening) -> Opening:
        terms = self._members.fill(action.terms, may_be_gone=_abandons(action))
        match action:
            case Produce(_, value):
                return replace(action, terms=terms, value=values.to_keep(value))
            case Consume(_, None, True):
                raise UsageError("a folder can be unpacked only into an output.")
            case Consume(_, output):
                output = output or self._folder.place_for_value(terms.transfer)
                return replace(action, terms=terms, output=values.absolute(output))
        return replace(action, terms=terms)

    def _start(self, accepted: Accepted) -> _Open:
        action = replace(accepted.action, timeout_s=max(0.0, accepted.deadline - time.time()))
        version = values.version(action)
        handle = self._roles.open(action, {})
        if accepted.excused:
            self._roles.steer(accepted.excused)
        return _Open(accepted, handle, RoleState(action.name), version)

    def _difference(self, role: _Open, new: Opening) -> str | None:
        return difference(role.accepted.action, new, role.version, self._folder.spool)

    def _join(self, role: _Open, later: Accepted) -> None:
        """Asking for what is under way is waiting for it. The earlier of two timeouts holds."""
        new = later.action
        if differs := self._difference(role, new):
            raise UsageError(
                f"{self._name} is already running as {new.name.role} in {new.name.transfer}, "
                f"with {differs}."
            )
        sooner = later.deadline < role.accepted.deadline
        deadline = min(later.deadline, role.accepted.deadline)
        action = role.accepted.action
        if isinstance(action, Observe) and _abandons(new):
            action = replace(action, abandon=True)
        self._amend(role, replace(role.accepted, action=action, ids=later.ids, deadline=deadline))
        if _abandons(new):
            role.handle.abandon()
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
        match action:
            case Cancel():
                role.accepted = replace(role.accepted, ids=ids)
                ended = threading.Event()
                role.handle.on_ended(lambda _: ended.set())
                role.handle.cancel()
                ended.wait()
            case Expire():
                self._amend(role, _steered(role.accepted, action, ids))
                role.handle.expire()
            case _:
                self._roles.steer(action)  # first, since it checks the names
                self._amend(role, _steered(role.accepted, action, ids))

    def _steer_stuck(self, action: Steering, stuck: _Stuck, ids: tuple[str, ...]) -> RoleState:
        name, accepted = action.name, _steered(stuck.accepted, action, ids)
        if stuck.state.reached is Until.ENDED:
            return stuck.shown
        if isinstance(action, Cancel):
            error = Cancelled(f"{name.transfer} was cancelled. Start it again to resume.")
            ended = _after(stuck.state, RoleState(name, Until.ENDED, error=error, end_error=error))
            return self._end(accepted, stuck.state, ended, stuck)
        if not isinstance(action, Expire):  # only a running role can check the names in it
            raise UsageError(f"{name.transfer} is stuck, so ask again later: {stuck.cause}")
        self._folder.accept(accepted)
        self._stuck[name] = replace(stuck, accepted=accepted)
        return stuck.shown

    def _amend(self, role: _Open, accepted: Accepted) -> None:
        self._folder.accept(accepted)
        role.accepted = accepted

    def refresh(self, name: RoleName) -> None:
        """Record how far the role has come, or try it again if it is stuck and that is due."""
        if (stuck := self._stuck.get(name)) and time.monotonic() >= stuck.due:
            self._go_on(stuck.accepted, stuck.state, stuck)
        if (role := self._open.get(name)) is None:
            return
        state = _after(role.state, state_of(name, role.handle))
        if state.reached is Until.ENDED:
            role.state = self._end(role.accepted, role.state, state, role.was_stuck)
            del self._open[name]
            if role.timer:
                role.timer.cancel()
            self._moved(role.state)
        # A disk's error reaches a role's result a moment before it ends the role.
        elif state.reached > role.state.reached and not files.may_pass(state.error):
            with suppress(Error):  # the role's own log can tell nearly all of it again
                self._folder.save_outcome(_outcome(role.accepted, state), durable=False)
            role.state = state
            self._moved(state)

    def _end(
        self, accepted: Accepted, before: RoleState, ended: RoleState, was_stuck: _Stuck | None
    ) -> RoleState:
        """Put a role away, unless it is stuck. Returns what clients are told."""
        name, error = ended.name, ended.end_error
        if error and files.may_pass(error) and time.time() < accepted.deadline:
            told = type(error)(
                f"{error} The service keeps this role, and tries it again by itself."
            )
            shown = _after(before, RoleState(name, Until.ENDED, error=told, end_error=told))
            return self._keep_stuck(accepted, before, shown, error, was_stuck)
        try:
            self._put_away(accepted, ended)
        except Error as failure:
            return self._keep_stuck(accepted, ended, ended, failure, was_stuck)
        self._folder.note_ended(name)
        self._stuck.pop(name, None)
        self._tell(ended)
        return ended

    def _put_away(self, accepted: Accepted, ended: RoleState) -> None:
        """In this order, so that after a crash at any point the next start finishes it."""
        cancelled = isinstance(ended.end_error, Cancelled)
        try:
            self._folder.save_outcome(_outcome(accepted, ended), durable=True)
        except Error:
            if cancelled:  # better to forget it than to run it again, and this needs no room
                self._folder.retire(ended.name, durably=True)
            raise
        values.drop_spooled(accepted.action, self._folder.spool)
        self._folder.retire(ended.name, durably=cancelled)

    def _keep_stuck(
        self,
        accepted: Accepted,
        state: RoleState,
        shown: RoleState,
        cause: Error,
        earlier: _Stuck | None,
    ) -> RoleState:
        if not earlier or earlier.cause != str(cause):
            self._log.error("stuck", **state.name._asdict(), error=str(cause))
        pause_s = min(2 * earlier.pause_s, LONGEST_RETRY_S) if earlier else FIRST_RETRY_S
        due = time.monotonic() + pause_s
        self._stuck[state.name] = _Stuck(accepted, state, shown, str(cause), pause_s, due)
        return shown

    @property
    def has_stuck(self) -> bool:
        return bool(self._stuck)

    def due(self, now: float) -> list[RoleName]:
        """The stuck roles that want a call of `refresh`. From any thread."""
        return [name for name, stuck in self._stuck.copy().items() if stuck.due <= now]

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
        """Every role that is open or stuck, has a value kept, or ended lately. From any thread."""
        found = {name: stuck.shown for name, stuck in self._stuck.copy().items()}
        found |= {name: self._with_progress(role) for name, role in self._open.copy().items()}
        for name in (*self._folder.kept_roles(), *self._folder.latest()):
            if name not in found and (outcome := self._folder.outcome(name)):
                found[name] = outcome.state
        return list(found.values())

    def requests(self) -> list[Opening]:
        """Those of the open and the stuck roles. From any thread."""
        # A role that moves is put in its new place before it leaves the old, so none is missed.
        held = self._stuck.copy() | self._open.copy() | self._stuck.copy()
        return [role.accepted.action for role in held.values()]

    def _with_progress(self, role: _Open) -> RoleState:
        if role.state.reached is Until.ENDED:
            return role.state
        progress = role.handle.progress()
        if role.was_stuck:
            warning = f"it was stuck, and has been started again: {role.was_stuck.cause}"
            progress = replace(progress, warnings=(*progress.warnings, warning))
        return replace(role.state, progress=progress)


def _abandons(action: Opening) -> bool:
    return isinstance(action, Observe) and action.abandon


def _outcome(accepted: Accepted, state: RoleState) -> RoleOutcome:
    return RoleOutcome(state, (accepted.origin, *accepted.ids))


def _steered(accepted: Accepted, action: Steering, ids: tuple[str, ...]) -> Accepted:
    """The request that a restart must carry out, now that this one has come too."""
    match action, accepted.action:
        case Expire(), _:
            accepted = replace(accepted, deadline=time.time())
        case StandBy(_, producers), Observe() as observe:
            accepted = replace(accepted, action=replace(observe, standby=producers))
        case Excuse(transfer, producers, consumers) as new, _:
            old = accepted.excused or new
            everyone = {*producers, *old.producers}, {*consumers, *old.consumers}
            accepted = replace(accepted, excused=Excuse(transfer, *map(tuple, everyone)))
    return replace(accepted, ids=ids)


def _after(earlier: RoleState, now: RoleState) -> RoleState:
    """A value stays delivered, though its owner may have moved it before a restart."""
    if earlier.reached is Until.DONE:
        return replace(now, value=earlier.value, error=earlier.error)
    return now
