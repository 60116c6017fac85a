"""What `produce`, `consume` and `observe` share: options, waiting, and the exit code."""

import math
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext, redirect_stdout, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from nbart.cli.common import (
    ONLY_FOR_PEOPLE,
    PATH,
    Command,
    Exit,
    Seconds,
    cluster_argument,
    json_option,
    note,
    print_json,
    print_verdict,
    say,
)
from nbart.errors import AlreadyDelivered, Error, NotFinished, UsageError

if TYPE_CHECKING:
    from nbart import Certificate, Cluster, Handle, Node, Terms
    from nbart.cli.display import Display
    from nbart.service.client import Connection
    from nbart.store.folder import StateFolder

state_option = click.option(
    "--state", type=PATH, help="The folder of the nodes' state.  [default: state/ beside CLUSTER]"
)
name_option = click.option(
    "--as", "name", required=True, metavar="NODE", help="Which node this is."
)
_NODE_OPTIONS = (
    click.option("--bind", metavar="ENDPOINT", help="Listen here, not at the node's endpoint."),
    click.option(
        "--key",
        type=PATH,
        help="The secret key file.  [default: keys/NODE.key_secret beside CLUSTER]",
    ),
    state_option,
    json_option,
)
_ROLE_OPTIONS = (
    cluster_argument,
    click.option("--transfer", required=True, metavar="NAME", help="The transfer's unique name."),
    click.option("--timeout", type=Seconds(), help="Stop after this long. Run again to resume."),
    click.option("--detach", is_flag=True, help="Return once the node's service has the role."),
    *_NODE_OPTIONS,
)
_MEMBER_OPTIONS = (
    name_option,
    click.option(
        "--patience",
        type=Seconds(),
        default=600,
        show_default=True,
        help="Stop after this long with no progress and no word from the observer.",
    ),
)
_REFRESH_S = 0.2


def node_options(command: Command) -> Command:
    return _with(_NODE_OPTIONS, command)


def role_options(command: Command) -> Command:
    return _with(_ROLE_OPTIONS, command)


def member_options(command: Command) -> Command:
    return _with((*_ROLE_OPTIONS, *_MEMBER_OPTIONS), command)


def _with(options: Sequence[Callable[[Command], Command]], command: Command) -> Command:
    for option in reversed(options):
        command = option(command)
    return command


@dataclass(frozen=True)
class Scene:
    """What a command has at hand while its role runs."""

    node: "Node | Connection"
    terms: "Terms"
    folder: "StateFolder"
    display: "Display"
    deadline: float
    served: bool

    @property
    def timeout(self) -> float | None:
        """What is left of --timeout."""
        return None if self.deadline == math.inf else max(0, self.deadline - time.monotonic())

    def tick(self, doing: str, done_bytes: int, total_bytes: int = 0) -> None:
        """Give the command's own reading and writing the progress and the timeout of a role."""
        from nbart.model.progress import Progress

        self.display.show(self.node.name, Progress(doing, done_bytes, total_bytes))
        if time.monotonic() > self.deadline:
            raise NotFinished(f"{self.terms.name} timed out while {doing}.")


def announce(scene: Scene, handle: "Handle[Any]") -> None:
    try:
        if isinstance(output := handle.result(0), Path):
            scene.display.note(f"{scene.node.name}: consumed, and the value is in {output}")
    except AlreadyDelivered as error:
        scene.display.note(f"nbart: {error}")


def play(
    start: "Callable[[Scene], Handle[Any]]",
    rewarded: "Callable[[Certificate], bool]",
    name: str | None,
    cluster_path: Path,
    transfer: str,
    as_json: bool,
    timeout: float | None,
    detach: bool,
    on_done: "Callable[[Scene, Handle[Any]], None]" = announce,
    on_closed: Callable[[Scene], None] | None = None,
    stdout_taken: bool = False,
    terms_of: "Callable[[Cluster, str, Path], Terms] | None" = None,
    **options: Any,
) -> Exit:
    """Run one role to the close. A `name` of None is the observer.

    `on_done` is called the moment that the handle has its result, and may raise. `on_closed` is
    called once the verdict is printed. `terms_of` finds the terms from the transfer's name and the
    state folder, in place of the cluster file's.
    """
    from nbart import Cluster
    from nbart.cli.display import Display
    from nbart.model.certificate import no_verdict
    from nbart.service import address
    from nbart.store.folder import StateFolder

    click.get_current_context().meta[ONLY_FOR_PEOPLE] = not as_json
    cluster = Cluster.load(cluster_path)
    state = options["state"] or cluster.path.parent / "state"
    terms = terms_of(cluster, transfer, state) if terms_of else cluster.terms(transfer)
    name = terms.observer.name if name is None else name
    served = name in cluster.members and bool(address.find(address.service_folder(state, name)))
    connection = _connect(cluster, name, **options) if served or detach else None
    node, folder = connection or cluster.node(name, **options), StateFolder(state, name)
    deadline = time.monotonic() + (math.inf if timeout is None else timeout)
    error = None
    try:
        with node:
            with Display() as display:
                if connection:
                    connection._show_opening = partial(display.show, name)
                scene = Scene(node, terms, folder, display, deadline, served)
                certificate, error = _follow(scene, start, None if detach else on_done)
            if connection and detach and not error:
                connection.detach()
                return _say_accepted(name, transfer, as_json)
            with redirect_stdout(sys.stderr) if stdout_taken else nullcontext():
                if certificate:
                    print_verdict(certificate.verdict(), as_json)
                elif as_json:
                    print_json(no_verdict(transfer) | {"error": str(error)})
            if certificate and on_closed:
                on_closed(scene)
    except KeyboardInterrupt:
        if connection and connection._unheard:
            note(f"{name}: its service does not answer, and may go on with {transfer}.")
        raise
    finally:
        if not detach and (draft := folder.draft(transfer)) and str(draft) not in str(error):
            note(f"{name}: what has arrived is in {draft}. Delete that if you give up.")
    if error:
        return Exit.of(error)
    return Exit.DONE if certificate and rewarded(certificate) else Exit.FAILED


def _connect(
    cluster: "Cluster", name: str, key: Path | None, bind: str | None, **options: Any
) -> "Connection":
    """The service has its own key and address, but wrong ones are still an error."""
    if key or bind:
        cluster._node_options(name, key, options["state"], bind)
    return cluster.connect(name, **options)


def _say_accepted(name: str, transfer: str, as_json: bool) -> Exit:
    from nbart.model.certificate import no_verdict

    if as_json:
        print_json(no_verdict(transfer) | {"accepted": True})
    else:
        say(f"transfer {transfer}: accepted by the service of {name}")
    return Exit.DONE


def _follow(
    scene: Scene,
    start: "Callable[[Scene], Handle[Any]]",
    on_done: "Callable[[Scene, Handle[Any]], None] | None",
) -> "tuple[Certificate | None, Error | None]":
    """Show progress until the close, and tell of each failure the moment that it comes.

    Without `on_done`, only start.
    """

    def wait_until(ready: Callable[[], bool], wait: Callable[[float], Any]) -> None:
        while not ready():
            with suppress(Error):
                wait(_REFRESH_S)
            scene.display.show(scene.node.name, handle.progress())

    def told(error: Error) -> Error:
        scene.display.note(f"nbart: {error}")
        return error

    try:
        handle = start(scene)
    except UsageError:
        raise
    except Error as error:
        return None, told(error)
    if on_done is None:
        return None, None
    failure: Error | None = None
    try:
        wait_until(handle.done, handle.result)
        on_done(scene, handle)
    except Error as error:
        failure = told(error)
    try:
        wait_until(handle.ended, handle.certificate)
        return handle.certificate(0), failure
    except Error as error:
        return None, failure or told(error)
