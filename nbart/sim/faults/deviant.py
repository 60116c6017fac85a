"""An honest machine, with something between it and its driver."""

import math
from collections.abc import Iterable
from typing import cast

from nbart.crypto.keys import SecretKey
from nbart.errors import TransferFailed
from nbart.model.certificate import Certificate
from nbart.model.progress import Progress
from nbart.model.records import Record
from nbart.protocol.effects import Effect, EndRole, Log, Send
from nbart.protocol.events import Event
from nbart.protocol.machine import Machine


class Deviant:
    """Passes everything through. A subclass overrides the hooks where it deviates."""

    def __init__(self, machine: Machine, key: SecretKey) -> None:
        self.role, self.node, self.roster = machine.role, machine.node, machine.roster
        self._machine, self._key = machine, key
        self._now = 0.0
        self._wake = math.inf  # when `_add` next has something to do
        self._stopped = False

    def as_machine(self) -> Machine:
        """It has all of a machine that a driver uses, and none of its insides."""
        return cast(Machine, self)

    def handle(self, event: Event, now: float) -> list[Effect]:
        if self._stopped:
            return []
        self._now = now
        effects: list[Effect] = []
        for effect in self._machine.handle(self._hear(event), now):
            if isinstance(effect, Log):
                self._learn(effect.record)
            effects += self._act(effect)
            if effects and isinstance(effects[-1], EndRole):
                self._stopped = True
                return effects
        return [*effects, *self._add()]

    def replay(self, record: Record) -> list[Record]:
        records = self._machine.replay(record)
        for learnt in records:
            self._learn(learnt)
        return records

    @property
    def deadline(self) -> float:
        return math.inf if self._stopped else min(self._machine.deadline, self._wake)

    @property
    def closed(self) -> bool:
        return self._machine.closed

    @property
    def certificate(self) -> Certificate | None:
        return self._machine.certificate

    def progress(self) -> Progress:
        return self._machine.progress()

    def _hear(self, event: Event) -> Event:
        """What the honest machine is told instead. A Tick tells it nothing."""
        return event

    def _learn(self, record: Record) -> None:
        """Sees each line that the honest machine logs or replays."""

    def _act(self, effect: Effect) -> Iterable[Effect]:
        """What is done instead."""
        return (effect,)

    def _add(self) -> Iterable[Effect]:
        """What is done besides, after each event."""
        return ()

    def _crash(self) -> EndRole:
        return EndRole(
            TransferFailed(f"{self.roster.transfer}: {self.node} crashed, as it was told.")
        )


class Silent(Deviant):
    def _act(self, effect: Effect) -> Iterable[Effect]:
        return () if isinstance(effect, Send) else (effect,)


class Slow(Deviant):
    """From its first message of one of these kinds, it holds all back for a while."""

    def __init__(
        self, machine: Machine, key: SecretKey, kinds: tuple[type, ...], delay_s: float
    ) -> None:
        super().__init__(machine, key)
        self._kinds, self._delay_s = kinds, delay_s
        self._held: list[Effect] = []

    def _act(self, effect: Effect) -> Iterable[Effect]:
        if not isinstance(effect, Send):
            return (*self._held, effect) if isinstance(effect, EndRole) else (effect,)
        if isinstance(effect.message, self._kinds):
            self._kinds, self._wake = (), self._now + self._delay_s
        if self._wake == math.inf:
            return (effect,)
        self._held.append(effect)
        return ()

    def _add(self) -> Iterable[Effect]:
        if self._now < self._wake:
            return ()
        held, self._held, self._wake = self._held, [], math.inf
        return held
