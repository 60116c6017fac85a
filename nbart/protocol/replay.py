"""Feeding a log back to a machine. A restart and an audit both do this."""

from collections import deque

from nbart.errors import CheckFailed
from nbart.model.names import Party, Role
from nbart.model.records import Record
from nbart.model.terms import Roster
from nbart.protocol.consumer import Consumer
from nbart.protocol.machine import Machine
from nbart.protocol.observer import Observer
from nbart.protocol.producer import Producer


class Replay:
    """Each record must be either news that the machine accepts, or the consequence now due."""

    def __init__(self, machine: Machine) -> None:
        self.machine = machine
        self.due: deque[Record] = deque()  # left over if a crash cut a step short

    def feed(self, record: Record) -> None:
        """Raises CheckFailed, with the rule that the record breaks."""
        is_news = not self.due
        if is_news:
            self.due += self.machine.replay(record)
        if self.due.popleft() != record:
            raise CheckFailed(
                "it counts a report that is invalid, or rejects one that is valid"
                if is_news
                else "it is not the change of state that the line before it causes"
            )


def keyless_machine(roster: Roster, party: Party) -> Machine:
    """A machine for someone who only reads the party's log."""
    if party not in roster.parties:
        raise CheckFailed(f"its terms have no {party.role} called {party.node}")
    if party.role is Role.OBSERVER:
        return Observer(roster)
    return (Producer if party.role is Role.PRODUCER else Consumer)(roster, party.node)
