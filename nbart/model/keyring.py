"""Every key that a cluster's nodes have had, and finding those under which a transfer ran."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, islice, product

from nbart.crypto.hashes import tagged_hash
from nbart.errors import CheckFailed
from nbart.model.names import listed
from nbart.model.terms import Member, Outline, Roster

MAX_TRIES = 50_000  # enough for every choice among 14 members with two keys each

_Choice = dict[str, str]  # a key for each member that has had several


class UnknownKey(CheckFailed):
    """It cannot be checked with the keys at hand, which is not to say that it is false."""


class Keyring:
    def __init__(self, members: Mapping[str, Member], former: Mapping[str, Sequence[str]]) -> None:
        self._members, self._former = dict(members), dict(former)
        self._recent: _Choice = {}

    def __contains__(self, node: object) -> bool:
        return node in self._members or node in self._former

    def __iter__(self) -> Iterator[str]:
        return iter(self._members | self._former)

    def current(self, node: str) -> str | None:
        """None for a node that has left."""
        return self._members[node].key if node in self._members else None

    def keys(self, node: str) -> list[str]:
        """The current one first."""
        return [key for key in (self.current(node), *self._former.get(node, ())) if key]

    def roster(self, transfer: str, terms: Outline) -> Roster:
        """The terms, with the keys that they were made with. Raises UnknownKey, or CheckFailed."""
        named = dict.fromkeys((*terms.producers, *terms.consumers, terms.observer))
        if unknown := [name for name in named if name not in self]:
            raise UnknownKey(
                f"its terms name {listed(map(repr, unknown))}, not in the cluster file. "
                "List a node that has left by its former_keys"
            )
        keys = {name: self.keys(name) for name in named}
        first = {name: own[0] for name, own in keys.items()}
        several = {name: own for name, own in keys.items() if len(own) > 1}
        # Terms state only one digest over all their keys, so the right ones must be searched for.
        for choice in islice(self._choices(several), MAX_TRIES):
            chosen = first | choice
            if _digest(transfer, terms, chosen) == terms.digest:
                self._recent |= choice
                return terms.fill(transfer, {n: self._member(n, key) for n, key in chosen.items()})
        raise UnknownKey(
            "its terms were changed, or made with other keys than the cluster file's. "
            "If a node has a new key, list the old one in its former_keys"
        )

    def _member(self, name: str, key: str) -> Member:
        return self._members[name] if key == self.current(name) else Member(name, None, key)

    def _choices(self, several: dict[str, list[str]]) -> Iterator[_Choice]:
        """The likeliest first: near the last that fitted, the current keys, or all the old ones."""
        likely = [{name: self._recent.get(name, own[0]) for name, own in several.items()}]
        for age in range(max(map(len, several.values()), default=0)):
            choice = {name: own[min(age, len(own) - 1)] for name, own in several.items()}
            likely += [choice] if choice not in likely else []
        for differences in range(len(several) + 1):
            for names in combinations(several, differences):
                for choice in likely:
                    others = ([key for key in several[n] if key != choice[n]] for n in names)
                    for swapped in product(*others):
                        yield choice | dict(zip(names, swapped, strict=True))


def _digest(transfer: str, terms: Outline, keys: Mapping[str, str]) -> bytes:
    """As `Roster.digest`, without the cost of checking terms that will not fit."""
    return tagged_hash(
        "terms",
        transfer,
        [(name, keys[name]) for name in terms.producers],
        [(name, keys[name]) for name in terms.consumers],
        (terms.observer, keys[terms.observer]),
        *(terms.faulty_producers, terms.faulty_consumers, terms.blocks),
    )
