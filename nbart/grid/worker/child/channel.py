"""Messages between a ChildProcess and its runner: each is its length, and then its bytes."""

import socket

_LENGTH_BYTES = 8
_JOINED_BYTES = 2**16


def send(channel: socket.socket, message: bytes) -> None:
    """It raises no SIGPIPE, which some programs leave deadly."""
    length = len(message).to_bytes(_LENGTH_BYTES)
    for part in (length + message,) if len(message) <= _JOINED_BYTES else (length, message):
        channel.sendall(part, socket.MSG_NOSIGNAL)


def receive(channel: socket.socket) -> bytearray:
    return _exactly(channel, int.from_bytes(_exactly(channel, _LENGTH_BYTES)))


def _exactly(channel: socket.socket, size_bytes: int) -> bytearray:
    rest = memoryview(data := bytearray(size_bytes))
    while rest:
        if not (count := channel.recv_into(rest)):
            raise EOFError
        rest = rest[count:]
    return data
