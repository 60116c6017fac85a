"""The settings of one engine."""

import secrets
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Rules:
    faulty: int = 1  # benching leaves enough workers for teams that tolerate this many
    always_apart: bool = False  # the caller has named the domains, so a team never shares one
    grace_s: float = 10.0  # for a replica whose result is no longer needed, beyond the others' time
    late_s: float = 4.0  # for a replica whose result is needed, beyond twice the others' time
    stall_s: float = 5.0  # for a transfer or a copy in which nothing moves
    join_s: float = 60.0  # for workers to join, when a task cannot do without
    redial_s: float = 300.0  # until workers that could not connect first try again
    open_transfers: int = 8  # for each worker. The rest wait, and no clock runs for them.
    open_copies: int = 32  # likewise
    # For pools. Teams are always apart, and a task waits until a whole team of domains has come.
    strict: bool = False
    # It decides which results are spot-checked, so no worker may learn it.
    seed: bytes = field(default_factory=secrets.token_bytes, repr=False)
