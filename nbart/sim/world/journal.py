"""One party's log, in memory: records always, and real lines if they are asked for."""

from collections import deque
from collections.abc import Callable
from random import Random

from nbart.crypto.keys import SecretKey
from nbart.model.certificate import LogHead
from nbart.model.names import Party
from nbart.model.records import LogSigned, Record
from nbart.model.terms import Roster
from nbart.protocol.machine import Machine
from nbart.protocol.replay import Replay
from nbart.store.chain import EMPTY
from nbart.store.log import LogWriter, read_entries


class SimulatedJournal:
    def __init__(self, roster: Roster, party: Party, clock: Callable[[], float] | None) -> None:
        """Without a clock it renders no lines, which is much quicker."""
        self.records: list[Record] = []
        self.lines: list[bytes] = []
        self.synced = 0  # how many records a crash cannot take
        self._roster, self._party, self._clock = roster, party, clock
        self._writer: LogWriter | None = None

    @property
    def head(self) -> LogHead:
        return self._writer.head if self._writer else LogHead(len(self.records), EMPTY.hash)

    def resume(self, machine: Machine) -> None:
        """Bring a new machine to where the log ends, and finish a step that a crash cut short."""
        if self._clock:
            last = deque(read_entries(line.rstrip() for line in self.lines), maxlen=1)
            self._writer = LogWriter(
                self._roster, self._party, self._clock, self.lines.append, *last
            )
        replay = Replay(machine)
        for record in self.records:
            if not isinstance(record, LogSigned):
                replay.feed(record)
        for record in replay.due:
            self.append(record)

    def append(self, record: Record) -> None:
        self.records.append(record)
        if self._writer:
            self._writer.append(record)

    def sign(self, key: SecretKey) -> None:
        if not isinstance(self.records[-1], LogSigned):
            self.records.append(LogSigned(b""))  # only a rendered log has a head to sign
            if self._writer:
                self._writer.sign(key)

    def crash(self, rng: Random) -> None:
        """Of the lines that were not synced, any first few may have reached the disk."""
        self.synced = rng.choice((self.synced, rng.randint(self.synced, len(self.records))))
        del self.records[self.synced :], self.lines[self.synced :]
