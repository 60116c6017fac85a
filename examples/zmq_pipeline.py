"""nbart in a hand-written ZeroMQ pipeline that has its own context and CURVE authenticator.

    python examples/zmq_pipeline.py

Three processes list primes, and one of them lies. Two more add the primes up. The pipeline's own
sockets carry members, terms and the two sums, and the primes go through nbart. Each node has a
private context, so the pipeline's authenticator never sees nbart's connections.
"""

import dataclasses
import json
import math
import multiprocessing
from typing import Any

import zmq
from zmq.auth.thread import ThreadAuthenticator

import nbart

PRODUCERS, CONSUMERS, LIAR = ("p0", "p1", "p2"), ("c0", "c1"), "p1"
TIMEOUT_MS = 120_000


def primes_below(limit: int) -> list[int]:
    return [n for n in range(2, limit) if all(n % d for d in range(2, math.isqrt(n) + 1))]


def terms_of(order: dict[str, Any]) -> nbart.Terms:
    """Members are three strings each, so they travel as JSON."""
    members = {name: nbart.Member(**fields) for name, fields in order["members"].items()}
    producers, consumers = ([members[name] for name in side] for side in (PRODUCERS, CONSUMERS))
    return nbart.Terms("primes", producers, consumers, members["hub"], 1, 1)


def work(name: str, hub: str, hub_key: bytes, keys: tuple[bytes, bytes]) -> None:
    with zmq.Context() as context, context.socket(zmq.DEALER) as link, nbart.Node(name) as node:
        link.curve_serverkey, (link.curve_publickey, link.curve_secretkey) = hub_key, keys
        link.rcvtimeo = link.linger = TIMEOUT_MS
        link.connect(hub)
        link.send_json(dataclasses.asdict(node.member))
        order = link.recv_json()
        if name in PRODUCERS:
            primes = primes_below(order["limit"]) + [91] * (name == LIAR)
            node.produce(terms_of(order), json.dumps(primes).encode())
        else:
            primes = json.loads(node.consume(terms_of(order)).result())
            link.send_json(f"{name}: {len(primes)} primes, which add up to {sum(primes)}")


class KnownKeys:
    """Whom the pipeline admits."""

    def __init__(self, keys: set[bytes]) -> None:
        self.keys = keys

    def callback(self, domain: str, key: bytes) -> bool:
        return key in self.keys


def direct(hub: zmq.Socket, observer: nbart.Node) -> None:
    members, routes = {"hub": dataclasses.asdict(observer.member)}, []
    for _ in (*PRODUCERS, *CONSUMERS):
        route, text = hub.recv_multipart()
        member = json.loads(text)
        members[member["name"]] = member
        routes.append(route)
    order = {"members": members, "limit": 10_000}
    closing = observer.observe(terms_of(order), grace=5)
    for route in routes:
        hub.send_multipart([route, json.dumps(order).encode()])
    print(*sorted(json.loads(hub.recv_multipart()[1]) for _ in CONSUMERS), sep="\n")
    for name, reason in closing.result().withheld_producers.items():
        print(f"{name} is not certified: {reason}")


def main() -> None:
    hub_public, hub_secret = zmq.curve_keypair()
    keys = {name: zmq.curve_keypair() for name in (*PRODUCERS, *CONSUMERS)}
    spawn = multiprocessing.get_context("spawn")  # a ZeroMQ context does not survive a fork
    with zmq.Context() as context, context.socket(zmq.ROUTER) as hub, nbart.Node("hub") as observer:
        authenticator = ThreadAuthenticator(context)
        authenticator.start()
        try:
            known = KnownKeys({public for public, _ in keys.values()})
            authenticator.configure_curve_callback(credentials_provider=known)
            hub.curve_server, hub.curve_secretkey, hub.rcvtimeo = True, hub_secret, TIMEOUT_MS
            address = f"tcp://127.0.0.1:{hub.bind_to_random_port('tcp://127.0.0.1')}"
            workers = [
                spawn.Process(target=work, args=(name, address, hub_public, pair), daemon=True)
                for name, pair in keys.items()
            ]
            for worker in workers:
                worker.start()
            direct(hub, observer)
            for worker in workers:
                worker.join()
        finally:
            authenticator.stop()


if __name__ == "__main__":
    main()
