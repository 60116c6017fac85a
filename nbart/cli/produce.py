"""`nbart produce`."""

import sys
from pathlib import Path
from typing import Any

import click

from nbart.cli.common import Exit
from nbart.cli.roles import member_options, play
from nbart.errors import UsageError


@click.command()
@member_options
@click.argument("file")
def produce(file: str, name: str, timeout: float | None, **options: Any) -> Exit:
    """Serve FILE as one producer of a transfer.

    FILE may be - for standard input. It runs until the transfer closes, and exits 0 if this
    producer is certified. Run again, it resumes.

    \b
    Example:
      nbart produce cluster.toml result.bin --as p0 --transfer job7
    """
    if file == "-" and sys.stdin is None:
        raise UsageError("cannot read standard input: it is closed.")
    value = sys.stdin.buffer if file == "-" else Path(file)
    return play(
        lambda node, terms: node.produce(terms, value, timeout=timeout),
        lambda certificate: name in certificate.certified_producers,
        name,
        **options,
    )
