"""HTTP for the live page. It only reads, and bounds what visitors can cost the grid's process."""

import errno
import io
import ipaddress
import logging
import socket
import socketserver
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from nbart.errors import UsageError
from nbart.model.endpoint import Endpoint
from nbart.store import files

MAX_CONNECTIONS = 32  # one more closes the oldest, so idle ones cannot keep anybody out
CONNECTION_S = 10.0  # for a request and its answer together
MAX_REQUEST_BYTES = 32 * 1024  # a browser sends the cookies of every server on localhost
MAX_PIECES = 64  # in which a request may arrive
PAUSE_S = 0.02  # after each connection, since its thread takes turns with the engine's for the GIL

_log = logging.getLogger("nbart")


class Answer(NamedTuple):
    kind: str
    body: bytes
    policy: str = "default-src 'none'"  # its Content-Security-Policy


class Server(socketserver.ThreadingTCPServer):
    """It listens from the start, and answers once it is told to `serve`."""

    allow_reuse_address = daemon_threads = True
    request_queue_size = 128

    def __init__(self, endpoint: Endpoint) -> None:
        self.address_family = socket.AF_INET6 if endpoint.ipv6 else socket.AF_INET
        self.answer: Callable[[str], Answer | None] = lambda path: None
        self._endpoint, self._lock = endpoint, threading.Lock()
        self._deadlines: dict[socket.socket, float] = {}  # of the connections, oldest first
        self._thread = threading.Thread(
            target=self.serve_forever, args=(0.2,), name="nbart-dashboard", daemon=True
        )
        try:
            super().__init__(endpoint, _Handler)
        except (OSError, UnicodeError) as error:
            raise UsageError(_cannot_listen(endpoint, error)) from None
        host = self._machine if endpoint.wildcard else endpoint.host
        self.url = _url(Endpoint(host, self.server_address[1]))

    def serve(self, answer: Callable[[str], Answer | None]) -> None:
        self.answer = answer
        self._thread.start()

    def close(self) -> None:
        _hang_up(self.socket)  # which frees the port even if a forked child has a copy of it
        if self._thread.is_alive():
            self.shutdown()
        self.server_close()
        with self._lock:
            for connection in self._deadlines:
                _hang_up(connection)

    @cached_property
    def _machine(self) -> str:
        """This machine's name, if that leads anywhere."""
        try:
            socket.getaddrinfo(socket.gethostname(), None)
        except (OSError, UnicodeError):
            return "localhost"
        return socket.gethostname()

    @property
    def _on_loopback(self) -> bool:
        return ipaddress.ip_address(str(self.server_address[0])).is_loopback

    @cached_property
    def _names(self) -> set[str]:
        names = {"localhost", self._endpoint.host}
        if not self._on_loopback:
            names |= {socket.gethostname(), socket.getfqdn()}
        return {name.lower() for name in names}

    def is_own(self, host: str) -> bool:
        """A foreign site can point its own name at this machine, and a browser would then let that
        site read the page. It cannot do that with a number. Any port will do, as after `ssh -L`."""
        try:
            parts = urlsplit(f"//{host}")
            name, _ = parts.hostname or "", parts.port
            if parts.netloc != host or "@" in host:
                return False
            if name.removesuffix(".") in self._names:
                return True
            address = ipaddress.ip_address(name)
        except ValueError:
            return False
        return address.is_loopback or not self._on_loopback

    # What `socketserver` calls.

    def verify_request(self, request: Any, client_address: Any) -> bool:
        with self._lock:
            if len(self._deadlines) >= MAX_CONNECTIONS:
                self._drop(next(iter(self._deadlines)))
            self._deadlines[request] = time.monotonic() + CONNECTION_S
        return True

    def service_actions(self) -> None:
        now = time.monotonic()
        with self._lock:
            for connection in [it for it, deadline in self._deadlines.items() if deadline < now]:
                self._drop(connection)
        time.sleep(PAUSE_S)

    def _drop(self, connection: socket.socket) -> None:
        del self._deadlines[connection]
        _hang_up(connection)

    def shutdown_request(self, request: Any) -> None:
        with self._lock:
            self._deadlines.pop(request, None)
        super().shutdown_request(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        _log.exception("the live page could not answer")


class _Handler(BaseHTTPRequestHandler):
    server: Server
    connection: socket.socket
    server_version, sys_version = "nbart", ""

    def handle(self) -> None:
        with suppress(OSError):  # the visitor has left, or its time is up
            if request := self._read_request():
                self.rfile.close()
                self.rfile = io.BytesIO(request)
                self.handle_one_request()

    def _read_request(self) -> bytes | None:
        """The library would read, and parse, megabytes of headers."""
        request = b""
        for _ in range(MAX_PIECES):
            if not (piece := self.connection.recv(MAX_REQUEST_BYTES - len(request))):
                break
            request += piece
            if b"\n\r\n" in request or b"\n\n" in request:
                return request
        return None

    def do_GET(self) -> None:
        hosts = self.headers.get_all("Host", [])
        if len(hosts) != 1 or not self.server.is_own(hosts[0].strip()):
            text = (
                "This page does not answer to that name. Use the name that `dashboard` was given."
            )
            self._send(HTTPStatus.FORBIDDEN, _plain(text))
        elif answer := self.server.answer(self.path.partition("?")[0]):
            self._send(HTTPStatus.OK, answer)
        else:
            self._send(HTTPStatus.NOT_FOUND, _plain("There are /, /status.json and /metrics."))

    do_HEAD = do_GET

    def _refuse(self) -> None:
        self._send(HTTPStatus.METHOD_NOT_ALLOWED, _plain("This page can only be read."))

    do_POST = do_PUT = do_PATCH = do_DELETE = do_OPTIONS = _refuse

    def _send(self, status: HTTPStatus, answer: Answer) -> None:
        self.send_response(status)
        self.send_header("Allow", "GET, HEAD")
        self.send_header("Content-Type", answer.kind)
        self.send_header("Content-Length", str(len(answer.body)))
        self.send_header("Content-Security-Policy", answer.policy)
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(answer.body)

    def log_message(self, format: str, *args: Any) -> None:
        """Standard error belongs to the user's program."""


def _plain(text: str) -> Answer:
    return Answer("text/plain; charset=utf-8", f"{text}\n".encode())


def _hang_up(connection: socket.socket) -> None:
    """Unlike `close`, it also wakes the thread that waits on the socket."""
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


def _url(endpoint: Endpoint) -> str:
    return f"http://{str(endpoint).removeprefix('tcp://')}/"


def _cannot_listen(endpoint: Endpoint, error: Exception) -> str:
    where = f"the dashboard cannot listen on {str(endpoint).removeprefix('tcp://')}"
    number = error.errno if isinstance(error, OSError) else None
    if number == errno.EADDRINUSE:
        return f"{where}: that port is in use. Choose another, or 0 for any free one."
    if number == errno.EACCES:
        return f"{where}: that port is not allowed. Choose one above 1023, or 0 for any free one."
    why = files.cause(error) if isinstance(error, OSError) else "that is not a host's name"
    return f"{where}: {why}. Give an address of this machine, or only a port."
