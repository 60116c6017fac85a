"""Admitted peers that send random flags and commands: `python -m tests.net.random_frames N`.

It ends well only if libzmq did not abort, and an honest peer kept its one connection throughout.
"""

import random
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial

from nbart.crypto.keys import SecretKey
from nbart.model.endpoint import Endpoint
from tests.net.ends import Ends
from tests.net.raw_peer import PING, RawPeer

BODIES = [b"", b"x", PING, b"\x04PING", b"\x04PING\0\1" + bytes(40), b"\x04PONG", b"\xff"]
BODIES += [b"\x09SUBSCRIBE", b"\x06CANCELx", b"\x05ERROR\x03400", b"\x05READY", bytes(70_000)]


def misbehave(connect, rng):
    with suppress(OSError, IndexError), connect() as peer:  # the node may cut it at any time
        for _ in range(rng.randint(1, 4)):
            frames = [(rng.choice([0, 1, 2, 3, 255]), rng.choice(BODIES)) for _ in range(8)]
            peer.send(*frames[: rng.randint(1, 8)] * rng.choice([1, 1, 20]))
        if rng.random() < 0.3:
            peer.send_raw(rng.randbytes(rng.randint(1, 40)))
        if rng.random() < 0.7:
            peer.reset()


def main(rounds):
    with ExitStack() as stack, ThreadPoolExecutor(1) as pool:
        ends = Ends(stack)
        honest, node = ends.pair()
        for seed in range(rounds):
            rng, key = random.Random(seed), SecretKey.generate()
            with socket.create_server(("127.0.0.1", 0)) as server:
                if seed % 2:
                    node.transport.admit(key.public.curve_key, Endpoint(*server.getsockname()))
                    node.transport.hold(key.public.curve_key)
                    connect = partial(RawPeer.accept, server, key)
                else:
                    node.transport.admit(key.public.curve_key, None)
                    options = {"wait": rng.random() < 0.8, "Identity": rng.choice([b"", b"same"])}
                    connect = partial(RawPeer.dial, node.endpoint.port, key, node.id, **options)
                work = pool.submit(misbehave, connect, rng)
                ends.until(work.done)
                work.result()
            ends.tell(honest, node, b"%d" % seed)
            node.transport.expel(key.public.curve_key)
            node.got.clear()
        assert node.connected.count(honest.id) == 1


if __name__ == "__main__":
    main(int(sys.argv[1]))
