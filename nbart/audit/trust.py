"""Whose keys the auditor trusts. They come from its cluster file, never from what it checks."""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from nbart.audit.checkpoint import Checkpoint, load_ledger
from nbart.cluster import Cluster
from nbart.crypto.keys import PublicKey
from nbart.errors import UsageError
from nbart.model.credit import Statement
from nbart.model.keyring import Keyring, UnknownKey
from nbart.model.names import listed
from nbart.model.shape import Shape
from nbart.model.terms import Outline, Roster
from nbart.store import settings

AnyPath: TypeAlias = str | os.PathLike[str]


@dataclass(frozen=True)
class Cutoff:
    """How far an observer's former keys count: the ledger that `former_keys_until` names."""

    checkpoint: Checkpoint
    certificates: frozenset[bytes]


@dataclass(frozen=True)
class Trust:
    keyring: Keyring
    observers: tuple[str, ...]
    cutoffs: Mapping[str, Cutoff]
    defaults: Mapping[str, Any]
    owners: Mapping[str, str]

    @classmethod
    def of(cls, cluster: Cluster | AnyPath, others: Iterable[str]) -> "Trust":
        if not isinstance(cluster, Cluster):
            cluster = Cluster.load(cluster)
        own = [cluster.defaults["observer"]] if "observer" in cluster.defaults else []
        observers = (*own, *([others] if isinstance(others, str) else others))
        cutoffs = {}
        with settings.place(cluster.path):
            if not observers:
                raise UsageError(
                    "it does not say whose verdicts to trust. "
                    'Add observer = "NAME" under [terms], or pass --observer NAME.'
                )
            for name in observers:
                if name not in cluster._keyring:
                    raise settings.unknown("node", name, list(cluster._keyring))
                if (former := cluster._former.get(name)) and former.until is not None:
                    with settings.place(f"{name}'s former_keys_until"):
                        saved = load_ledger(cluster.path.parent / former.until)
                    counted = frozenset(each.digest for each in saved.transfers)
                    carried = {each.digest for each in saved.checkpoint.unregistered}
                    cutoffs[name] = Cutoff(saved.checkpoint, counted | carried)
        names = tuple(dict.fromkeys(observers))
        return cls(cluster._keyring, names, cutoffs, cluster.defaults, dict(cluster._owners))

    def observer_keys(self) -> tuple[str, ...]:
        return tuple(key for name in self.observers for key in self.keyring.keys(name))

    def has_signed(self, statement: Statement) -> bool:
        """Whether a trusted observer has. A former key counts only up to its cutoff."""
        name = statement.observer
        cutoff = self.cutoffs.get(name)
        is_known = cutoff and statement.earned.certificate in cutoff.certificates
        keys = self.keyring.keys(name) if is_known else [self.keyring.current(name)]
        return name in self.observers and any(
            statement.is_signed_by(PublicKey.parse(key).verify_key) for key in keys if key
        )

    def roster(self, transfer: str, terms: Outline) -> Roster:
        """The terms with the auditor's keys in them. Raises UnknownKey, or CheckFailed."""
        roster = self.keyring.roster(transfer, terms)
        # Or else any member could name itself the observer, and certify itself.
        if terms.observer not in self.observers:
            raise UnknownKey(
                f"its observer is {terms.observer}, and the auditor trusts only "
                f"{listed(self.observers)} (--observer names others)"
            )
        return roster

    def is_former(self, roster: Roster) -> bool:
        """Whether the observer has since given up the key that it has in these terms."""
        observer = roster.terms.observer
        return observer.key != self.keyring.current(observer.name)

    def check_cutoff(self, roster: Roster, digest: bytes, registered: Iterable[bytes] = ()) -> None:
        """A thief could sign with a former key for ever, so its certificates must be known ones."""
        observer = roster.observer.node
        cutoff = self.cutoffs.get(observer)
        if not self.is_former(roster) or digest in registered:
            return
        if cutoff is None:
            raise UnknownKey(
                f"a former key of {observer} signed it, and that counts only up to a checkpoint. "
                f"Give {observer} a former_keys_until: a ledger from before its key changed"
            )
        if digest not in cutoff.certificates:
            raise UnknownKey(
                f"a former key of {observer} signed it, and it is not in the ledger that "
                "former_keys_until names"
            )

    def weaknesses(self, terms: Outline) -> Iterator[str]:
        """Each way in which these terms tolerate less than the cluster file's."""
        for key in ("faulty_producers", "faulty_consumers"):
            if getattr(terms, key) < self.defaults.get(key, 0):
                yield f"{key} is {getattr(terms, key)}, and the cluster's is {self.defaults[key]}"
        sizes = len(terms.producers), len(terms.consumers)
        shape = Shape(*sizes, terms.faulty_producers, terms.faulty_consumers, terms.blocks)
        for role, x, y in (("producers", 1, 0), ("consumers", 0, 1)):
            size = self.defaults.get(f"coalition_{role}", 0)
            try:
                shape.check_coalition(size * x, size * y)
            except UsageError:
                yield f"it has too few {role} for the cluster's coalition_{role} of {size}"
