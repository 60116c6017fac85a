"""Finding the peer whose handshake aborts the node, and no longer dialling it.

A peer that is dialled can trip an assertion in libzmq. The node notes its handshakes in memory
that it shares with its parent, which reads them after an abort:

    in a handshake at an abort  ->  a suspect: dialled, but never beside another suspect
    alone in one, as a suspect  ->  barred: not dialled, though it may dial in

Each abort makes a new suspect or bars one, so a few end it. Both wear off.
"""

import mmap
import struct
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from nbart.crypto.keys import PublicKey
from nbart.model.limits import MAX_NODE_NAME_CHARS
from nbart.model.terms import Member

SUSPECT_S = 600.0
FIRST_BAR_S, LONGEST_BAR_S = 600.0, 6 * 3600.0

_SLOT = struct.Struct(f"32s{MAX_NODE_NAME_CHARS}s")  # a CURVE key, and a name
_SLOTS = 16384  # as many as a node can have sockets
_QUEUE_S = 2.0  # a suspect that has not asked for this long has left the queue


class Handshakes:
    """The handshakes under way. Made before the fork, so that it outlasts the node's process."""

    def __init__(self) -> None:
        self._memory = mmap.mmap(-1, _SLOT.size * _SLOTS)
        self._slots: dict[bytes, int] = {}
        self._free: list[int] = []

    def add(self, peer: bytes, name: str) -> None:
        if peer not in self._slots and len(self._slots) < _SLOTS:
            slot = self._slots[peer] = self._free.pop() if self._free else len(self._slots)
            _SLOT.pack_into(self._memory, slot * _SLOT.size, peer, name.encode())

    def remove(self, peer: bytes) -> None:
        if (slot := self._slots.pop(peer, None)) is not None:
            _SLOT.pack_into(self._memory, slot * _SLOT.size, b"", b"")
            self._free.append(slot)

    def names(self) -> dict[bytes, str]:
        slots = ((peer, name.rstrip(b"\0")) for peer, name in _SLOT.iter_unpack(self._memory))
        return {peer: name.decode() for peer, name in slots if name}


@dataclass(frozen=True)
class Suspect:
    name: str
    barred_until: float
    bar_s: float = 0.0  # the length of its last bar

    @property
    def until(self) -> float:
        return self.barred_until + SUSPECT_S


def after_abort(
    suspects: Mapping[bytes, Suspect], shaking: Mapping[bytes, str], now: float
) -> dict[bytes, Suspect]:
    """The suspects, once the node has aborted in the middle of these handshakes."""
    suspects = {peer: suspect for peer, suspect in suspects.items() if now < suspect.until}
    for peer, name in shaking.items():
        earlier = suspects.get(peer)
        if earlier and len(shaking) == 1:
            bar_s = min(2 * earlier.bar_s or FIRST_BAR_S, LONGEST_BAR_S)
            suspects[peer] = Suspect(name, now + bar_s, bar_s)
        else:
            suspects[peer] = Suspect(name, now, earlier.bar_s if earlier else 0.0)
    return suspects


class Gate:
    """The node's side, as a `net.gate.DialGate`. Observers pass it unnoted."""

    def __init__(
        self,
        suspects: Mapping[bytes, Suspect],
        handshakes: Handshakes,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._suspects, self._handshakes, self._clock = suspects, handshakes, clock
        self._names: dict[bytes, str] = {}
        self._observers: set[bytes] = set()
        self._on_trial: bytes | None = None
        self._queue: dict[bytes, float] = {}  # in order, with when each last asked

    def introduce(self, members: Iterable[Member], observer: Member | None) -> None:
        """Called before the node learns of these members."""
        if observer:
            self._observers.add(_curve_key(observer))
        for member in members:
            self._names[_curve_key(member)] = member.name

    def may_dial(self, peer: bytes) -> bool:
        now = self._clock()
        if (suspect := self._suspect(peer, now)) is None:
            return True
        if now < suspect.barred_until:
            return False
        # They take turns, or one that stalls its handshakes could keep the others out.
        self._queue[peer] = now
        first = next(other for other, asked in self._queue.items() if now < asked + _QUEUE_S)
        return self._on_trial is None and first == peer

    def handshake_starts(self, peer: bytes) -> None:
        self._queue.pop(peer, None)
        if self._suspect(peer, self._clock()):
            self._on_trial = peer
        if peer not in self._observers:
            self._handshakes.add(peer, self._names.get(peer) or peer.hex())

    def handshake_ended(self, peer: bytes, succeeded: bool) -> None:
        """Success clears nobody: a liar could behave every other time."""
        self._handshakes.remove(peer)
        if self._on_trial == peer:
            self._on_trial = None

    def warnings(self) -> list[str]:
        now = self._clock()
        return [
            f"{suspect.name} is not dialled for {suspect.barred_until - now:.0f} s more, because "
            "its handshake aborted this node twice. It can still dial in."
            for suspect in self._suspects.values()
            if now < suspect.barred_until
        ]

    def _suspect(self, peer: bytes, now: float) -> Suspect | None:
        suspect = self._suspects.get(peer)
        return suspect if suspect and now < suspect.until and peer not in self._observers else None


def _curve_key(member: Member) -> bytes:
    return PublicKey.parse(member.key).curve_key
