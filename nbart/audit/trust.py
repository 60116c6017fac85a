"""Whose keys the auditor trusts. They come from its cluster file, never from what it checks."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from nbart.cluster import Cluster
from nbart.errors import CheckFailed, UsageError
from nbart.model.certificate import Certificate, check_certificate
from nbart.model.names import listed
from nbart.model.terms import Member, Outline, Roster
from nbart.store import settings
from nbart.store.certificates import load_certificate

AnyPath: TypeAlias = str | os.PathLike[str]


@dataclass(frozen=True)
class Trust:
    members: Mapping[str, Member]
    observers: tuple[str, ...]

    @classmethod
    def of(cls, cluster: Cluster | AnyPath, others: Iterable[str]) -> "Trust":
        if not isinstance(cluster, Cluster):
            cluster = Cluster.load(cluster)
        own = [cluster.defaults["observer"]] if "observer" in cluster.defaults else []
        observers = (*own, *([others] if isinstance(others, str) else others))
        with settings.place(cluster.path):
            if not observers:
                raise UsageError(
                    "it does not say whose verdicts to trust. "
                    'Add observer = "NAME" under [terms], or pass --observer NAME.'
                )
            for name in observers:
                if name not in cluster.members:
                    raise settings.unknown("node", name, cluster.members)
        return cls(dict(cluster.members), tuple(dict.fromkeys(observers)))

    def roster(self, transfer: str, terms: Outline) -> Roster:
        """The terms with the auditor's keys in them. Raises CheckFailed."""
        roster = terms.fill(transfer, self.members)
        # Or else any member could name itself the observer, and certify itself.
        if terms.observer not in self.observers:
            raise CheckFailed(
                f"its observer is {terms.observer}, and the auditor trusts only "
                f"{listed(self.observers)} (--observer names others)"
            )
        return roster

    def check(self, certificate: Certificate) -> None:
        check_certificate(certificate, self.roster(certificate.transfer, certificate.terms))


def verify(
    cluster: Cluster | AnyPath,
    certificate: Certificate | AnyPath,
    *,
    observers: Iterable[str] = (),
) -> Certificate:
    """Return the certificate if a trusted observer signed it, or raise CheckFailed.

    `observers` are trusted as well as the one in the cluster's [terms]. This shows that the
    observer said it; only `audit` shows that the evidence bears it out.
    """
    trust, name = Trust.of(cluster, observers), "the certificate"
    if not isinstance(certificate, Certificate):
        name, certificate = os.fspath(certificate), load_certificate(Path(certificate))
    try:
        trust.check(certificate)
    except CheckFailed as error:
        raise CheckFailed(f"{name} is not valid: {error}.") from None
    return certificate
