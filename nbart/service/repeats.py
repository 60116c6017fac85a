"""Whether a new request asks for the very role that is already open."""

import filecmp
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from nbart.model.control import Consume, Observe, Opening, Produce
from nbart.model.terms import Roster
from nbart.service import values

_OBSERVER_OPTIONS = ("grace_s", "min_rate_bytes_per_s", "standby", "settle")


def difference(old: Opening, new: Opening, version: object, spool: Path) -> str | None:
    """What the open role has instead, in words. `version` is that of its file when it opened."""
    if isinstance(new, Observe) and new.abandon:  # its terms may come from a log, with no coalition
        return "other terms" if _digest(old) != _digest(new) else None
    if _without_endpoints(old) != _without_endpoints(new):
        return "other terms"
    match old, new:
        case Produce(_, value) as old, Produce(_, other) as new:
            if values.version(old) != version or not _same(value, other, spool):
                return "another value"
            if new.keep_s not in (None, old.keep_s):
                return "another time to keep it. Ask again once the transfer has closed"
        case Consume(_, output, unpack), Consume(_, other, unpack_other):
            if (output, unpack) != (other, unpack_other):
                return f"the output {output}"
        case Observe(), Observe():
            given = (key for key in _OBSERVER_OPTIONS if getattr(new, key) != getattr(Observe, key))
            if any(getattr(new, key) != getattr(old, key) for key in given):
                return "other options"
    return None


def _digest(request: Opening) -> bytes:
    return Roster(request.terms.fill({}, {})).digest


def _without_endpoints(request: Opening) -> object:
    return replace(request.terms, members=()), [member.key for member in request.terms.members]


def _same(old: Path | bytes, new: Path | bytes, spool: Path) -> bool:
    """Each copy of a stream has a name of its own, so those are compared by their bytes."""
    if old != new and isinstance(old, Path) and isinstance(new, Path):
        with suppress(OSError):
            copied = values.is_spooled(old, spool) or values.is_spooled(new, spool)
            return old.samefile(new) or (copied and filecmp.cmp(old, new, shallow=False))
    return old == new
