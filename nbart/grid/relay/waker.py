"""A descriptor by which any thread can end another's wait for its sockets."""

import socket
from contextlib import suppress


class Waker:
    def __init__(self) -> None:
        self._reader, self._writer = socket.socketpair()
        self._reader.setblocking(False)
        self._writer.setblocking(False)
        self.fd = self._reader.fileno()

    def ring(self, *_: object) -> None:
        with suppress(OSError):  # it is ringing already, or has been closed
            self._writer.send(b"!")

    def clear(self) -> None:
        with suppress(BlockingIOError):
            self._reader.recv(4096)

    def close(self) -> None:
        self._reader.close()
        self._writer.close()
