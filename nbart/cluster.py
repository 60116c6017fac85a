"""The cluster file: who the nodes are, and the default terms of their transfers."""

import json
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nbart.crypto.keys import PublicKey
from nbart.errors import UsageError
from nbart.model.keyring import Keyring
from nbart.model.names import node_name
from nbart.model.terms import Member, Outline, Roster, Terms
from nbart.protocol.participant import PATIENCE_S
from nbart.store import settings
from nbart.store.keyfiles import key_path, load_key

if TYPE_CHECKING:
    from nbart.node.node import Node
    from nbart.service.client import Connection

__all__ = ["Cluster"]

CLUSTER_FORMAT = 1

_REQUIRED = ("producers", "consumers", "observer", "faulty_producers", "faulty_consumers")
_TERMS_KEYS = (*_REQUIRED, "blocks", "coalition_producers", "coalition_consumers")
_NODE_KEYS = ("endpoint", "key", "owner", "former_keys", "former_keys_until")


@dataclass(frozen=True)
class _Former:
    """A node's former keys. They count in audits, and admit nobody."""

    keys: tuple[str, ...]
    until: str | None  # for an observer: the ledger up to which they count


@dataclass(frozen=True)
class Cluster:
    """A loaded cluster file. `members` holds its nodes by name, and `defaults` its [terms]."""

    path: Path
    members: Mapping[str, Member] = field(repr=False)
    defaults: Mapping[str, Any] = field(repr=False)
    _former: Mapping[str, _Former] = field(repr=False, default_factory=dict)
    # By node, for each that has an `owner`. Nodes that have left are among them.
    _owners: Mapping[str, str] = field(repr=False, default_factory=dict)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Cluster":
        path = Path(path)
        if os.path.isfile(inside := path / "cluster.toml"):
            raise UsageError(f"{path} is a folder. Name the cluster file in it, {inside}.")
        document = settings.read_toml(path, "cluster file", CLUSTER_FORMAT)
        with settings.place(path):
            settings.table(document, ("format", "nodes", "terms"))
            members, former, owners = _read_nodes(document.get("nodes", {}))
        with settings.place(path, "[terms]"):
            cluster = cls(path, members, _read_terms(document.get("terms", {})), former, owners)
            cluster._resolved(cluster.defaults)
        if all(key in cluster.defaults for key in _REQUIRED):
            with settings.place(path):
                cluster._terms("check", {})
        return cluster

    def terms(self, name: str, **overrides: Any) -> Terms:
        """The terms of the transfer `name`. Keywords override the keys of [terms]."""
        with settings.place(self.path):
            terms = self._terms(name, settings.table(overrides, _TERMS_KEYS))
            Roster(terms).check_reachable()
        return terms

    def node(
        self,
        name: str,
        *,
        key: str | os.PathLike[str] | None = None,
        state: str | os.PathLike[str] | None = None,
        bind: str | None = None,
        patience: float = PATIENCE_S,
    ) -> "Node":
        """Start one of the cluster's nodes in this process.

        `key` is its secret key file, and `state` the folder that holds each node's state. Both are
        looked for beside the cluster file. `bind` is for a node whose endpoint is not an address
        of its own machine.
        """
        from nbart.node.node import Node  # an audit needs no sockets

        options = self._node_options(name, key, state, bind, load=True)
        return Node(name, **options, patience=patience)

    def connect(
        self,
        name: str,
        *,
        state: str | os.PathLike[str] | None = None,
        patience: float | None = None,
    ) -> "Connection":
        """Use one of the cluster's nodes that `nbart serve` runs on this machine."""
        from nbart.service.client import Connection

        with settings.place(self.path):
            member = self._member(name)
        return Connection(member, Path(state) if state else self.path.parent / "state", patience)

    @cached_property
    def _keyring(self) -> Keyring:
        return Keyring(self.members, {name: former.keys for name, former in self._former.items()})

    def _roster(self, transfer: str, terms: Outline) -> Roster:
        """The terms of a past transfer, with the keys of its time. Raises CheckFailed."""
        return self._keyring.roster(transfer, terms)

    def _node_options(
        self,
        name: str,
        key: str | os.PathLike[str] | None,
        state: str | os.PathLike[str] | None,
        bind: str | None,
        load: bool = False,
    ) -> dict[str, Any]:
        """With `load`, the key itself stands for its file, which may be a pipe that reads once."""
        with settings.place(self.path):
            member = self._member(name)
        if bind and member.endpoint is None:
            raise UsageError(f"nobody would dial {bind}: {self.path} gives {name} no endpoint.")
        key = Path(key) if key else key_path(self.path.parent, name)
        secret = load_key(key)
        if str(secret.public) != member.key:
            raise UsageError(
                f"{key} does not hold the key that {self.path} lists for {name}. "
                "Use that node's own key file, or put its public key in the cluster file."
            )
        return {
            "key": secret if load else key,
            "state": Path(state) if state else self.path.parent / "state",
            "bind": bind or member.endpoint,
            "advertise": member.endpoint,
            "admit": self.members.values(),
        }

    def _terms(self, name: str, overrides: Mapping[str, Any]) -> Terms:
        fields = {**self.defaults, **overrides}
        if missing := [key for key in _REQUIRED if key not in fields]:
            raise UsageError(f"[terms] lacks {', '.join(missing)}.")
        return Terms(name, **self._resolved(fields))

    def _resolved(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        """The fields, with members in place of their names."""
        resolved = dict(fields)
        for key in resolved.keys() & {"producers", "consumers"}:
            if isinstance(fields[key], str) or not isinstance(fields[key], Iterable):
                raise UsageError(f'{key} must be a list of names, such as ["a", "b"].')
            resolved[key] = [self._member(name) for name in fields[key]]
        if "observer" in fields:
            resolved["observer"] = self._member(fields["observer"])
        return resolved

    def _member(self, name: str | Member) -> Member:
        if isinstance(name, Member):
            return name
        if isinstance(name, str) and name in self._former and name not in self.members:
            raise UsageError(f"{name} has left: it has former_keys, and no key.")
        if not isinstance(name, str) or name not in self.members:
            raise settings.unknown("node", name, self.members)
        return self.members[name]


def _read_nodes(nodes: object) -> tuple[dict[str, Member], dict[str, _Former], dict[str, str]]:
    if not isinstance(nodes, dict) or not nodes:
        raise UsageError("it lists no nodes. Add a [nodes.NAME] entry for each.")
    members: dict[str, Member] = {}
    formers: dict[str, _Former] = {}
    owners: dict[str, str] = {}
    users: dict[str, str] = {}  # the node that has each key and each endpoint
    for heading, entry in nodes.items():
        with settings.place(f"[nodes.{heading!a}]".replace("'", "")):
            name = heading.strip()
            if name in members or name in formers:
                raise UsageError("the node stands twice.")
            member, former = _read_node(name, entry), _read_former(entry)
            own = [("key", member.key), ("endpoint", member.endpoint)] if member else []
            for what, value in (*own, *(("former key", key) for key in former.keys)):
                if value and users.setdefault(value, name) != name:
                    raise UsageError(f"its {what} is also {users[value]}'s. Each needs its own.")
            if member and member.key in former.keys:
                raise UsageError("its key is also among its former_keys. Put the new one in key.")
            if member:
                members[name] = member
            if former.keys:
                formers[name] = former
            if owner := settings.text("owner", entry.get("owner", "")):
                owners[name] = owner
    return members, formers, owners


def _read_node(name: str, entry: Any) -> Member | None:
    """None for a node that has left."""
    if parts := [key for key, value in settings.table(entry).items() if isinstance(value, dict)]:
        raise UsageError(f'a name with a dot needs quotes, as in [nodes."{name}.{parts[0]}"].')
    if "key" not in settings.table(entry, _NODE_KEYS):
        if not entry.get("former_keys"):
            raise UsageError("it lacks its key. `nbart keygen` prints one.")
        if "endpoint" in entry:
            raise UsageError("it lacks its key. If the node has left, remove its endpoint too.")
        node_name(name)
        return None
    endpoint = settings.text("endpoint", entry["endpoint"]) if "endpoint" in entry else None
    return Member(name, endpoint, settings.text("key", entry["key"]))


def _read_former(entry: dict[str, Any]) -> _Former:
    keys, until = entry.get("former_keys", []), entry.get("former_keys_until")
    with settings.place("former_keys"):
        texts = [settings.text("each", key) for key in (keys if type(keys) is list else [keys])]
        keys = tuple(dict.fromkeys(str(PublicKey.parse(text)) for text in texts))
    if until is not None and not keys:
        raise UsageError("it has former_keys_until, and no former_keys.")
    return _Former(keys, None if until is None else settings.text("former_keys_until", until))


def _read_terms(terms: object) -> dict[str, Any]:
    fields = {}
    for key, value in settings.table(terms, _TERMS_KEYS).items():
        if key in ("producers", "consumers"):
            fields[key] = [settings.text(key, v) for v in value] if type(value) is list else value
        else:
            fields[key] = (settings.text if key == "observer" else settings.number)(key, value)
    return fields


def node_entry(member: Member, owner: str = "") -> str:
    """A member as the cluster file lists it."""
    heading = json.dumps(member.name) if "." in member.name else member.name
    endpoint = f'endpoint = "{member.endpoint}"\n' if member.endpoint else ""
    owned = f"owner = {settings.quoted(owner)}\n" if owner else ""
    return f'[nodes.{heading}]\n{endpoint}key = "{member.key}"\n{owned}'


def terms_table(defaults: Mapping[str, Any]) -> str:
    return "[terms]\n" + "".join(f"{k} = {json.dumps(value)}\n" for k, value in defaults.items())


def cluster_text(
    members: Iterable[Member], defaults: Mapping[str, Any], owners: Mapping[str, str] | None = None
) -> str:
    entries = (node_entry(member, (owners or {}).get(member.name, "")) for member in members)
    return "\n".join([f"format = {CLUSTER_FORMAT}\n", *entries, terms_table(defaults)])
