"""How far a role has come."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Progress:
    """A snapshot of one role in one transfer."""

    state: str
    done_bytes: int = 0
    total_bytes: int = 0  # 0 while unknown
    waiting_for: tuple[str, ...] = ()  # nodes
    waiting: str = ""  # a sentence: for whom, and for what
    warnings: tuple[str, ...] = ()
