"""What a node can be asked to do from afar, and what it answers: control.proto as values."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple

from nbart.errors import Error, UsageError
from nbart.model.certificate import Certificate
from nbart.model.names import Role
from nbart.model.progress import Progress
from nbart.model.terms import Member, Terms

NUMBERS = (
    "faulty_producers",
    "faulty_consumers",
    "blocks",
    "coalition_producers",
    "coalition_consumers",
)
_REQUIRED = ("producers", "consumers", "observer", "faulty_producers", "faulty_consumers")


class RoleName(NamedTuple):
    """One of a node's roles. A node plays each at most once in a transfer."""

    transfer: str
    role: Role


@dataclass(frozen=True)
class NamedTerms:
    """Terms that call their members by name, and may leave anything to the receiver's defaults."""

    transfer: str
    producers: tuple[str, ...] = ()
    consumers: tuple[str, ...] = ()
    observer: str | None = None
    faulty_producers: int | None = None
    faulty_consumers: int | None = None
    blocks: int | None = None
    coalition_producers: int | None = None
    coalition_consumers: int | None = None
    members: tuple[Member, ...] = ()  # these win over what the receiver knows

    @classmethod
    def of(cls, terms: Terms, with_members: bool = True) -> "NamedTerms":
        """Leave the members out for a receiver that knows them all."""
        everyone = (*terms.producers, *terms.consumers, terms.observer) if with_members else ()
        return cls(
            terms.name,
            tuple(member.name for member in terms.producers),
            tuple(member.name for member in terms.consumers),
            terms.observer.name,
            **{number: getattr(terms, number) for number in NUMBERS},
            members=tuple(dict.fromkeys(everyone)),
        )

    def fill(self, known: Mapping[str, Member], defaults: Mapping[str, Any]) -> Terms:
        given = {member.name: member for member in self.members}

        def member(name: str) -> Member:
            if found := given.get(name) or known.get(name):
                return found
            raise UsageError(f"the terms of {self.transfer:.80} name an unknown node {name!r:.80}.")

        fields = dict(defaults)
        for key in ("producers", "consumers", "observer", *NUMBERS):
            if (value := getattr(self, key)) not in (None, ()):
                fields[key] = value
        if missing := [key for key in _REQUIRED if key not in fields]:
            raise UsageError(f"the terms of {self.transfer:.80} lack {', '.join(missing)}.")
        for key in ("producers", "consumers"):
            fields[key] = [member(name) for name in fields[key]]
        fields["observer"] = member(fields["observer"])
        return Terms(self.transfer, **fields)


# An option that is None takes the node's default.


@dataclass(frozen=True)
class Produce:
    terms: NamedTerms
    value: Path | bytes
    timeout_s: float | None = None
    patience_s: float | None = None
    keep_s: float | None = None

    @property
    def name(self) -> RoleName:
        return RoleName(self.terms.transfer, Role.PRODUCER)


@dataclass(frozen=True)
class Consume:
    terms: NamedTerms
    output: Path | None = None
    unpack: bool = False
    timeout_s: float | None = None
    patience_s: float | None = None

    @property
    def name(self) -> RoleName:
        return RoleName(self.terms.transfer, Role.CONSUMER)


@dataclass(frozen=True)
class Observe:
    terms: NamedTerms
    grace_s: float | None = None
    min_rate_bytes_per_s: float | None = None
    standby: tuple[str, ...] = ()
    timeout_s: float | None = None
    settle: bool = False
    abandon: bool = False

    @property
    def name(self) -> RoleName:
        return RoleName(self.terms.transfer, Role.OBSERVER)


@dataclass(frozen=True)
class Excuse:
    transfer: str
    producers: tuple[str, ...]
    consumers: tuple[str, ...]

    @property
    def name(self) -> RoleName:
        return RoleName(self.transfer, Role.OBSERVER)


@dataclass(frozen=True)
class StandBy:
    transfer: str
    producers: tuple[str, ...]

    @property
    def name(self) -> RoleName:
        return RoleName(self.transfer, Role.OBSERVER)


@dataclass(frozen=True)
class Cancel:
    name: RoleName


@dataclass(frozen=True)
class Expire:
    name: RoleName


@dataclass(frozen=True)
class Watch:
    name: RoleName


@dataclass(frozen=True)
class Release:
    name: RoleName


@dataclass(frozen=True)
class GetOverview:
    brief: bool = False


Opening = Produce | Consume | Observe
Steering = StandBy | Excuse | Cancel | Expire
Action = Opening | Steering | Watch | Release | GetOverview


class Until(IntEnum):
    """How far a role has come. The numbers are control.proto's."""

    ACCEPTED = 0
    DONE = 1
    ENDED = 2


@dataclass(frozen=True)
class Request:
    """All but the action matters only to a service, whose clients may ask twice."""

    action: Action
    id: str = ""
    until: Until = Until.ACCEPTED
    wait_s: float | None = None


@dataclass(frozen=True)
class RoleState:
    """What a role's handle would say: `result()` once done, and `certificate()` once ended."""

    name: RoleName
    reached: Until = Until.ACCEPTED
    value: Path | bytes | None = None  # a consumer's
    error: Error | None = None  # in place of the result
    certificate: Certificate | None = None
    end_error: Error | None = None  # in place of the certificate
    progress: Progress | None = None


@dataclass(frozen=True)
class Overview:
    node: Member
    pid: int
    roles: tuple[RoleState, ...] = ()
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Answer:
    """An Error as the body is a refusal: nothing was changed."""

    body: RoleState | Overview | Error
    id: str = ""
