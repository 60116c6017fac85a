"""Whom a served node admits, as its cluster file changes."""

import threading
from collections.abc import Callable, Iterable
from dataclasses import replace

from nbart.errors import UsageError
from nbart.model.control import NamedTerms, Opening
from nbart.model.terms import Member
from nbart.node.node import Node
from nbart.service.folder import ServiceFolder
from nbart.service.settings import Settings
from nbart.service.suspects import Gate


class Members:
    """A node that was removed stays out, even where an open role's terms still name it.

    A guest is a member that only a request has named. It stays until a reload finds no open role
    that needs it: it may have been in the file, and out again, between two reloads.
    """

    def __init__(self, node: Node, folder: ServiceFolder, gate: Gate, settings: Settings) -> None:
        self._node, self._folder, self._gate = node, folder, gate
        self._guests: dict[str, Member] = {}  # by key
        self._lock = threading.Lock()
        self.update(settings, list)

    def update(self, settings: Settings, open_requests: Callable[[], Iterable[Opening]]) -> None:
        listed = list(settings.members.values())
        removed = self._folder.removed_members(listed)
        self._gate.introduce(listed, settings.members.get(settings.defaults.get("observer", "")))
        with self._lock:
            self._settings, self._removed = settings, {member.key for member in removed}
            self._listed = {member.key for member in listed}
            needed = {member.key for request in open_requests() for member in request.terms.members}
            idle = [self._guests.pop(key) for key in self._guests.keys() - needed - self._listed]
            self._node.expel([*removed, *idle])
            self._node.admit(listed)

    def welcome(self, whole: NamedTerms) -> None:
        """Called once the role is among the open ones."""
        with self._lock:
            for member in whole.members:
                if member.key not in self._listed and member.key not in self._removed:
                    self._guests[member.key] = member
                    self._node.admit([member])

    def fill(self, named: NamedTerms, may_be_gone: bool = False) -> NamedTerms:
        """A new request's terms, whole, so that no later cluster file changes them."""
        terms = named.fill(self._settings.members, self._settings.defaults)
        whole = NamedTerms.of(terms)
        gone = next((m for m in whole.members if m.key in self._removed), None)
        if gone and not may_be_gone:
            raise UsageError(
                f"the terms of {terms.name} name {gone.name}, whose key was removed from the "
                "cluster file. Put it back, and send the service SIGHUP."
            )
        self._gate.introduce(whole.members, terms.observer)
        return whole

    def refresh(self, whole: NamedTerms) -> NamedTerms:
        """An old request's terms, with each member where the cluster file has it now."""
        listed = self._settings.members
        members = {
            old.name: new if (new := listed.get(old.name)) and new.key == old.key else old
            for old in whole.members
        }
        self._gate.introduce(members.values(), members.get(whole.observer or ""))
        return replace(whole, members=tuple(members.values()))
