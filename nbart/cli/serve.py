"""`nbart serve`."""

from pathlib import Path

import click

from nbart.cli.common import ONLY_FOR_PEOPLE, cluster_argument, print_json, say
from nbart.cli.roles import name_option, node_options


@click.command()
@cluster_argument
@name_option
@click.option("--detach", is_flag=True, help="Return once it is ready, and leave it running.")
@node_options
def serve(
    cluster_path: Path,
    name: str,
    detach: bool,
    bind: str | None,
    key: Path | None,
    state: Path | None,
    as_json: bool,
) -> None:
    """Keep a node running, for any number of commands and programs.

    While it is served, produce, consume and observe hand their roles to it. It prints one line
    when it is ready, and logs to standard error. SIGHUP makes it read CLUSTER again. Stopped or
    killed, it goes on with every accepted role at its next start.

    \b
    Example:
      nbart serve cluster.toml --as p0
    """
    from nbart import Cluster
    from nbart.service import background, parent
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

    if detach:
        ready(background.start(load))
    else:
        parent.serve(load, ready)
