"""`nbart observe`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from nbart.cli.common import Bytes, Exit, Seconds, note
from nbart.cli.roles import play, role_options
from nbart.errors import CheckFailed, UsageError

if TYPE_CHECKING:
    from nbart import Certificate, Cluster, Terms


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
@click.option("--abandon", is_flag=True, help="End the transfer now, for good. It pays nobody.")
def observe(
    grace: float, min_rate: float, standby: tuple[str, ...], abandon: bool, **options: Any
) -> Exit:
    """Gather a transfer's reports, certify, and close it.

    It exits 0 if the transfer closes with someone certified. At --timeout it closes if anyone is
    certified, and otherwise leaves the transfer open. Run again, it resumes.

    With --abandon it exits 0 if the transfer has ended with nobody certified. Rewards that are
    earned already stay: then it closes the transfer, says so, and exits 1.

    \b
    Examples:
      nbart observe cluster.toml --transfer job7 --grace 10
      nbart observe cluster.toml --transfer job8 --abandon
    """
    # What is left out has the node's default, or matches whatever a served role was given.
    source = click.get_current_context().get_parameter_source
    pace: dict[str, Any] = {"grace": grace, "min_rate": min_rate}
    given = {key: pace[key] for key in pace if source(key) is not ParameterSource.DEFAULT}
    return play(
        lambda scene: scene.node.observe(
            scene.terms, timeout=scene.timeout, standby=standby, abandon=abandon, **given
        ),
        _pays_nobody if abandon else lambda certificate: bool(certificate.certified_consumers),
        None,
        terms_of=_logged_terms if abandon else None,
        **options,
    )


def _pays_nobody(certificate: "Certificate") -> bool:
    if certificate.certified_producers:
        note(
            f"nbart: {certificate.transfer} is closed, and not abandoned: "
            "the certified members had earned their reward already, and they keep it."
        )
    return not certificate.certified_producers


def _logged_terms(cluster: "Cluster", transfer: str, state: Path) -> "Terms":
    """A transfer may have begun under other terms than the cluster file has, as a grid's do."""
    from nbart.model.names import Role, transfer_name
    from nbart.store.folder import StateFolder
    from nbart.store.log import terms_in

    for node in cluster.members:
        log = StateFolder(state, node).log(transfer_name(transfer), Role.OBSERVER)
        if outline := terms_in(log):
            try:
                return cluster._roster(transfer, outline).terms
            except CheckFailed as error:
                raise UsageError(f"cannot abandon {transfer}: {error}.") from None
    terms = cluster.terms(transfer)
    note(f"nbart: warning: no observer has a log of {transfer} in {state}. Is that its name?")
    return terms
