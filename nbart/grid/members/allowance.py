"""How much a worker may say. What it has not been asked for, it may say only at a low rate.

The unit is one short notice. An honest worker stays far below the bound: its orders pay for their
answers, and it says only so much in a second about values that are slow to arrive.
"""

import math

from nbart.grid.engine.effects import Copy, Probe
from nbart.grid.exchange.channel import Heard
from nbart.grid.exchange.codec import MAX_PACKET_BYTES
from nbart.grid.exchange.copier import PIECE_BYTES
from nbart.grid.exchange.exchange import MAX_NEWS_PER_LOOK
from nbart.grid.exchange.messages import CertificateWanted, Enrol, Order, Piece, Pull, Take

PER_S = 4 * MAX_NEWS_PER_LOOK
BURST = 20_000  # what it said while the driver was stalled arrives all at once
BYTES_PER_UNIT = 512
PER_ORDER = 8
PER_PIECE = 64  # to send or to take one, which keeps the driver's loop busy for much longer
PER_REPLICA = MAX_PACKET_BYTES // BYTES_PER_UNIT
MAX_EARNED = 20 * BURST  # for orders and replicas, or a worker could save up for a flood


class Allowance:
    def __init__(self, now: float) -> None:
        self._free, self._earned, self._for_pieces, self._at = float(BURST), 0, 0, now

    def earn(self, units: int) -> None:
        self._earned = min(MAX_EARNED, self._earned + units)

    def earn_by(self, order: Order) -> None:
        """Only one that has an answer earns. A worker can draw any number of Drops by itself."""
        if isinstance(order, Take | Copy | Probe):
            self.earn(PER_ORDER)
        if isinstance(order, Copy):
            self.expect_pieces(order.fingerprint.size_bytes)

    def expect_pieces(self, size_bytes: int) -> None:
        """A value of this size is to be copied between the worker and the driver."""
        self._for_pieces += math.ceil(size_bytes / PIECE_BYTES)

    def spend(self, heard: Heard, now: float) -> bool:
        """Whether the worker has stayed within its allowance."""
        self._free, self._at = min(BURST, self._free + (now - self._at) * PER_S), now
        cost, size_bytes = 1, heard.size_bytes
        for message in heard.messages:
            if isinstance(message, Pull | Piece) and self._for_pieces:
                self._for_pieces -= 1
                cost -= len(heard.messages) == 1
                size_bytes -= len(message.data) if isinstance(message, Piece) else 0
            else:
                cost += PER_PIECE if isinstance(message, Pull | CertificateWanted | Enrol) else 1
        cost += size_bytes // BYTES_PER_UNIT
        paid = min(cost, self._earned)
        self._earned -= paid
        self._free -= cost - paid
        return self._free >= 0
