"""`nbart produce`."""

from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from nbart.cli.common import Exit, Seconds, note
from nbart.cli.roles import Scene, member_options, play
from nbart.errors import UsageError

if TYPE_CHECKING:
    from nbart import Handle
    from nbart.cli.inputs import Input
    from nbart.service.values import Spooled
    from nbart.store.values.streams import Spool


@click.command()
@member_options
@click.argument("words", metavar="FILE", nargs=-1)
@click.option(
    "--run",
    is_flag=True,
    help="In place of FILE, run the command after --, and produce its output if it exits 0.",
)
@click.option(
    "--keep", type=Seconds(), help="Serve late consumers for this long after the close. May be inf."
)
def produce(
    words: tuple[str, ...], run: bool, keep: float | None, name: str, **options: Any
) -> Exit:
    """Serve FILE as one producer of a transfer.

    FILE may be a folder, or - for standard input. It runs until the transfer closes, and exits 0
    if this producer is certified. Run again, it resumes.

    With --keep, it is the node's service that goes on after the close. If the node is not served,
    this command prints its verdict, and stays for that time itself.

    \b
    Examples:
      nbart produce cluster.toml result.bin --as p0 --transfer job7
      nbart produce cluster.toml --as p0 --transfer job8 --run -- sort words.txt
    """
    from nbart.cli import inputs

    if run and not words:
        raise UsageError("--run needs a command, as in `--run -- sort words.txt`.")
    if not run and len(words) != 1:
        raise UsageError("give one file or folder, - for standard input, or `--run -- COMMAND`.")
    source = inputs.of_command(words) if run else inputs.of_argument(words[0])

    def start(scene: Scene) -> "Handle[Any]":
        value = source if isinstance(source, Path) else _captured(source, scene)
        return scene.node.produce(scene.terms, value, timeout=scene.timeout, keep=keep)

    return play(
        start,
        lambda certificate: name in certificate.certified_producers,
        name,
        on_closed=_say_what_is_kept if keep else None,
        **options,
    )


def _say_what_is_kept(scene: Scene) -> None:
    from nbart.store.kept import KeptFolder

    name, kept = scene.node.name, KeptFolder(scene.folder.path).note(scene.terms.name)
    if kept is None:
        note(
            f"{name}: warning: nothing is kept. The time for --keep, which counts from the close, "
            "has passed, or the close did not certify this producer's value."
        )
    else:
        stays = "" if scene.served else f" {name} is not served, so this command stays until then."
        note(f"{name}: {kept}.{stays}")


def _captured(source: "Input", scene: Scene) -> "Spool | Spooled":
    from nbart.model.terms import Roster
    from nbart.service.values import Spooled
    from nbart.store import files
    from nbart.store.values.streams import Spool

    name, terms = scene.node.name, scene.terms
    # A command may run for hours, so what the node would refuse afterwards is refused now.
    if name not in (member.name for member in terms.producers):
        raise UsageError(f"{name} is not a producer in the terms of {terms.name}.")
    Roster(terms).check_reachable()
    files.check_spelling(scene.folder.path / terms.name)
    spool = Spooled(scene.folder.path) if scene.served else Spool(scene.folder.path)
    with closing(source.read(lambda: scene.tick(f"reading {source.name}", spool.size))) as pieces:
        spool.extend(pieces)
    if not spool.size:
        scene.display.note(f"{name}: warning: {source.if_empty}")
    return spool
