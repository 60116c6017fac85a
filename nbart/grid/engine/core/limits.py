"""How many transfers or copies one node has open, and who waits for a turn.

A transfer needs room on several nodes at once. If all that wait for one node were passed on to the
next full node whenever the first had room, a long queue would go back and forth, in quadratic time.
So only as many leave a node's queue as it has room for. Each takes a ticket, with which it goes
to the front of any other queue, and which it gives back when it opens.
"""

from collections import OrderedDict
from dataclasses import dataclass, field
from typing import Generic, TypeVar

T = TypeVar("T")


@dataclass(eq=False, slots=True, repr=False)
class Turn(Generic[T]):
    """The wait for one transfer or copy."""

    subject: T
    waits_for: "Limit[T] | None" = None
    ticket: "Limit[T] | None" = None

    def leave_queue(self) -> None:
        if limit := self.waits_for:
            del (limit.front if self.ticket else limit.queue)[self]
            self.waits_for = None

    def wait_for(self, limit: "Limit[T]") -> None:
        if limit is not self.waits_for:
            self.leave_queue()
            (limit.front if self.ticket else limit.queue)[self] = None
            self.waits_for = limit


@dataclass(eq=False, slots=True, repr=False)
class Limit(Generic[T]):
    most: int
    open: int = 0
    tickets: int = 0
    waived: bool = False  # the node is dead, or holds everybody up, so nothing waits for it
    front: OrderedDict[Turn[T], None] = field(default_factory=OrderedDict)
    queue: OrderedDict[Turn[T], None] = field(default_factory=OrderedDict)

    @property
    def full(self) -> bool:
        return self.open >= self.most and not self.waived

    def next_turn(self) -> Turn[T] | None:
        """Take the one whose turn has come out of the queue."""
        if self.front and not self.full:
            turn = self.front.popitem(last=False)[0]
        elif self.queue and (self.waived or self.open + self.tickets < self.most):
            turn = self.queue.popitem(last=False)[0]
            turn.ticket = self
            self.tickets += 1
        else:
            return None
        turn.waits_for = None
        return turn
