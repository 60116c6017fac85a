"""The ROUTER that a node with an endpoint binds, for all its roles and transfers."""

from dataclasses import dataclass

import zmq
from zmq.utils import z85

from nbart.crypto.keys import SecretKey
from nbart.errors import UsageError
from nbart.model.endpoint import Endpoint
from nbart.model.messages import Payload
from nbart.net import sockets
from nbart.net.admission import ZAP_DOMAIN
from nbart.net.connections import Connection, Connections
from nbart.net.sockets import Context, Monitor

_SOURCE_FD = 2  # ZMQ_SRCFD


@dataclass
class _Route:
    """The way back to a peer, over the connection that it dialled."""

    routing_id: bytes
    connection: Connection | None
    replaces: bytes | None  # messages of the connection before may still be queued
    heard: float
    answered: float = 0.0


class Listener:
    def __init__(self, context: Context, key: SecretKey, bind: Endpoint) -> None:
        try:
            address = sockets.resolve(bind)[0]
            sock = self.socket = sockets.new_socket(context, zmq.ROUTER, address.ipv6)
            sock.curve_secretkey = z85.encode(key.curve_secret)
            sock.curve_server = True
            sock.zap_domain = ZAP_DOMAIN
            sock.router_mandatory = True  # or it drops messages in silence
            sock.backlog = 1024
            self.monitor = Monitor(sock, zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED, "listener")
            sock.bind(str(address) if address.port else str(address).removesuffix("0") + "*")
        except (zmq.ZMQError, OSError, UnicodeError) as error:
            in_use = getattr(error, "errno", None) == zmq.EADDRINUSE
            raise UsageError(
                f"cannot bind {bind}: the port is in use. Stop what holds it, or choose another."
                if in_use
                else f"cannot bind {bind}: {error}. Bind an address of this machine instead."
            ) from None
        bound = sock.getsockopt_string(zmq.LAST_ENDPOINT)
        self.endpoint = Endpoint(bind.host, int(bound.rpartition(":")[2]))
        self.connections = Connections()
        self._routes: dict[bytes, _Route] = {}
        self.watch(0.0)

    def watch(self, now: float) -> None:
        self.connections.track(self.monitor.events(), now)

    def receive(self, now: float) -> tuple[bytes, list[zmq.Frame], bool] | None:
        """The next message: its sender, its frames, and whether its connection is new."""
        if not (frames := sockets.receive(self.socket, 3)):
            return None
        # A peer can choose its routing id. Only the User-Id comes from CURVE.
        routing_id, frames = frames[0].bytes, frames[1:]
        peer = bytes.fromhex(str(frames[0].get("User-Id")))
        route = self._routes.get(peer)
        if route and routing_id == route.replaces:
            return peer, frames, False
        new = route is None or route.routing_id != routing_id
        if new:
            self.watch(now)
        connection = self.connections.get(int(frames[0].get(_SOURCE_FD)))
        if connection:
            connection.deliver(frames, now)
            if connection.owner != peer:
                self.connections.name(connection, peer)
        if route is None or new:
            replaces = route.routing_id if route else None
            route = self._routes[peer] = _Route(routing_id, None, replaces, now)
        route.connection, route.heard = connection, now
        return peer, frames, new

    def reaches(self, peer: bytes) -> bool:
        return peer in self._routes

    def send(self, peer: bytes, frame: bytes, payload: Payload | None) -> bool:
        if peer not in self._routes:
            return False
        try:
            return sockets.try_send(self.socket, [self._routes[peer].routing_id, frame], payload)
        except zmq.ZMQError as error:
            if error.errno != zmq.EHOSTUNREACH:
                raise
            del self._routes[peer]
            return False

    def beat(self, now: float) -> None:
        """Tell each dialler whose bytes are arriving, however slowly, that its connection works."""
        for peer, route in list(self._routes.items()):
            if (
                max(route.heard, route.connection.active if route.connection else 0)
                > route.answered
            ):
                route.answered = now
                self.send(peer, b"", None)

    def cut(self, peer: bytes) -> None:
        if (route := self._routes.get(peer)) and route.connection:
            route.connection.cut()

    def close(self, linger_s: float) -> None:
        self.monitor.close()
        self.socket.close(int(linger_s * 1000))
        self.connections.close()
