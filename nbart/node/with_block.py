"""What `with` and `async with` do to a node, and to a connection to a served one."""

from abc import ABC, abstractmethod
from typing import Self


class ClosesWithBlock(ABC):
    """Leaving the block waits for the open roles. An exception stops them instead."""

    @abstractmethod
    def close(self, wait: bool = True) -> None: ...

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self.close(wait=kind is None)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        import asyncio  # only its users pay for the import

        try:
            await asyncio.to_thread(self.close, kind is None)
        except asyncio.CancelledError:
            self.close(wait=False)
            raise
