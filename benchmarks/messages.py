"""What one small message costs in `wire/` and `net/`, against release 1.

    python -m benchmarks.messages

Nine nodes, each connected to every other, pass a transfer's kinds of message around. One thread
polls them all, and the figure is that thread's CPU time, so encryption is not in it.
"""

import inspect
import os
import subprocess
import sys
import time
from statistics import median

NODES, ROUNDS, REPEATS = 9, 100, 3


def microseconds_per_message() -> float:
    """With whichever nbart this process imports."""
    from nbart.crypto.keys import SecretKey
    from nbart.model import messages as m
    from nbart.model.endpoint import Endpoint
    from nbart.model.manifest import Manifest
    from nbart.model.names import Role
    from nbart.net.transport import Transport
    from nbart.wire import packets

    keys = [SecretKey.generate() for _ in range(NODES)]
    nodes = {
        key.public.curve_key: Transport(key, Endpoint("127.0.0.1", 0), os.pipe()[0]) for key in keys
    }
    pairs = [(node, peer) for node in nodes.values() for peer in nodes if nodes[peer] is not node]
    for node, peer in pairs:
        node.admit(peer, nodes[peer].endpoint)
    reading = [True] if "reading" in inspect.signature(Transport.poll).parameters else []

    def turn(node: Transport) -> int:
        news = node.poll(0.0, *reading)
        list(news.connected)
        return sum(len(packets.decode(frame, payload)) for _, frame, payload in news.arrivals)

    def exchange(number: int) -> None:
        summary = m.Summary(Manifest.of(4096, [bytes(32)] * 5, 3), bytes(64))
        message = [summary, m.Pull(0, 1), m.Ack(bytes(32)), m.Hello()][number % 4]
        envelope = m.Envelope(f"t{number // 4}", bytes(32), Role.PRODUCER, Role.CONSUMER, message)
        for node, peer in pairs:
            node.send(peer, packets.encode(envelope))
        missing = len(pairs)
        while missing:
            for node in nodes.values():
                node.flush()
            time.sleep(0.005)  # for ZeroMQ's threads, so that few polls find nothing
            missing -= sum(map(turn, nodes.values()))

    for node, peer in pairs:
        node.hold(peer)
    for _ in range(200):  # until every dial is up
        time.sleep(0.01)
        sum(map(turn, nodes.values()))
    started = time.thread_time()
    for number in range(ROUNDS):
        exchange(number)
    spent_s = time.thread_time() - started
    for node in nodes.values():
        node.close(0)
    return spent_s / (ROUNDS * len(pairs)) * 1e6


def main() -> None:
    from tests.releases.history import release

    def measure(environment: dict[str, str]) -> float:
        command, safe = [sys.executable, __file__, "--one"], {"PYTHONSAFEPATH": "1"}
        return float(subprocess.check_output(command, env=os.environ | safe | environment))

    runs = [(measure(release(1).environment), measure({})) for _ in range(REPEATS)]
    old, new = map(median, zip(*runs, strict=True))
    print(f"one message, sent and received: {new:.0f} µs, {new / old:.2f} of release 1's")


if __name__ == "__main__":
    if sys.argv[1:] == ["--one"]:
        print(microseconds_per_message())
    else:
        main()
