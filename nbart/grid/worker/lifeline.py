"""Whether a driver that has fallen silent is gone, as far as one of a backend's workers can tell.

A driver that is busy in one long call, paused or asleep is silent too, and will want its values.
"""

import os
import socket
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from nbart.grid import addresses
from nbart.model.endpoint import Endpoint
from nbart.model.terms import Member
from nbart.store import processes

MAX_DOUBT_S = 24 * 3600.0  # after so long a silence, a driver that nobody can vouch for is gone
CONNECT_S = 3.0


@dataclass(frozen=True)
class Lifeline:
    orphan_s: float
    endpoint: str | None
    where: str  # equal for processes that know each other by number
    pid: int
    birth: str | None
    witness: Callable[[], bool] | None  # asks the backend whether the driver is still its client

    @classmethod
    def here(cls, driver: Member, orphan_s: float, witness: Callable[[], bool] | None) -> Self:
        pid = os.getpid()
        return cls(orphan_s, driver.endpoint, _where(), pid, processes.birth(pid), witness)

    def is_gone(self, silent_s: float) -> bool:
        """It may take some seconds to find out."""
        if self.where == _where():
            return processes.birth(self.pid) != self.birth
        if self.witness:
            with suppress(Exception):  # the backend itself may have gone
                return not self.witness()
        if self.endpoint:
            try:  # the kernel takes connections for a process, whatever that is doing
                socket.create_connection(Endpoint.parse(self.endpoint), CONNECT_S).close()
            except ConnectionRefusedError:
                return True
            except OSError:
                pass
        return silent_s > MAX_DOUBT_S


def _where() -> str:
    with suppress(OSError):
        return f"{addresses.machine()} {os.readlink('/proc/self/ns/pid')}"
    return addresses.machine()
