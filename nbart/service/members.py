"""Whom a served node admits, as its cluster file changes."""

from dataclasses import replace

from nbart.errors import UsageError
from nbart.model.control import NamedTerms
from nbart.node.node import Node
from nbart.service.folder import ServiceFolder
from nbart.service.settings import Settings
from nbart.service.suspects import Gate


class Members:
    """A node that was removed stays out, even where an open role's terms still name it."""

    def __init__(self, node: Node, folder: ServiceFolder, gate: Gate, settings: Settings) -> None:
        self._node, self._folder, self._gate = node, folder, gate
        self.update(settings)

    def update(self, settings: Settings) -> None:
        listed = list(settings.members.values())
        removed = self._folder.removed_members(listed)
        self._settings, self._removed = settings, {member.key for member in removed}
        self._gate.introduce(listed, settings.members.get(settings.defaults.get("observer", "")))
        self._node.expel(removed)
        self._node.admit(listed)

    def fill(self, named: NamedTerms) -> NamedTerms:
        """A new request's terms, whole, so that no later cluster file changes them."""
        terms = named.fill(self._settings.members, self._settings.defaults)
        whole = NamedTerms.of(terms)
        if gone := next((m for m in whole.members if m.key in self._removed), None):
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
