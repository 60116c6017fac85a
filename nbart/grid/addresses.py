"""The address at which a node listens, found from this machine's own tables. No packet is sent."""

import ipaddress
import os
import re
import socket
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

from nbart.errors import UsageError

Advertise: TypeAlias = str | Callable[[], str] | None
LOOPBACK = "127.0.0.1"


def machine() -> str:
    """Equal for two processes if loopback joins them. Containers share a boot, but not that."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/net')}"
    except OSError:
        return socket.gethostname()


def check(advertise: Advertise) -> None:
    if advertise is not None and not callable(advertise):
        _network(advertise)


def choose(advertise: Advertise) -> tuple[str, str]:
    """The endpoint to bind, and the host to tell the others."""
    if callable(advertise):
        host = advertise()
    elif advertise is None:
        host = _on_first_route()
    else:
        host = _towards(_network(advertise))
    # A host that is not this machine's own stands in front of it, as a NAT does.
    listen = host if _is_own(host) else "::" if ":" in host else "0.0.0.0"
    return f"tcp://[{listen}]:0" if ":" in listen else f"tcp://{listen}:0", host


def _network(text: str) -> ipaddress.IPv4Network | ipaddress.IPv6Network:
    with suppress(ValueError):
        if isinstance(text, str):
            return ipaddress.ip_network(text, strict=False)
    raise UsageError(
        f'advertise={text!r:.80} is not a network. Give one such as "10.1.0.0/16", an address on '
        "it, or a function that returns the host of the machine that calls it."
    )


def _towards(network: ipaddress.IPv4Network | ipaddress.IPv6Network) -> str:
    target = str(network[min(1, network.num_addresses - 1)])
    routed = target if _is_own(target) else _source_for(target)
    if routed and network.num_addresses == 1:
        return routed
    # The route to a wide network's first address may be the default route, on another interface.
    for host in filter(None, [routed, *_own_addresses()]):
        if ipaddress.ip_address(host) in network:
            return host
    raise UsageError(f"{socket.gethostname()} has no address on {network}.")


def _own_addresses() -> list[str]:
    """Those that Linux lists. Link-local ones cannot be dialled without an interface's name."""
    found: list[str] = []
    with suppress(OSError):
        found += re.findall(r"([\d.]+)\n\s+/32 host LOCAL", Path("/proc/net/fib_trie").read_text())
    with suppress(OSError):
        for line in Path("/proc/net/if_inet6").read_text().splitlines():
            address = ipaddress.IPv6Address(int(line.split()[0], 16))
            found += [] if address.is_link_local else [str(address)]
    return sorted(set(found), key=lambda host: (ipaddress.ip_address(host).is_loopback, host))


def _on_first_route() -> str:
    with suppress(OSError):
        for target in route_targets(Path("/proc/net/route").read_text().splitlines()[1:]):
            if host := _source_for(target):
                return host
    raise UsageError(
        f"the grid spans several machines, and {socket.gethostname()} has no IPv4 route. "
        "Pass `advertise`, the network that joins them."
    )


def route_targets(table: Iterable[str]) -> list[str]:
    """An address on each route of /proc/net/route: the default route's first."""
    routes = []
    for fields in map(str.split, table):
        network, gateway, mask = (
            ipaddress.IPv4Address(int(fields[k], 16).to_bytes(4, sys.byteorder)) for k in (1, 2, 7)
        )
        if fields[0] != "lo" and (int(gateway) or int(network)):
            target = gateway if int(gateway) else network + (~int(mask) & 1)
            routes.append((int(mask) != 0, int(fields[6]), str(target)))
    return [target for *_, target in sorted(routes)]


def _source_for(target: str) -> str | None:
    """Connecting a datagram socket only looks up the route."""
    with suppress(OSError), _datagram_socket(target) as probe:
        probe.connect((target, 9))
        return str(probe.getsockname()[0])
    return None


def _is_own(host: str) -> bool:
    """That it can be bound is not enough: with `ip_nonlocal_bind`, any address can."""
    with suppress(OSError), _datagram_socket(host) as probe:
        probe.bind((host, 0))
        bound = probe.getsockname()[0]
        own = ipaddress.ip_address(bound).is_loopback or bound in _own_addresses()
        return own or _source_for(bound) == bound
    return False


def _datagram_socket(host: str) -> socket.socket:
    return socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)
