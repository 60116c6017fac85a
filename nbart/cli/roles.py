"""What `produce`, `consume` and `observe` share: options, waiting, and the exit code."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from nbart.cli.common import (
    PATH,
    Command,
    Exit,
    Seconds,
    cluster_argument,
    json_option,
    print_json,
    print_verdict,
)
from nbart.errors import AlreadyDelivered, Error

if TYPE_CHECKING:
    from nbart import Certificate, Handle, Node, Terms

state_option = click.option(
    "--state", type=PATH, help="The folder of the nodes' state.  [default: state/ beside CLUSTER]"
)
_ROLE_OPTIONS = (
    cluster_argument,
    click.option("--transfer", required=True, metavar="NAME", help="The transfer's unique name."),
    click.option("--timeout", type=Seconds(), help="Stop after this long. Run again to resume."),
    click.option("--bind", metavar="ENDPOINT", help="Listen here, not at the node's endpoint."),
    click.option(
        "--key",
        type=PATH,
        help="The secret key file.  [default: keys/NODE.key_secret beside CLUSTER]",
    ),
    state_option,
    json_option,
)
_MEMBER_OPTIONS = (
    click.option("--as", "name", required=True, metavar="NODE", help="Which node this is."),
    click.option(
        "--patience",
        type=Seconds(),
        default=600,
        show_default=True,
        help="Stop after this long with no progress and no word from the observer.",
    ),
)
_REFRESH_S = 0.2


def role_options(command: Command) -> Command:
    for option in reversed(_ROLE_OPTIONS):
        command = option(command)
    return command


def member_options(command: Command) -> Command:
    for option in reversed(_MEMBER_OPTIONS):
        command = option(command)
    return role_options(command)


def play(
    start: "Callable[[Node, Terms], Handle[Any]]",
    rewarded: "Callable[[Certificate], bool]",
    name: str | None,
    cluster_path: Path,
    transfer: str,
    as_json: bool,
    **node_options: Any,
) -> Exit:
    """Run one role to the close. A `name` of None is the observer."""
    from nbart import Cluster
    from nbart.model.certificate import no_verdict

    cluster = Cluster.load(cluster_path)
    terms = cluster.terms(transfer)
    with cluster.node(terms.observer.name if name is None else name, **node_options) as node:
        certificate, error = _follow(node.name, start(node, terms))
        if certificate:
            print_verdict(certificate.verdict(), as_json)
        elif as_json:
            print_json(no_verdict(transfer) | {"error": str(error)})
    if error:
        return Exit.of(error)
    return Exit.DONE if certificate and rewarded(certificate) else Exit.FAILED


def _follow(name: str, handle: "Handle[Any]") -> "tuple[Certificate | None, Error | None]":
    """Show progress until the close, and tell of the result the moment that it comes."""
    from nbart.cli.display import Display

    def wait_until(ready: Callable[[], bool], wait: Callable[[float], Any]) -> Any:
        while not ready():
            with suppress(Error):
                wait(_REFRESH_S)
            display.show(name, handle.progress())
        return wait(0)

    failure: Error | None = None
    with Display() as display:
        try:
            if isinstance(output := wait_until(handle.done, handle.result), Path):
                display.note(f"{name}: consumed, and the value is in {output}")
        except Error as error:
            display.note(f"nbart: {error}")
            failure = None if isinstance(error, AlreadyDelivered) else error
        try:
            return wait_until(handle.ended, handle.certificate), failure
        except Error as error:
            if failure is None:
                display.note(f"nbart: {error}")
            return None, failure or error
