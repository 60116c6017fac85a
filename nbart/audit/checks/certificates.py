"""Checking a certificate that stands alone, and whether some bytes are the value it certifies."""

import os
from collections.abc import Iterable
from pathlib import Path

from nbart.audit.checks.value_manifest import manifest_of
from nbart.audit.trust import AnyPath, Trust
from nbart.cluster import Cluster
from nbart.errors import CheckFailed
from nbart.model.certificate import Certificate, Outcome, check_certificate
from nbart.model.keyring import UnknownKey
from nbart.model.terms import Roster
from nbart.store.certificates import load_certificate


def verify(
    cluster: Cluster | AnyPath,
    certificate: Certificate | AnyPath,
    *,
    observers: Iterable[str] = (),
    value: object = None,
) -> Certificate:
    """Return the certificate if a trusted observer signed it, or raise CheckFailed.

    `observers` are trusted as well as the one in the cluster's [terms]. This shows that the
    observer said it; only `audit` shows that the evidence bears it out. With `value`, which is the
    path of a file or a folder, bytes, or a binary file, that must be the certified value too.
    """
    return checked(Trust.of(cluster, observers), certificate, value)[0]


def checked(
    trust: Trust, certificate: Certificate | AnyPath, value: object
) -> tuple[Certificate, int | None]:
    """The certificate, and the value's length if one is given."""
    name = "the certificate"
    if not isinstance(certificate, Certificate):
        name, certificate = os.fspath(certificate), load_certificate(Path(certificate))
    try:
        roster = trust.roster(certificate.transfer, certificate.terms)
        check_certificate(certificate, roster)
        trust.check_cutoff(roster, certificate.digest)
    except UnknownKey as error:
        raise CheckFailed(f"{name} cannot be checked: {error}.") from None
    except CheckFailed as error:
        raise CheckFailed(f"{name} is not valid: {error}.") from None
    return certificate, None if value is None else _check_value(certificate, roster, value)


def _check_value(certificate: Certificate, roster: Roster, value: object) -> int:
    """A certificate names its value by the manifest's digest, so do what a producer does."""
    if certificate.outcome is Outcome.FAILED or not certificate.manifest_digest:
        raise CheckFailed(f"{certificate.transfer} failed, so no value is certified.")
    manifest = manifest_of(value, roster)
    if manifest.digest != certificate.manifest_digest:
        what = value if isinstance(value, str | os.PathLike) else "this"
        raise CheckFailed(
            f"{what} is not the value that {certificate.transfer} certifies. "
            "The certificate itself is valid."
        )
    return manifest.value_bytes
