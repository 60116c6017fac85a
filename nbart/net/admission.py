"""Who may be connected: listed keys, at a bounded rate, unless they have flooded the node."""

BURST_CONNECTIONS = 16
CONNECTIONS_PER_S = 4.0
BURST_WASTE = 5000  # frames that were read for nothing: pings, and those that had no room
WASTE_PER_S = 1000.0
MAX_BARRED_S = 25.0
_BURST_WASTE_S = BURST_WASTE / WASTE_PER_S


class Admission:
    """Each rate is kept as the time at which the key will have paid for all that it has done."""

    def __init__(self) -> None:
        self._connections_paid: dict[bytes, float] = {}
        self._waste_paid: dict[bytes, float] = {}

    def __len__(self) -> int:
        return len(self._connections_paid)

    def admit(self, key: bytes) -> None:
        self._connections_paid.setdefault(key, 0.0)

    def expel(self, key: bytes) -> None:
        self._connections_paid.pop(key, None)
        self._waste_paid.pop(key, None)

    def welcomes(self, key: bytes, now: float) -> bool:
        return key in self._connections_paid and not self.bars(key, now)

    def bars(self, key: bytes, now: float) -> bool:
        return self._waste_paid.get(key, 0.0) > now + _BURST_WASTE_S

    def allows_connection(self, key: bytes, now: float) -> bool:
        if not self.welcomes(key, now):
            return False
        paid = max(now, self._connections_paid[key]) + 1 / CONNECTIONS_PER_S
        if paid > now + BURST_CONNECTIONS / CONNECTIONS_PER_S:
            return False
        self._connections_paid[key] = paid
        return True

    def charge_waste(self, key: bytes, frames: int, now: float) -> None:
        if key in self._connections_paid:
            paid = max(now, self._waste_paid.get(key, 0.0)) + frames / WASTE_PER_S
            self._waste_paid[key] = min(paid, now + _BURST_WASTE_S + MAX_BARRED_S)
