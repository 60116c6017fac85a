"""`nbart serve`."""

import os
from pathlib import Path

import click

from nbart.cli.common import ONLY_FOR_PEOPLE, cluster_argument, print_json, say
from nbart.cli.roles import name_option, node_options
from nbart.errors import TransferFailed, UsageError


@click.command()
@cluster_argument
@name_option
@click.option("--detach", is_flag=True, help="Return once it is ready, and leave it running.")
@click.option("--reload", is_flag=True, help="Have the running service read CLUSTER again.")
@node_options
def serve(
    cluster_path: Path,
    name: str,
    detach: bool,
    reload: bool,
    bind: str | None,
    key: Path | None,
    state: Path | None,
    as_json: bool,
) -> None:
    """Keep a node running, for any number of commands and programs.

    While it is served, produce, consume and observe hand their roles to it. It prints one line
    when it is ready, and logs to standard error. SIGHUP makes it read CLUSTER again, and so does
    --reload, which fails if the file is refused. Stopped or killed, it goes on with every accepted
    role at its next start.

    \b
    Example:
      nbart serve cluster.toml --as p0
    """
    from nbart import Cluster
    from nbart.service import background, parent, reloads
    from nbart.service.folder import ServiceFolder
    from nbart.service.settings import Settings

    click.get_current_context().meta[ONLY_FOR_PEOPLE] = True

    def load() -> Settings:
        cluster = Cluster.load(cluster_path)
        options = cluster._node_options(name, key, state, bind)
        members, defaults = dict(cluster.members), dict(cluster.defaults)
        return Settings(name, options["key"], options["state"], bind, members, defaults)

    def ready(endpoint: str) -> None:
        if as_json:
            print_json({"node": name, "endpoint": endpoint})
        else:
            say(f"{name} is ready at {endpoint}")

    if reload:
        if detach:
            raise UsageError("--reload is for a service that is running. Leave out --detach.")
        reloads.ask(ServiceFolder(state or cluster_path.parent / "state", name))
        if as_json:
            print_json({"node": name})
        else:
            say(f"{name} has read its cluster file again")
    elif detach:
        ready(background.start(load))
    elif "NOTIFY_SOCKET" not in os.environ:
        parent.serve(load, ready)
    else:
        # The unit gives up on a usage error. So that is kept for the cluster file and the key,
        # since a busy port or a full disk may be over when systemd tries again.
        load()
        try:
            parent.serve(load, ready)
        except UsageError as error:
            raise TransferFailed(str(error)) from None
