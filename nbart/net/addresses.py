"""From an endpoint's name to the addresses on which to listen, and to those to dial."""

import errno
import ipaddress
import math
import socket
import threading
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from nbart.model.endpoint import Endpoint

LOOK_UP_EVERY_S = 2.0
_LOOKERS = 8

# What systems call a machine's own name in /etc/hosts, whatever its peers call it.
_OWN_NAME = {"127.0.0.1", "127.0.1.1", "::1"}
_LOOPBACK_NAMES = ("localhost", "ip6-localhost", "ip6-loopback", "localhost4", "localhost6", "127")


def resolve(endpoint: Endpoint) -> list[Endpoint]:
    """ZeroMQ would do this on its I/O thread, stall every link, and try only the first address."""
    if endpoint.numeric:
        return [endpoint]
    found = socket.getaddrinfo(endpoint.host, None, type=socket.SOCK_STREAM)
    addresses = {Endpoint(str(address[0]), endpoint.port) for *_, address in found}
    return sorted(addresses, key=lambda address: (address.ipv6, address))


def places_to_listen(bind: Endpoint) -> list[list[Endpoint]]:
    """The best choice of addresses, and perhaps one for when another program has a part of it.

    Peers may resolve a name otherwise than its own machine does, so a name means every address.
    """
    if bind.numeric:
        return [[bind]]
    found = resolve(bind)
    own = [address for address in found if is_local(address)]
    if not own:
        raise OSError(f"{bind.host} is {found[0].host}, which this machine does not have")
    outer = [address for address in own if not ipaddress.ip_address(address.host).is_loopback]
    labels = bind.host.lower().rstrip(".").split(".")
    if labels[0] in _LOOPBACK_NAMES or labels[-1] == "localhost":
        return [own]
    if not outer and all(address.host not in _OWN_NAME for address in own):
        return [own]  # one of several names on loopback, which may share a port
    everywhere = [Endpoint("*", bind.port)]
    return [everywhere, outer] if outer else [everywhere]


def sharing_its_port(bind: Endpoint, peers: Iterable[Endpoint]) -> Endpoint:
    """The name's own address, if a peer has the same port at another address of this machine.

    A node that listened on every address would take that port from it.
    """
    rivals = [peer for peer in peers if peer.port == bind.port and peer.host != bind.host]
    if bind.numeric or not rivals:
        return bind
    found: dict[Endpoint, list[Endpoint]] = {}

    def look_up(names: list[Endpoint]) -> None:
        for name in names:
            with suppress(OSError, UnicodeError):
                found[name] = list(filter(is_local, resolve(name)))

    shares = [[bind], *(rivals[k::_LOOKERS] for k in range(min(_LOOKERS, len(rivals))))]
    threads = [threading.Thread(target=look_up, args=(share,), daemon=True) for share in shares]
    give_up_at = time.monotonic() + LOOK_UP_EVERY_S  # other machines' names need not resolve yet
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(max(0.0, give_up_at - time.monotonic()))
    own = found.get(bind, [])
    taken = {address for rival in rivals for address in found.get(rival, ())} - set(own)
    outer = [address for address in own if not ipaddress.ip_address(address.host).is_loopback]
    return outer[0] if taken and outer else bind


def is_local(address: Endpoint) -> bool:
    return _bind_error(address._replace(port=0)) in (0, errno.EADDRINUSE)


def could_dial_itself(address: Endpoint) -> bool:
    """The system may give a dial the very port that it is dialling, if nobody listens there."""
    try:
        low, high = map(int, Path("/proc/sys/net/ipv4/ip_local_port_range").read_bytes().split())
    except (OSError, ValueError):
        low, high = 32768, 65535
    return low <= address.port <= high and is_local(address)


def is_free(address: Endpoint) -> bool:
    return not _bind_error(address)


def _bind_error(address: Endpoint) -> int:
    try:
        with socket.socket(socket.AF_INET6 if address.ipv6 else socket.AF_INET) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # so it is in nobody's way
            probe.bind(address)
    except OSError as error:
        return error.errno or errno.EINVAL
    return 0


class Whereabouts:
    """Where a peer may be. Names are looked up again, off the loop, for as long as dials fail."""

    def __init__(self, endpoint: Endpoint) -> None:
        self.endpoint = endpoint
        self.trouble = ""
        self._found = {endpoint: [endpoint] if endpoint.numeric else []}
        self._tried: dict[Endpoint, float] = {}
        self._look_up_at = -math.inf
        self._looking = False

    @property
    def fixed(self) -> bool:
        return len(self._found) == 1 and self.endpoint.numeric

    def consider(self, other: Endpoint) -> None:
        """Try this endpoint too, should the first one fail."""
        if other not in self._found:
            first = self._found[self.endpoint]
            self._found = {self.endpoint: first, other: [other] if other.numeric else []}

    def choose(self, now: float) -> Endpoint | None:
        """The address that worked last, or else the one that has rested longest."""
        names = [endpoint for endpoint in self._found if not endpoint.numeric]
        if names and not self._looking and now >= self._look_up_at:
            self._looking, self._look_up_at = True, now + LOOK_UP_EVERY_S
            threading.Thread(
                target=self._look_up, args=(names, self._found), name="nbart-resolve", daemon=True
            ).start()
        self._tried = {
            address: self._tried.get(address, -1.0)
            for addresses in self._found.values()
            for address in addresses
        }
        return min(self._tried, key=self._tried.__getitem__, default=None)

    def tried(self, address: Endpoint, now: float) -> None:
        self._tried[address] = now

    def worked(self, address: Endpoint) -> None:
        self._tried[address] = -math.inf

    def _look_up(self, names: Iterable[Endpoint], found: dict[Endpoint, list[Endpoint]]) -> None:
        for name in names:
            try:
                found[name] = resolve(name)
            except (OSError, UnicodeError) as error:  # what it was before may still be right
                self.trouble = f"has a host name that does not resolve ({error})"
        self._looking = False
