"""Carrying requests out on a Node, however they came."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from nbart.errors import Error
from nbart.model.control import (
    Cancel,
    Consume,
    Excuse,
    Expire,
    Observe,
    Opening,
    Produce,
    RoleName,
    RoleState,
    StandBy,
    Steering,
    Until,
)
from nbart.model.names import Role
from nbart.model.terms import Member, Terms
from nbart.node.handle import Handle
from nbart.node.node import Node


class Roles:
    """The roles that requests have opened on one node. Each is forgotten as it ends.

    `report` hears of every role when it has ended, and of a consumer also when it is done, if that
    is earlier. It runs on the node's thread, so it must only enqueue.
    """

    def __init__(self, node: Node, report: Callable[[RoleState], None]) -> None:
        self._node, self._report = node, report
        self._handles: dict[RoleName, Handle[Any]] = {}

    def get(self, name: RoleName) -> Handle[Any] | None:
        return self._handles.get(name)

    def open(self, request: Opening, known: Mapping[str, Member]) -> Handle[Any]:
        """Raises what the node raises. `known` has the members that the terms only name."""
        handle = _start(self._node, request, request.terms.fill(known, {}))
        self._handles[request.name] = handle
        if isinstance(request, Consume):
            handle.on_done(partial(self._done, request.name))
        handle.on_ended(partial(self._ended, request.name))
        return handle

    def steer(self, request: Steering) -> None:
        """For a role that is not open, this does nothing."""
        if (handle := self._handles.get(request.name)) is None:
            return
        match request:
            case Cancel():
                handle.cancel()
            case Expire():
                handle.expire()
            case StandBy(_, producers):
                handle.stand_by(producers)
            case Excuse(_, producers, consumers):
                handle.excuse(producers, consumers)

    def _done(self, name: RoleName, handle: Handle[Any]) -> None:
        if not handle.ended():
            self._report(state_of(name, handle))

    def _ended(self, name: RoleName, handle: Handle[Any]) -> None:
        if not handle.done():  # the certificate comes a moment before the result that it is
            handle.on_done(partial(self._ended, name))
            return
        if self._handles.get(name) is handle:
            del self._handles[name]
        self._report(state_of(name, handle))


def state_of(name: RoleName, handle: Handle[Any]) -> RoleState:
    ended = handle.ended()
    if not ended and not handle.done():
        return RoleState(name)
    result, error = _outcome(handle.result)
    value = result if name.role is Role.CONSUMER else None
    if not ended:
        return RoleState(name, Until.DONE, value, error)
    return RoleState(name, Until.ENDED, value, error, *_outcome(handle.certificate))


def _start(node: Node, request: Opening, terms: Terms) -> Handle[Any]:
    match request:
        case Produce(_, value, timeout_s, patience_s, keep_s):
            options = _given(timeout=timeout_s, patience=patience_s, keep=keep_s)
            return node.produce(terms, value, **options)
        case Consume(_, output, unpack, timeout_s, patience_s):
            options = _given(unpack=unpack or None, timeout=timeout_s, patience=patience_s)
            return node.consume(terms, output, **options)
        case Observe(_, grace_s, min_rate, standby, timeout_s, settle):
            options = _given(grace=grace_s, min_rate=min_rate, standby=standby, settle=settle)
            return node.observe(terms, timeout=timeout_s, abandon=request.abandon, **options)


def _given(**options: Any) -> dict[str, Any]:
    return {key: value for key, value in options.items() if value is not None}


def _outcome(answer: Callable[[], Any]) -> tuple[Any, Error | None]:
    try:
        return answer(), None
    except Error as error:
        return None, error
