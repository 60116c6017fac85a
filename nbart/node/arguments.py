"""Checking what a caller gives a node, with errors that say what to give instead."""

import math
import os
from collections.abc import Iterable
from pathlib import Path

from nbart.crypto.keys import SecretKey
from nbart.errors import UsageError
from nbart.model.endpoint import Endpoint
from nbart.model.names import Party, Role, listed
from nbart.model.terms import Roster, Terms
from nbart.store.keyfiles import load_key

PathLike = str | os.PathLike[str]


def terms(given: object) -> Terms:
    if not isinstance(given, Terms):
        raise UsageError(f"give nbart.Terms, as `cluster.terms(name)` does, not {given!r:.80}.")
    return given


def secret_key(key: PathLike | SecretKey | None) -> SecretKey:
    if isinstance(key, SecretKey):  # read already, perhaps from a pipe
        return key
    return SecretKey.generate() if key is None else load_key(Path(key))


def advertised(bound: Endpoint | None, advertise: str | None) -> str | None:
    if bound is None or advertise is None:
        if bound and bound.wildcard:
            raise UsageError(f"nobody can dial {bound}. Pass `advertise`, this machine's address.")
        return str(bound) if bound else None
    if advertise.count(":") == 1 or "://" in advertise or "]:" in advertise:
        return advertise
    return str(Endpoint(advertise.strip("[]"), bound.port))


def named(roster: Roster, role: Role, names: Iterable[str]) -> frozenset[Party]:
    if isinstance(names, str):
        raise UsageError(f"give a list of names, such as [{names!r:.80}].")
    for party in (parties := [Party(role, name) for name in names]):
        if party not in roster.parties:
            raise UsageError(f"{party.node!r:.80} is not a {role} in {roster.transfer}.")
    return frozenset(parties)


def standbys(roster: Roster, producers: Iterable[str]) -> frozenset[str]:
    standby = frozenset(party.node for party in named(roster, Role.PRODUCER, producers))
    most = roster.shape.faulty_producers
    if len(standby) > most:
        raise UsageError(
            f"{listed(sorted(standby))} cannot all stand by in {roster.transfer}: "
            f"the limit is faulty_producers = {most}."
        )
    return standby


def positive(name: str, number: float, or_zero: bool = False) -> float:
    if (
        not isinstance(number, int | float)
        or math.isnan(number)
        or number < 0
        or not (number or or_zero)
    ):
        least = "0 or more" if or_zero else "above 0"
        raise UsageError(f"{name} must be a number, {least}. It is {number!r}.")
    return number
