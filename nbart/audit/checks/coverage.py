"""Saying what an audit has held a worker's statements against, and what it could not compare."""

from collections.abc import Iterator, Sequence

from nbart.audit.checkpoint import SavedLedger
from nbart.audit.files.statements import read_statements
from nbart.audit.homes import Given, Holder
from nbart.model.names import counted, listed


def coverage(given: Given, ledgers: Sequence[SavedLedger]) -> Iterator[str]:
    """Without these sentences, an audit that compared nothing would look like one that passed."""
    against = ["the register"] * bool(given.cluster and given.paths)
    against += [str(ledger.path) for ledger in ledgers]
    workers: set[str] = set()
    for holder in given.holders:
        statements, others, names = _contents(holder)
        workers |= names
        line = f"{holder.path}: {counted(statements, 'statement')}, held against "
        line += listed(against) if against else "nothing. Name a ledger's JSON file or the pool too"
        yield line + f"; {counted(others, 'line')} could not be read" * bool(others)
    for ledger in ledgers:
        for row in ledger.rows:
            nodes = row.get("nodes")
            names = {str(node) for node in nodes} if isinstance(nodes, list) else set()
            if names & workers and (absent := sorted(names - workers)):
                yield (
                    f"{ledger.path} has one sum for {listed(sorted(names))}, so a shortfall may "
                    f"not show without the statements of {listed(absent)}. Name those too."
                )


def _contents(holder: Holder) -> tuple[int, int, set[str]]:
    """How many lines are statements, how many are not, and whose the file may be."""
    statements, others, common = 0, 0, set[str]()
    for line in read_statements(holder.path) if holder.exists else ():
        if line.statement:
            names = {earner.name for earner in line.statement.earned.earners}
            statements, common = statements + 1, common & names or common or names
        else:
            others += 1
    return statements, others, {holder.name} if holder.name else common
