"""A forked child lets go of its parent's ports and connections.

Else a port would stay taken, and a connection look alive, for as long as the child runs. ZeroMQ
opens descriptors on threads of its own, so the child knows them by their addresses.
"""

import os
import socket
import stat
from contextlib import suppress

from nbart.model.endpoint import Endpoint

listening: dict[object, list[Endpoint]] = {}  # by listener
dialled: dict[object, Endpoint] = {}  # by dial


def borrow(fd: int) -> socket.socket:
    """The socket with this descriptor. The flag keeps Python from changing its blocking mode."""
    return socket.socket(type=socket.SOCK_STREAM | getattr(socket, "SOCK_NONBLOCK", 0), fileno=fd)


def _let_go() -> None:
    ports = {_plain(address) for addresses in listening.values() for address in addresses}
    peers = set(map(_plain, dialled.values()))
    listening.clear()
    dialled.clear()
    if not ports and not peers:
        return
    with suppress(OSError), open(os.devnull, "rb") as nothing:
        for fd in map(int, os.listdir("/proc/self/fd" if os.path.isdir("/proc") else "/dev/fd")):
            with suppress(OSError):
                if stat.S_ISSOCK(os.fstat(fd).st_mode) and _is_among(fd, ports, peers):
                    # Not closed: the number would go to a file, which a finalizer would then close.
                    os.dup2(nothing.fileno(), fd, inheritable=False)


def _is_among(fd: int, ports: set[Endpoint], peers: set[Endpoint]) -> bool:
    sock = borrow(fd)
    try:
        kind = sock.getsockopt(socket.SOL_SOCKET, socket.SO_TYPE)
        if sock.family not in (socket.AF_INET, socket.AF_INET6) or kind != socket.SOCK_STREAM:
            return False
        own = _plain(Endpoint(*sock.getsockname()[:2]))
        wildcards = ("::",) if own.ipv6 else ("::", "0.0.0.0")
        if any(Endpoint(host, own.port) in ports for host in (own.host, *wildcards)):
            return True
        return _plain(Endpoint(*sock.getpeername()[:2])) in peers
    finally:
        sock.detach()


def _plain(address: Endpoint) -> Endpoint:
    host = address.host.partition("%")[0]
    if address.ipv6:
        with suppress(OSError):
            host = socket.inet_ntop(socket.AF_INET6, socket.inet_pton(socket.AF_INET6, host))
    return Endpoint(host.removeprefix("::ffff:"), address.port)


os.register_at_fork(after_in_child=_let_go)
