"""What a driver's register and a worker's file say has been earned."""

from collections import Counter

from nbart.grid.credit.lines import latest_first
from nbart.store.folder import STATEMENTS_FILE


def recorded(home):
    return list(latest_first(home / "state/driver/.register"))[::-1]


def recorded_for(home, worker):
    return [it for it in recorded(home) if worker in names(it)]


def kept(folder):
    path = folder / STATEMENTS_FILE
    return list(latest_first(path))[::-1] if path.exists() else []


def names(statement):
    return [earner.name for earner in statement.earned.earners]


def totals(statements, field="calls"):
    """By worker."""
    found = Counter()
    for statement in statements:
        for name in names(statement):
            found[name] += getattr(statement.earned, field)
    return dict(found)
