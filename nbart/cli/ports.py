"""Free loopback ports, for nodes that other processes will start."""

import random
import socket
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from nbart.errors import UsageError

# Below the ephemeral range, in which dialling a closed port can connect a socket to itself.
_PORTS = range(10_000, 32_768)


@contextmanager
def reserved_ports(count: int) -> Iterator[list[int]]:
    """On Linux, nobody else who asks this way gets them until the block ends."""
    ports: list[int] = []
    with ExitStack() as holders:
        for port in random.SystemRandom().sample(_PORTS, len(_PORTS)):
            try:
                holder = holders.enter_context(socket.socket())
                holder.bind(("127.0.0.1", port))
            except OSError:
                continue
            # Set after the bind, this lets a node listen on the port while it is held.
            holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            if sys.platform != "linux":
                holder.close()
            ports.append(port)
            if len(ports) == count:
                break
        else:
            raise UsageError(f"cannot find {count} free ports on 127.0.0.1.")
        yield ports
