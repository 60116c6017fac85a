"""`nbart verify`"""

from pathlib import Path

import click

from nbart.cli.audit import observer_option, print_terms
from nbart.cli.common import (
    PATH,
    Exit,
    cluster_argument,
    json_option,
    print_json,
    print_verdict,
    say,
)


@click.command()
@cluster_argument
@click.argument("certificate_path", metavar="CERTIFICATE", type=PATH)
@click.option(
    "--value", type=PATH, help="Check too that this file or folder is the certified value."
)
@observer_option
@json_option
def verify(
    cluster_path: Path,
    certificate_path: Path,
    value: Path | None,
    observers: tuple[str, ...],
    as_json: bool,
) -> Exit:
    """Check a certificate against the cluster file's keys, offline.

    It exits with 0 if the certificate is genuine and closes its transfer, 3 if it is genuine
    but an interim one, and 1 if it is not genuine, or --value is not its value.

    \b
    Example:
      nbart verify run/cluster.toml run/state/c0/t1/certificate.json --value result.bin
    """
    from nbart.audit.checks.certificates import checked
    from nbart.audit.trust import Trust
    from nbart.store.documents import to_document

    trust = Trust.of(cluster_path, observers)
    source = Path("/dev/stdin") if str(value) == "-" else value
    certificate, value_bytes = checked(trust, certificate_path, source)
    terms, weaknesses = certificate.terms, list(trust.weaknesses(certificate.terms))
    if as_json:
        more = {"terms": to_document(terms), "weaker_terms": weaknesses, "value_bytes": value_bytes}
        print_json(certificate.verdict() | more | {"digest": certificate.digest.hex()})
    else:
        print_verdict(certificate.verdict(), as_json=False)
        print_terms(terms, weaknesses)
        say(f"  the certificate is valid, and signed by {terms.observer}")
        if value_bytes is not None:
            say(f"  {value} is the certified value, of {value_bytes:,} bytes")
    return Exit.DONE if certificate.closed else Exit.NOT_FINISHED
