"""`nbart consume`."""

from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from nbart.cli.common import Exit
from nbart.cli.roles import Scene, announce, member_options, play
from nbart.errors import AlreadyDelivered, NotFinished, TransferFailed, UsageError

if TYPE_CHECKING:
    from nbart import Handle
    from nbart.cli.outputs import StreamOutput

_FOR_STREAM = "undelivered.value"  # in the transfer's folder, until a stream has taken all of it


@click.command()
@click.option(
    "--output",
    required=True,
    type=click.Path(path_type=Path, readable=False, allow_dash=True),
    help="Where the value appears, once whole. - is standard output.",
)
@click.option("--unpack", is_flag=True, help="The value is a folder: make it at --output.")
@member_options
def consume(output: Path, unpack: bool, name: str, **options: Any) -> Exit:
    """Receive a transfer's value as one of its consumers.

    It runs until the transfer closes, and exits 0 if this consumer is certified. Run again, it
    resumes.

    \b
    Examples:
      nbart consume cluster.toml --as c0 --transfer job7 --output result.bin
      nbart consume cluster.toml --as c0 --transfer job8 --output results --unpack
    """
    from nbart.cli import outputs
    from nbart.store import files

    is_stream = outputs.is_stream(output)
    if is_stream and unpack:
        raise UsageError(f"--unpack needs a folder to make, and {output} is a stream.")
    if is_stream and options["detach"]:
        raise UsageError(f"--detach needs a file to deliver to, and {output} is a stream.")
    stream = outputs.StreamOutput(output) if is_stream else None

    def start(scene: Scene) -> "Handle[Any]":
        path = output
        if stream:
            path = scene.folder.path / scene.terms.name / _FOR_STREAM
            with files.failing_as("write in", scene.folder.path):
                files.make_folder(path.parent)
        return scene.node.consume(scene.terms, path, unpack=unpack, timeout=scene.timeout)

    return play(
        start,
        lambda certificate: name in certificate.certified_consumers,
        name,
        on_done=partial(_pour, stream) if stream else announce,
        stdout_taken=stream is not None and stream.is_same_as(1),
        **options,
    )


def _pour(stream: "StreamOutput", scene: Scene, handle: "Handle[Path]") -> None:
    """The node has delivered to a file, so a slow reader keeps no producer from its reward."""
    from nbart.store import files
    from nbart.store.values import matching

    path = None
    with suppress(AlreadyDelivered):
        path = handle.result(0)
    # A failure here, or a pipe would take no bytes for the value.
    if path is None or not path.exists():  # a service tells of an earlier delivery while it is open
        raise TransferFailed(
            f"an earlier run consumed {scene.terms.name}, and a value is delivered only once. "
            f"Nothing was written to {stream.name}."
        )
    kept = f"The value is in {path}. Run again to write it from its start."
    try:
        tick = partial(scene.tick, f"writing to {stream.name}", total_bytes=path.stat().st_size)
        stream.pour(matching.pieces(path), tick)
        files.remove(path)
    except NotFinished as error:  # which is an OSError too
        raise NotFinished(f"{error} {kept}") from None
    except OSError as error:
        raise TransferFailed(
            f"cannot write to {stream.name}: {files.cause(error)}. {kept}"
        ) from None
    except KeyboardInterrupt:
        scene.display.note(f"{scene.node.name}: {kept}")
        raise
    finally:
        stream.end()
    scene.display.note(f"{scene.node.name}: consumed, and the value went to {stream.name}")
