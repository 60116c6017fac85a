"""One transfer from three producers to two consumers, with one producer lying.

All six nodes run in this process, over real sockets. In a real cluster each runs on its own
machine, and only `member` and `terms`, which hold no secret, pass between them.
"""

from contextlib import ExitStack

import nbart


def primes_below(limit: int) -> bytes:
    primes = (n for n in range(2, limit) if all(n % d for d in range(2, int(n**0.5) + 1)))
    return " ".join(map(str, primes)).encode()


def main() -> None:
    with ExitStack() as stack:
        names = "p0", "p1", "p2", "c0", "c1", "observer"
        p0, p1, p2, c0, c1, observer = (stack.enter_context(nbart.Node(name)) for name in names)
        terms = nbart.Terms(
            "primes",
            producers=[p0.member, p1.member, p2.member],
            consumers=[c0.member, c1.member],
            observer=observer.member,
            faulty_producers=1,
            faulty_consumers=1,
        )

        p0.produce(terms, primes_below(10_000))
        p1.produce(terms, b"2 3 5 7 9 11")  # the liar saves itself the work
        p2.produce(terms, primes_below(10_000))
        consumed = {node.name: node.consume(terms) for node in (c0, c1)}
        closing = observer.observe(terms, grace=2)

        for name, handle in consumed.items():
            print(f"{name} has {len(handle.result().split())} primes")
        certificate = closing.result()
        print("certified:", *certificate.certified_producers, *certificate.certified_consumers)
        for name, reason in certificate.withheld_producers.items():
            print(f"withheld from {name}: {reason}")


if __name__ == "__main__":
    main()
