"""A pipeline's messages, and what its sockets have in common."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TypeAlias

import zmq

from nbart.errors import UsageError
from nbart.net.sockets import POLLIN, Socket, readiness

Frames: TypeAlias = tuple[bytes, ...]

_FRAME_BYTES = 64  # what ZeroMQ spends on a frame, even an empty one


def memory_bytes(frames: Frames) -> int:
    return sum(map(len, frames)) + _FRAME_BYTES * len(frames)


def next_message(sock: Socket) -> Frames | None:
    return tuple(sock.recv_multipart()) if readiness(sock) & POLLIN else None


def wait_for_any(things: Sequence["Socket | int"], timeout_s: float) -> list["Socket | int"]:
    """The sockets and descriptors that can be read."""
    timeout_ms = math.ceil(1000 * min(max(0.0, timeout_s), 60.0))
    return [it for it, _ in zmq.zmq_poll([(it, POLLIN) for it in things], timeout_ms)]


@contextmanager
def opening(sock: Socket, verb: str, endpoint: str) -> Iterator[None]:
    """Around a `bind` or a `connect`, whose error it puts into words."""
    if not endpoint.startswith(("tcp://", "ipc://")) or not endpoint.isprintable():
        raise UsageError(f"{endpoint!r} is not like tcp://127.0.0.1:5557 or ipc:///tmp/tasks.")
    sock.linger, sock.ipv6 = 0, "[" in endpoint
    try:
        yield
    except zmq.ZMQError as error:
        advice = "Give another endpoint, such as tcp://127.0.0.1:5557."
        if verb != "bind" and "*" in endpoint:
            advice = "Only a socket that binds can have a *. Give the host and port that it is at."
        why = zmq.strerror(error.errno or 0)
        raise UsageError(f"cannot {verb} {endpoint}: {why}. {advice}") from None
