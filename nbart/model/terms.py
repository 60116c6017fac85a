"""Who takes part in a transfer, and how many of them may be faulty."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from typing import Any

from nbart.crypto.hashes import lay_out, tagged_hash
from nbart.crypto.keys import PublicKey
from nbart.errors import CheckFailed, UsageError
from nbart.model.endpoint import Endpoint
from nbart.model.names import Party, Role, listed, node_name, transfer_name
from nbart.model.shape import Shape


@dataclass(frozen=True)
class Member:
    """A node as others know it. `endpoint` is None for a node that only dials."""

    name: str
    endpoint: str | None
    key: str

    def __post_init__(self) -> None:
        node_name(self.name)
        if not isinstance(self.key, str):
            raise UsageError(f"{self.name}'s key must be text, as `nbart keygen` prints it.")
        object.__setattr__(self, "key", str(PublicKey.parse(self.key)))
        if self.endpoint is not None:
            endpoint = Endpoint.parse(self.endpoint)
            if endpoint.wildcard or not endpoint.port:
                raise UsageError(
                    f"nobody can dial {self.endpoint}. Give the host and port at which "
                    f"the others reach {self.name}."
                )
            object.__setattr__(self, "endpoint", str(endpoint))


@dataclass(frozen=True, init=False)
class Terms:
    """What all members of one transfer agree on beforehand. Small, and can be pickled."""

    name: str
    producers: tuple[Member, ...]
    consumers: tuple[Member, ...]
    observer: Member
    faulty_producers: int
    faulty_consumers: int
    blocks: int
    coalition_producers: int
    coalition_consumers: int

    def __init__(
        self,
        name: str,
        producers: Iterable[Member],
        consumers: Iterable[Member],
        observer: Member,
        faulty_producers: int,
        faulty_consumers: int,
        blocks: int | None = None,
        coalition_producers: int = 0,
        coalition_consumers: int = 0,
    ) -> None:
        producers, consumers = tuple(producers), tuple(consumers)
        for member in (*producers, *consumers, observer):
            if not isinstance(member, Member):
                raise UsageError(f"terms are made of nbart.Member, and {member!r:.80} is not one.")
        _index(producers, consumers, observer)  # which checks them
        shape = Shape.of(len(producers), len(consumers), faulty_producers, faulty_consumers, blocks)
        shape.check_coalition(coalition_producers, coalition_consumers)
        vars(self).update(
            name=transfer_name(name),
            producers=producers,
            consumers=consumers,
            observer=observer,
            faulty_producers=faulty_producers,
            faulty_consumers=faulty_consumers,
            blocks=shape.blocks,
            coalition_producers=coalition_producers,
            coalition_consumers=coalition_consumers,
        )


def _check_members(
    producers: tuple[Member, ...], consumers: tuple[Member, ...], observer: Member
) -> None:
    known: dict[str | bytes, Member] = {}
    for member in (*producers, *consumers, observer):
        key = PublicKey.parse(member.key)
        if known.setdefault(member.name, member) != member:
            raise UsageError(f"two different nodes are called {member.name}. Rename one.")
        for half in (key.verify_key, key.curve_key):
            if (other := known.setdefault(half, member)) != member:
                raise UsageError(
                    f"{other.name} and {member.name} have the same key. "
                    "Make each its own with `nbart keygen`."
                )
    for role, members in (("producers", producers), ("consumers", consumers)):
        if len({member.name for member in members}) < len(members):
            twice = next(member for member in members if members.count(member) > 1)
            raise UsageError(f"{twice.name} stands twice among the {role}. List it once.")


@dataclass(frozen=True)
class Outline:
    """Terms without keys or endpoints, as logs, certificates and peers state them."""

    producers: tuple[str, ...]
    consumers: tuple[str, ...]
    observer: str
    faulty_producers: int
    faulty_consumers: int
    blocks: int
    digest: bytes

    def difference(self, theirs: "Outline") -> str:
        """The fields in which other terms differ from these, in words."""
        found = [
            f"{field.name} is {_shown(there)} there and {_shown(here)} here"
            for field in fields(self)[:-1]
            if (here := getattr(self, field.name)) != (there := getattr(theirs, field.name))
        ]
        return "; ".join(found) or "a member's key differs"

    def fill(self, transfer: str, trusted: Mapping[str, Member]) -> "Roster":
        """The terms that this outline stands for, given the keys that the caller trusts."""
        named = dict.fromkeys((*self.producers, *self.consumers, self.observer))
        if unknown := [name for name in named if name not in trusted]:
            raise CheckFailed(f"its terms name {listed(map(repr, unknown))}, not in the cluster")
        try:
            terms = Terms(
                transfer,
                [trusted[name] for name in self.producers],
                [trusted[name] for name in self.consumers],
                trusted[self.observer],
                self.faulty_producers,
                self.faulty_consumers,
                self.blocks,
            )
        except UsageError as error:
            raise CheckFailed(f"its terms are impossible: {error}") from None
        roster = Roster(terms)
        if roster.digest != self.digest:
            raise CheckFailed("its terms were changed, or made with other keys than the cluster's")
        return roster


def _shown(value: Any) -> str:
    return f"[{', '.join(value):.200}]" if isinstance(value, tuple) else str(value)


class _Index:
    """What depends on the members alone. All transfers among the same members share one."""

    def __init__(
        self, producers: tuple[Member, ...], consumers: tuple[Member, ...], observer: Member
    ) -> None:
        _check_members(producers, consumers, observer)
        self.producers = {member.name: i for i, member in enumerate(producers)}
        self.consumers = {member.name: j for j, member in enumerate(consumers)}
        self.observer = Party(Role.OBSERVER, observer.name)
        self.members = {member.name: member for member in (*producers, *consumers, observer)}
        self.keys = {name: PublicKey.parse(member.key) for name, member in self.members.items()}
        self.by_curve_key = {key.curve_key: name for name, key in self.keys.items()}
        self.parties = {
            **{Party(Role.PRODUCER, member.name): member for member in producers},
            **{Party(Role.CONSUMER, member.name): member for member in consumers},
            self.observer: observer,
        }
        self.peers = {role: [p for p in self.parties if p.role is not role] for role in Role}
        self.laid_out = lay_out(
            [(member.name, member.key) for member in producers],
            [(member.name, member.key) for member in consumers],
            (observer.name, observer.key),
        )


_index = lru_cache(maxsize=64)(_Index)
_shape = lru_cache(maxsize=64)(Shape)


class Roster:
    """Terms, indexed the way that the protocol asks about them: by name. Not to be changed."""

    def __init__(self, terms: Terms) -> None:
        self._index = index = _index(terms.producers, terms.consumers, terms.observer)
        self.terms, self.transfer = terms, terms.name
        self.producers, self.consumers = index.producers, index.consumers  # each with its place
        self.observer, self.members = index.observer, index.members
        self.keys, self.by_curve_key = index.keys, index.by_curve_key
        self.parties = index.parties  # every member in every role, in the order of the terms
        bounds = terms.faulty_producers, terms.faulty_consumers, terms.blocks
        self.shape = _shape(len(self.producers), len(self.consumers), *bounds)
        # Endpoints are left out because nodes move, and the coalition because it changes no step.
        self.digest = tagged_hash("terms", terms.name, index.laid_out, *bounds)

    @cached_property
    def outline(self) -> Outline:
        return Outline(
            tuple(self.producers),
            tuple(self.consumers),
            self.observer.node,
            self.shape.faulty_producers,
            self.shape.faulty_consumers,
            self.shape.blocks,
            self.digest,
        )

    def peers(self, role: Role) -> list[Party]:
        """Whom a role talks to: everyone in the other two."""
        return self._index.peers[role]

    def prodset(self, consumer: str) -> tuple[str, ...]:
        indexes = self.shape.prodset(self.consumers[consumer])
        return tuple(self.terms.producers[i].name for i in indexes)

    def conset(self, producer: str) -> tuple[str, ...]:
        indexes = self.shape.conset(self.producers[producer])
        return tuple(self.terms.consumers[j].name for j in indexes)

    def check_reachable(self) -> None:
        """Refuse terms in which two nodes must talk and neither can be dialled."""
        hidden = [party for party, member in self.parties.items() if member.endpoint is None]
        for one in hidden:
            for other in hidden:
                if one.role is not other.role and one.node != other.node:
                    raise UsageError(
                        f"{one.role} {one.node} and {other.role} {other.node} must talk, and "
                        "neither has an endpoint. Give one of them an endpoint."
                    )
