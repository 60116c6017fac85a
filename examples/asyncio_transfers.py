"""nbart in an asyncio program: ten transfers at once, while the event loop stays free.

    python examples/asyncio_transfers.py

All six nodes live in this process, to keep the example in one file.
"""

import asyncio
from contextlib import AsyncExitStack

import nbart


async def square(
    number: int, producers: list[nbart.Node], consumers: list[nbart.Node], observer: nbart.Node
) -> str:
    terms = nbart.Terms(
        f"square-{number}",
        producers=[node.member for node in producers],
        consumers=[node.member for node in consumers],
        observer=observer.member,
        faulty_producers=1,
        faulty_consumers=1,
    )
    closing = observer.observe(terms)
    for node in producers:
        node.produce(terms, str(number**2).encode())
    values = await asyncio.gather(*(node.consume(terms) for node in consumers))
    certified = ", ".join((await closing).certified_producers)
    return f"{number} squared is {' and '.join(v.decode() for v in values)}, from {certified}"


async def main() -> None:
    async with AsyncExitStack() as stack:
        producers = [await stack.enter_async_context(nbart.Node(f"p{k}")) for k in range(3)]
        consumers = [await stack.enter_async_context(nbart.Node(f"c{k}")) for k in range(2)]
        observer = await stack.enter_async_context(nbart.Node("observer"))
        jobs = (square(number, producers, consumers, observer) for number in range(10))
        print(*await asyncio.gather(*jobs), sep="\n")


if __name__ == "__main__":
    asyncio.run(main())
