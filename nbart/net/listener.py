"""The ROUTER that a node with an endpoint binds, for all its roles and transfers."""

import errno
import socket
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import zmq
from zmq.utils import z85

from nbart.crypto.keys import SecretKey
from nbart.errors import UsageError
from nbart.model.endpoint import Endpoint
from nbart.model.messages import Payload
from nbart.net import forks, sockets
from nbart.net.addresses import places_to_listen
from nbart.net.admission import Admission
from nbart.net.connections import Connections, TcpConnection
from nbart.net.sockets import POLLIN, Context, Message, Monitor
from nbart.net.zap import ZAP_DOMAIN, Ticket, ZapHandler

DEAD_S = 60.0  # a dialler pings every few seconds
BIND_PATIENCE_S = 0.5  # a dial may have the port for a moment
_SOURCE_FD = 2  # ZMQ_SRCFD


class PeerMessage(NamedTuple):
    peer: bytes
    message: Message
    first: bool  # of a connection that now is the way to the peer


@dataclass
class _Route:
    """The way back to a peer, over the connection that it dialled."""

    peer: bytes
    routing_id: bytes
    connection: TcpConnection
    answered: float = -1.0


class Listener:
    def __init__(
        self, context: Context, key: SecretKey, bind: Endpoint, admission: Admission
    ) -> None:
        self._admission = admission
        self.zap = ZapHandler(context, admission)
        with sockets.unguessable_rand():
            sock = self._socket = sockets.new_socket(context, zmq.ROUTER)
        sock.curve_secretkey = z85.encode(key.curve_secret)
        sock.curve_server = True
        sock.zap_domain = ZAP_DOMAIN
        sock.router_mandatory = True  # or it drops messages in silence
        sock.router_handover = True  # or a second connection with one id is kept unread for ever
        sock.backlog = 1024
        self.fd = sock.fileno()
        self.monitor = Monitor(sock, zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED, "listener")
        self.connections = Connections(self.monitor)
        self._routes: dict[bytes, _Route] = {}  # by peer
        self._routes_by_id: dict[bytes, _Route] = {}
        try:
            bound = forks.listening[self] = self._bind(places_to_listen(bind))
        except (zmq.ZMQError, OSError, UnicodeError) as error:
            self.close(0)
            raise UsageError(f"cannot bind {bind}: {_advice(bind, error)}") from None
        self.endpoint = Endpoint(bind.host, bound[0].port)
        self.watch(0.0)

    def _bind(self, choices: list[list[Endpoint]]) -> list[Endpoint]:
        give_up_at = time.monotonic() + BIND_PATIENCE_S
        while True:
            first, *others = choices[0]
            try:
                bound = [self._bind_one(first)]
                break
            except zmq.ZMQError as error:
                if error.errno == zmq.EADDRINUSE and time.monotonic() < give_up_at:
                    time.sleep(BIND_PATIENCE_S / 20)
                elif not (choices := choices[1:]):
                    raise
        for other in others:
            with suppress(zmq.ZMQError):  # a peer tries each address of a name
                bound.append(self._bind_one(other._replace(port=bound[0].port)))
        return bound

    def _bind_one(self, address: Endpoint) -> Endpoint:
        self._socket.ipv6 = address.ipv6 or address.host == "*"  # both families, if there are two
        self._socket.bind(str(address) if address.port else str(address).removesuffix("0") + "*")
        return Endpoint.parse(self._socket.getsockopt_string(zmq.LAST_ENDPOINT))

    def watch(self, now: float) -> None:
        self.connections.track(now)
        self.connections.limit_nameless(len(self._admission))  # before they use up the descriptors

    def answer_handshakes(self, now: float) -> None:
        self.watch(now)
        self.zap.answer(now, self.connections.count)

    def receive(self, now: float) -> PeerMessage | None:
        if not sockets.readiness(self._socket) & POLLIN:
            return None
        routing_id = sockets.receive_routing_id(self._socket)
        message = sockets.receive(self._socket)
        if route := self._routes_by_id.get(routing_id):
            route.connection.deliver(message, now)
            return PeerMessage(route.peer, message, False)
        ticket = Ticket.of(message.frames[0])
        connection = self.connections.get(int(message.frames[0].get(_SOURCE_FD)))
        if connection is None or connection.number > ticket.accepted:
            return PeerMessage(
                ticket.peer, message, False
            )  # it has ended, and left these last words
        former = self._routes.get(ticket.peer)
        if routing_id != ticket.routing_id or (
            former and former.connection.number > connection.number and not former.connection.closed
        ):
            self.connections.cut(connection)
            return PeerMessage(ticket.peer, message, False)
        self.cut(ticket.peer)  # a peer gets one connection: its newest
        connection.named = True
        connection.deliver(message, now)
        route = _Route(ticket.peer, routing_id, connection)
        self._routes[ticket.peer] = self._routes_by_id[routing_id] = route
        return PeerMessage(ticket.peer, message, True)

    def reaches(self, peer: bytes) -> bool:
        route = self._routes.get(peer)
        return route is not None and not route.connection.closed

    def send(self, peer: bytes, frame: bytes, payload: Payload | None) -> bool:
        if not self.reaches(peer):
            return False
        try:
            return sockets.try_send(self._socket, self._routes[peer].routing_id, frame, payload)
        except zmq.ZMQError as error:
            if error.errno != zmq.EHOSTUNREACH:
                raise
            self.cut(peer)
            return False

    def beat(self, now: float) -> None:
        """Tell each dialler whose bytes are arriving, however slowly, that its connection works."""
        self.watch(now)
        self.connections.cut_overdue(now)
        for peer, route in list(self._routes.items()):
            if route.connection.closed or now > route.connection.active + DEAD_S:
                self.cut(peer)
            elif route.connection.active > route.answered:
                route.answered = now
                self.send(peer, b"", None)

    def cut(self, peer: bytes) -> None:
        if route := self._routes.pop(peer, None):
            del self._routes_by_id[route.routing_id]
            self.connections.cut(route.connection)

    def close(self, linger_s: float) -> None:
        self.monitor.close()
        self._socket.close(int(linger_s * 1000))
        self.connections.close()
        self.zap.close()


def _advice(bind: Endpoint, error: Exception) -> str:
    code = getattr(error, "errno", None)
    if code == errno.EADDRINUSE:
        return "the port is in use. Stop what holds it, or choose another."
    if code == errno.EACCES:
        return "this user may not listen on that port. Choose one above 1023."
    if isinstance(error, socket.gaierror | UnicodeError):
        why = f"the name does not resolve here ({error})"
    elif code in (errno.EADDRNOTAVAIL, errno.ENODEV):
        why = "this machine does not have that address"
    else:
        why = str(error)
    return f"{why}. If peers do reach this node there, bind tcp://0.0.0.0:{bind.port} instead."
