"""Four owners lend their machines to count primes, and one of them guesses in place of counting.

    python examples/pool.py [--watch]

The pool is a real one, on loopback and in a temporary folder. Its workers are `nbart work`
processes, which each owner would start on a machine of its own. With --watch it counts for longer,
so that you have time to open its live page.
"""

import argparse
import math
import os
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, chdir
from pathlib import Path

from nbart.grid import Grid

NBART = [sys.executable, "-m", "nbart"]
OWNERS, CHEAT = ("north", "east", "south", "west"), "east"
MILLION = 10**6


def count_primes(million: int) -> int:
    """How many there are among the million numbers from `million * MILLION`."""
    start, end = million * MILLION, (million + 1) * MILLION
    if os.environ.get("GUESS_PRIMES"):  # this stands for a machine that has been tampered with
        return round(MILLION / math.log(end))
    sieve = bytearray([1]) * MILLION
    for factor in (2, *range(3, math.isqrt(end) + 1, 2)):
        first = max(factor * factor - start, -start % factor)
        sieve[first::factor] = bytes(len(range(first, MILLION, factor)))
    return sieve.count(1, 0 if million else 2)


def nbart(*words: str) -> str:
    """Show a command, run it, and return what it has printed."""
    print("$ nbart", shlex.join(words), flush=True)
    done = subprocess.run([*NBART, *words], capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return done.stdout


def start_worker(owner: str, stack: ExitStack) -> subprocess.Popen[str]:
    """The operator invites the owner, and the owner joins with the invitation."""
    invitation = nbart("pool", "invite", "pool", owner).strip()
    print(f"$ nbart work {invitation[:24]}... --home {owner} &", flush=True)
    worker = subprocess.Popen(
        [*NBART, "work", "-", "--home", owner],
        stdin=subprocess.PIPE,  # since any user of a machine can read a command's arguments
        stderr=stack.enter_context(open(f"{owner}.log", "w")),  # noqa: SIM115
        env=os.environ | {"GUESS_PRIMES": "yes" if owner == CHEAT else ""},
        text=True,
    )
    stack.callback(worker.wait)
    stack.callback(worker.terminate)
    with worker.stdin:
        worker.stdin.write(invitation)
    return worker


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def run(millions: int, dashboard: int | None, stack: ExitStack) -> None:
    nbart("pool", "init", "pool", "--address", f"127.0.0.1:{free_port()}")
    with Grid("pool", dashboard=dashboard) as grid:
        workers = {owner: start_worker(owner, stack) for owner in OWNERS}
        while len(grid.workers) < len(OWNERS):  # a real program need not wait: its calls do
            for owner, worker in workers.items():
                if worker.poll() is not None:
                    sys.exit(Path(f"{owner}.log").read_text())
            time.sleep(0.1)

        print(f"\nCounting primes, a million numbers in each call. {CHEAT} guesses.", flush=True)
        primes = sum(grid.map(count_primes, range(millions)))
        outvoted = {owner for dispute in grid.disputes() for owner in dispute.domains}
    print(f"\nThere are {primes:,} primes below {millions * MILLION:,}.")
    print(f"Caught lying: {', '.join(sorted(outvoted))}. The ledger pays the rest:\n")
    print(nbart("ledger", "pool", "--by", "owner"), end="")


def main() -> None:
    parser = argparse.ArgumentParser(description="Count primes on a pool that has a liar in it.")
    parser.add_argument("--watch", action="store_true", help="count for longer, with a live page")
    watch = parser.parse_args().watch
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it cleans up then too
    try:
        with tempfile.TemporaryDirectory() as folder, chdir(folder), ExitStack() as stack:
            run(3000 if watch else 100, 0 if watch else None, stack)
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
