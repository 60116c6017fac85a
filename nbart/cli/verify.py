"""`nbart verify`"""

from pathlib import Path

import click

from nbart.cli.audit import observer_option
from nbart.cli.common import PATH, Exit, cluster_argument, json_option, print_verdict, say


@click.command()
@cluster_argument
@click.argument("certificate_path", metavar="CERTIFICATE", type=PATH)
@observer_option
@json_option
def verify(
    cluster_path: Path, certificate_path: Path, observers: tuple[str, ...], as_json: bool
) -> Exit:
    """Check a certificate against the cluster file's keys, offline.

    It exits with 0 if the certificate is genuine and closes its transfer, 3 if it is genuine
    but an interim one, and 1 if it is not genuine.

    \b
    Example:
      nbart verify run/cluster.toml run/state/c0/t1/certificate.json
    """
    from nbart import audit as library

    certificate = library.verify(cluster_path, certificate_path, observers=observers)
    print_verdict(certificate.verdict(), as_json)
    if not as_json:
        say(f"  the certificate is valid, and signed by {certificate.terms.observer}")
    return Exit.DONE if certificate.closed else Exit.NOT_FINISHED
