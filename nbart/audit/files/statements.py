"""Reading the file in which a worker keeps its statements of credit, one to a line."""

import os
from collections.abc import Iterator
from dataclasses import dataclass

from nbart.audit.files.log_files import open_log
from nbart.crypto.hashes import tagged_hash
from nbart.errors import Malformed, NewerFormat
from nbart.model.certificate import LogHead
from nbart.model.credit import MAX_STATEMENT_BYTES, Statement, parse_statement
from nbart.store.chain import EMPTY
from nbart.store.folder import STATEMENTS_FILE


@dataclass(frozen=True)
class StatementLine:
    head: LogHead  # its number, and a hash of the file up to there, which a checkpoint can name
    statement: Statement | None  # None if the line is no statement. No signature is checked.


def read_statements(path: str) -> Iterator[StatementLine]:
    """Blank lines are not counted, nor is a last line that a crash has torn. Raises UsageError."""
    head = EMPTY
    with open_log(path) as file:
        while data := file.readline(MAX_STATEMENT_BYTES + 2):
            if not (line := data.removeprefix(b"\xef\xbb\xbf").strip()):
                continue
            try:
                statement = parse_statement(line.decode("latin-1"))
            except NewerFormat as error:
                raise NewerFormat(f"{path}: {error}") from None
            except Malformed:
                statement = None
            if statement or data.endswith(b"\n"):
                head = LogHead(head.lines + 1, tagged_hash("statements", head.hash, line))
                yield StatementLine(head, statement)


def holds_statements(path: str) -> bool:
    """Whatever the file is called, since its owner may have sent it under another name."""
    with open_log(path) as file:
        start = file.read(32).removeprefix(b"\xef\xbb\xbf").lstrip()
    return os.path.basename(path) == STATEMENTS_FILE or (
        start[:6] == b"credit" and start[6:7].isdigit()
    )
