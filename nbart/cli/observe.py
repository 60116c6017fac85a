"""`nbart observe`."""

from typing import Any

import click
from click.core import ParameterSource

from nbart.cli.common import Bytes, Exit, Seconds
from nbart.cli.roles import play, role_options


@click.command()
@role_options
@click.option(
    "--grace",
    type=Seconds(),
    default=30,
    show_default=True,
    help="Close once someone is certified and this long brings no new evidence. May be inf.",
)
@click.option(
    "--min-rate",
    type=Bytes(),
    default="1MiB/s",
    show_default=True,
    metavar="RATE",
    help="Wait for a busy consumer as long as its blocks take at this many bytes a second.",
)
@click.option(
    "--standby",
    multiple=True,
    metavar="NODE",
    help="Do not wait for this producer, which was not asked to compute. May be repeated.",
)
def observe(grace: float, min_rate: float, standby: tuple[str, ...], **options: Any) -> Exit:
    """Gather a transfer's reports, certify, and close it.

    It exits 0 if the transfer closes with someone certified. At --timeout it closes if anyone is
    certified, and otherwise leaves the transfer open. Run again, it resumes.

    \b
    Example:
      nbart observe cluster.toml --transfer job7 --grace 10
    """
    # What is left out has the node's default, or matches whatever a served role was given.
    source = click.get_current_context().get_parameter_source
    pace: dict[str, Any] = {"grace": grace, "min_rate": min_rate}
    given = {key: pace[key] for key in pace if source(key) is not ParameterSource.DEFAULT}
    return play(
        lambda scene: scene.node.observe(
            scene.terms, timeout=scene.timeout, standby=standby, **given
        ),
        lambda certificate: bool(certificate.certified_consumers),
        None,
        **options,
    )
