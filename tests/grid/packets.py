"""A sample of each of the grid's messages, and a fuzzer for their decoder.

python -m tests.grid.packets ROUNDS
"""

import random
import sys
import time
import tracemalloc
import typing
from dataclasses import dataclass

from nbart.crypto.keys import SecretKey
from nbart.errors import Malformed
from nbart.grid.engine import effects, events
from nbart.grid.exchange import codec, messages
from nbart.model.control import NamedTerms
from nbart.model.terms import Member

ALL = frozenset(typing.get_args(messages.Message))
KEY = str(SecretKey(bytes(32)).public)
PRINT = events.Fingerprint(5, bytes(range(32)), False)
TERMS = NamedTerms("task1", ("w0", "w1", "w2"), ("driver",), "driver", 1, 0)
FAILURE = events.Failure("ValueError: no", "Traceback\n  here")
SAMPLES = [
    messages.Meet(Member("w2", "tcp://127.0.0.1:5", KEY), True, b"secret"),
    messages.Part("w2"),
    messages.Supply("task1", TERMS, b"digest"),
    messages.Take("task1", PRINT, TERMS, ("w2",)),
    effects.Abandon("w1", "task1.2"),
    messages.TicketedCopy("w1", "task1", PRINT, "w0", b"ticket"),
    effects.Drop("w1", "task1"),
    effects.Probe("w1", "w0"),
    messages.Certified("job1", None),
    messages.Earned(b"a statement"),
    messages.Run("task2", PRINT, b"work", {"task1": PRINT}, b"ticket"),
    effects.Halt("task2", "w1"),
    messages.Stop(),
    events.ReplicaBegan("task2", "w1"),
    messages.Voted(
        "task2", events.Vote((PRINT, PRINT), FAILURE), {3: "text"}, 0.25, "", {2: b"part"}
    ),
    events.ReplicaDeclined("task2", "w1", "it lacks the module scipy"),
    events.Arrived("task1", "w1"),
    events.Moved("task1", "w1"),
    events.Missed("task1", "w1", "w0", "why"),
    events.Unreachable("task1", "w1", "w0"),
    events.Probed("w1", "w0", True),
    messages.CertificateWanted("job1"),
    messages.Pull(1, "task1", bytes(32), 2**18, b"ticket"),
    messages.Piece(1, 2**18, b"data"),
    messages.Enrol(KEY, bytes(64)),
    messages.Enrolled("w1", "lab", "its key"),
    messages.Knock(),
    messages.Leave(),
    messages.Welcome(2**63, "3.0.0", "cpython-311"),
    messages.Join("3.0.0", 4, "tcp://127.0.0.1:5", "host", {"architecture": "x86_64"}),
    messages.Ignore("task1", ("w2",)),
    messages.Refused("it has been revoked"),
]


@dataclass
class Worst:
    read: int = 0  # packets that were not refused
    seconds: float = 0.0
    memory_bytes: int = 0


def _field(number, body):
    length, size = bytearray(), len(body)
    while size > 127:
        length.append(size & 127 | 128)
        size >>= 7
    tag = number << 3 | 2
    return (
        bytes([tag] if tag < 128 else [tag & 127 | 128, tag >> 7]) + length + bytes([size]) + body
    )


def _mutated(rng, data):
    data = bytearray(data)
    for _ in range(rng.randrange(1, 4)):
        at, width = rng.randrange(len(data) + 1), rng.randrange(1, 5)
        data[at : at + rng.choice([0, width, width])] = rng.randbytes(rng.choice([0, width, width]))
    return bytes(data)


def _swollen(rng):
    """One message of any kind, with one field repeated, or made long."""
    unit = rng.choice([b"", b"\0", b"\x1b", bytes(41), _field(2, b"\1" * 16_000), b"\x08\x01"])
    count = rng.choice([10, 3000, 11_000, codec.MAX_PACKET_BYTES]) // (len(unit) // 64 + 1)
    count = min(count, codec.MAX_PACKET_BYTES // (len(unit) + 4) - 10)
    number = rng.randrange(1, 6)
    body = _field(number, unit) * count if rng.random() < 0.5 else _field(number, unit * count)
    kind = rng.choice([*range(1, 13), *range(20, 29), 21, 21, 21, 40, 41, *range(50, 56)])
    return b"\x08\x01" + _field(3, _field(kind, body))


def fuzz(rounds, seed):
    rng, worst = random.Random(seed), Worst()
    valid = [codec.encode(1, [message]) for message in SAMPLES]
    for turn in range(rounds):
        data = _swollen(rng) if turn % 20 == 0 else _mutated(rng, rng.choice(valid))
        traced = turn % 40 == 0  # which is slow, so the others are timed
        if traced:
            tracemalloc.start()
        started = time.process_time()
        try:
            codec.decode(data, "w1", ALL)
            worst.read += 1
        except Malformed:
            pass
        finally:
            if traced:
                worst.memory_bytes = max(worst.memory_bytes, tracemalloc.get_traced_memory()[1])
                tracemalloc.stop()
            else:
                worst.seconds = max(worst.seconds, time.process_time() - started)
    return worst


if __name__ == "__main__":
    print(fuzz(int(sys.argv[1]), seed=0))
