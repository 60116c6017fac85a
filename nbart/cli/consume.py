"""`nbart consume`."""

from pathlib import Path
from typing import Any

import click

from nbart.cli.common import PATH, Exit
from nbart.cli.roles import member_options, play
from nbart.errors import UsageError


@click.command()
@click.option("--output", required=True, type=PATH, help="Where the value appears, once whole.")
@member_options
def consume(output: Path, name: str, timeout: float | None, **options: Any) -> Exit:
    """Receive a transfer's value as one of its consumers.

    It runs until the transfer closes, and exits 0 if this consumer is certified. Run again, it
    resumes.

    \b
    Example:
      nbart consume cluster.toml --as c0 --transfer job7 --output result.bin
    """
    if str(output) == "-":
        raise UsageError(
            "--output must be a file: a stream cannot be delivered whole or not at all."
        )
    return play(
        lambda node, terms: node.consume(terms, output, timeout=timeout),
        lambda certificate: name in certificate.certified_consumers,
        name,
        **options,
    )
