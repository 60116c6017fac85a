"""Reading statements from a file that only grows: a driver's register, or a worker's own file."""

import os
from collections.abc import Iterator
from pathlib import Path

from nbart.errors import Malformed, NewerFormat
from nbart.model.credit import Statement, parse_statement
from nbart.store.register_lines import CREDIT_START, MAX_LINE_BYTES

BLOCK_BYTES = 2**18


def statement_in(line: bytes) -> Statement | None:
    """The statement that a line holds, if any. Its signature is not checked."""
    text = line.decode("latin-1").rstrip()
    if text.startswith(CREDIT_START):
        text = text.removeprefix(CREDIT_START).rpartition(" ")[0]
    try:
        return parse_statement(text) if text.startswith("credit") else None
    except (Malformed, NewerFormat):  # an audit reports those
        return None


def latest_first(path: Path, having: bytes = b"") -> Iterator[Statement]:
    """Those whose lines are whole, and have these bytes in them. Raises OSError."""
    with path.open("rb") as file:
        end, rest, whole = file.seek(0, os.SEEK_END), b"", False
        while end:
            start = max(0, end - BLOCK_BYTES)
            block, end = os.pread(file.fileno(), end - start, start) + rest, start
            if not whole:  # what follows the last line end is torn, or is still being written
                block, line_end, _ = block.rpartition(b"\n")
                whole = bool(line_end)
            rest, _, block = block.partition(b"\n") if start else (b"", b"", block)
            rest = rest[:MAX_LINE_BYTES]
            for line in reversed(block.split(b"\n")) if having in block else ():
                if having in line and (statement := statement_in(line)):
                    yield statement
