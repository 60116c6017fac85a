"""The simplest ways to move the value, on the same CURVE sockets, hash and disk as nbart.

Each streams with no flow control, log, signature or acknowledgement, and hashes while it sends.
"""

import os
import time
from pathlib import Path
from types import SimpleNamespace

import zmq
from blake3 import blake3

from benchmarks.crew import Crew, each
from nbart.model.limits import CHUNK_BYTES
from nbart.model.shape import Shape
from nbart.store.files import write_behind

STALL_TIMEOUT_S = 1.0  # how long `fetch` waits for a stalled producer: far less than it could dare


def connect(crew: Crew) -> None:
    listeners = each(crew.consumers, _listen)
    each(crew.producers, _dial, listeners)
    each(crew.consumers, _drop, len(crew.producers))


def wire(crew: Crew, shape: Shape, value: Path) -> float:
    """nbart's own bytes, moved and dropped."""
    block_bytes = -(-value.stat().st_size // shape.blocks)
    started = time.monotonic()
    for i, producer in enumerate(crew.producers):
        producer.start(_send_zeros, shape.conset(i), block_bytes)
    total = block_bytes * (shape.blocks + shape.faulty_producers)
    return _finish(crew, started, each(crew.consumers, _drop, total))


def copies(crew: Crew, value: Path, count: int, fault: str = "") -> float:
    """Every producer hashes the value, and each consumer takes `count` copies of it.

    With a `fault`, which is `lies` or `stalls`, each consumer must then turn to another producer.
    """
    started, producers = time.monotonic(), len(crew.producers)
    for attempt, how in enumerate([fault, ""] if fault else [""]):
        for i, producer in enumerate(crew.producers):
            takers = [
                j
                for j in range(len(crew.consumers))
                if (i - j * count - attempt) % producers < count
            ]
            producer.start(_send_copies, value, takers, how, attempt == 0)
        ends = each(crew.consumers, _take_copies, value, count, producers * (attempt == 0))
        seconds = _finish(crew, started, ends)
    each(crew.consumers, _check, value)
    return seconds


def _finish(crew: Crew, started: float, ends: list[float]) -> float:
    for producer in crew.producers:
        producer.result()
    return max(ends) - started


def _listen(own: SimpleNamespace) -> tuple[str, bytes]:
    public, secret = zmq.curve_keypair()
    sock = own.inlet = zmq.Context.instance().socket(zmq.PULL)
    sock.curve_secretkey, sock.curve_server, sock.rcvhwm = secret, True, 8
    sock.bind(f"tcp://{own.host}:*")
    return sock.last_endpoint.decode(), public


def _dial(own: SimpleNamespace, listeners: list[tuple[str, bytes]]) -> None:
    own.outlets = []
    for endpoint, server_key in listeners:
        sock = zmq.Context.instance().socket(zmq.PUSH)
        sock.curve_publickey, sock.curve_secretkey = zmq.curve_keypair()
        sock.curve_serverkey, sock.sndhwm = server_key, 8
        sock.connect(endpoint)
        sock.send(b"!")
        own.outlets.append(sock)


def _drop(own: SimpleNamespace, total_bytes: int) -> float:
    while total_bytes:
        total_bytes -= len(own.inlet.recv(copy=False))
    return time.monotonic()


def _send_zeros(own: SimpleNamespace, takers: tuple[int, ...], block_bytes: int) -> None:
    chunk = memoryview(bytes(CHUNK_BYTES))
    for offset in range(0, block_bytes, CHUNK_BYTES):
        for j in takers:
            own.outlets[j].send(chunk[: block_bytes - offset], copy=False)


def _send_copies(
    own: SimpleNamespace, value: Path, takers: list[int], fault: str, vote: bool
) -> None:
    hasher, size, name = blake3(), value.stat().st_size, own.name.encode()
    with value.open("rb", buffering=0) as file:
        while (takers or vote) and (chunk := file.read(CHUNK_BYTES)):
            if vote:
                hasher.update(chunk)
            if fault == "lies" and file.tell() == size:
                chunk = bytes(len(chunk))
            for j in takers if fault != "stalls" or file.tell() <= size / 2 else ():
                own.outlets[j].send_multipart([name, chunk], copy=False)
    for outlet in own.outlets if vote else ():
        outlet.send_multipart([b"vote", hasher.digest()])


def _take_copies(own: SimpleNamespace, value: Path, count: int, votes: int) -> float:
    """Hashes every copy, and writes only the first to arrive: the best that it could hope for."""
    hashers: dict[bytes, blake3] = {}
    size = value.stat().st_size
    owed_bytes, own.output = count * size, value.with_name(f"{own.name}.copy")
    with own.output.open("wb", buffering=0) as file:
        while votes or (owed_bytes and own.inlet.poll(STALL_TIMEOUT_S * 1000)):
            sender, frame = own.inlet.recv(), own.inlet.recv(copy=False)
            if sender == b"vote":
                votes, own.vote = votes - 1, frame.bytes
                continue
            owed_bytes -= len(frame)
            hashers.setdefault(sender, blake3()).update(frame.buffer)
            if sender == next(iter(hashers)):
                file.write(frame.buffer)
                write_behind(file.fileno(), file.tell() - len(frame), len(frame), size)
        own.verified = not owed_bytes and all(h.digest() == own.vote for h in hashers.values())
        if own.verified:
            os.fsync(file.fileno())
    return time.monotonic()


def _check(own: SimpleNamespace, value: Path) -> None:
    assert own.verified
    own.output.unlink()
