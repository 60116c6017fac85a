"""The stretch of time that a ledger covers."""

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from typing import TypeAlias

from nbart.errors import UsageError

When: TypeAlias = str | date | datetime | None


@dataclass(frozen=True)
class Period:
    """From `since`, up to and without `until`. None leaves that side open."""

    since: datetime | None = None
    until: datetime | None = None

    @classmethod
    def of(cls, since: When, until: When) -> "Period":
        """A day or a month counts whole, at either end. Times are UTC unless they say otherwise."""
        start = None if since is None else _bounds("since", since)[0]
        end = None if until is None else _bounds("until", until)[1]
        if start and end and end <= start:
            raise UsageError(f"the period is empty: until ({until}) is not after since ({since}).")
        return cls(start, end)

    def is_before(self, time: datetime | None) -> bool:
        """Whether the time comes before the period."""
        return bool(time and self.since and time < self.since)

    def is_after(self, time: datetime | None) -> bool:
        return bool(time and self.until and time >= self.until)

    def excludes(self, time: datetime | None) -> bool:
        return self.is_before(time) or self.is_after(time)


def _bounds(name: str, when: str | date | datetime) -> tuple[datetime, datetime]:
    """Where it starts and where it ends. A time of day does both at once."""
    text = when.isoformat() if isinstance(when, date) else str(when).strip()
    try:
        if match := re.fullmatch(r"(\d{4})[-/.](\d\d?)(?:[-/.](\d\d?))?", text, re.ASCII):
            start = datetime(int(match[1]), int(match[2]), int(match[3] or 1), tzinfo=UTC)
            next_month = (start.replace(day=1) + timedelta(days=31)).replace(day=1)
            return start, start + timedelta(days=1) if match[3] else next_month
        if re.match(r"\d{4}-\d\d-\d\d[T ]\d\d:", text):
            time = datetime.fromisoformat(text.removesuffix(" UTC"))
            time = time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
            return time, time
    except (ValueError, OverflowError):
        pass
    raise UsageError(
        f"{name} must be a month, a day or a time, with the year first: 2026-01, 2026-01-31 or "
        f"2026-01-31T09:00+01:00. It is {text!a:.60}."
    )
