"""Each worker's calls and credit so far, for showing. Only a ledger checks what it adds up."""

import json
import os
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from nbart.grid.credit.lines import statement_in
from nbart.model.credit import EXACT, Credit, spelt
from nbart.store import files
from nbart.store.register_lines import MAX_LINE_BYTES

FORMAT = 1
SUMS_FILE = ".credit-sums"
_ENDING_BYTES = 16


class Sum(NamedTuple):
    tasks: int = 0
    calls: int = 0
    credit: Decimal = Decimal(0)

    def plus(self, earned: "Credit | Sum") -> "Sum":
        tasks = earned.tasks if isinstance(earned, Sum) else 1
        credit = EXACT.add(self.credit, earned.credit)
        return Sum(self.tasks + tasks, self.calls + earned.calls, credit)


def sums_of(statements: Path, home: Path) -> dict[str, Sum]:
    """By earner. It notes in `home` how far it has read, so each line is read only once."""
    note = home / SUMS_FILE
    sums: dict[str, Sum] = {}
    with suppress(OSError), statements.open("rb") as file:
        start, ending, sums = _load(note, file.fileno())
        offset = file.seek(start)
        while (line := file.readline(MAX_LINE_BYTES)).endswith(b"\n"):
            offset, ending = offset + len(line), line[-_ENDING_BYTES:]
            if statement := statement_in(line):
                for name, _, _ in statement.earned.earners:
                    sums[name] = sums.get(name, Sum()).plus(statement.earned)
        if offset != start:
            rows = {name: [it.tasks, it.calls, spelt(it.credit)] for name, it in sums.items()}
            document = {"format": FORMAT, "offset": offset, "ending": ending.hex(), "sums": rows}
            files.replace(note, json.dumps(document), durable=False)
    return sums


def _load(note: Path, statements_fd: int) -> tuple[int, bytes, dict[str, Sum]]:
    """A note that is damaged, or was made of another file, counts for nothing."""
    with suppress(OSError, ValueError, TypeError, LookupError, ArithmeticError, AttributeError):
        document = json.loads(note.read_bytes())
        offset, ending = document["offset"], bytes.fromhex(document["ending"])
        there = os.pread(statements_fd, len(ending), offset - len(ending))
        if document["format"] == FORMAT and there == ending:
            rows = document["sums"].items()
            return offset, ending, {k: Sum(int(a), int(b), Decimal(c)) for k, (a, b, c) in rows}
    return 0, b"", {}
