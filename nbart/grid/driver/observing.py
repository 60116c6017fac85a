"""The driver as the observer of every certified transfer."""

import logging
import math
from collections.abc import Callable
from functools import partial

from nbart.errors import Error, NotFinished
from nbart.grid.engine.effects import Expect, Observe, Shipment
from nbart.grid.exchange.exchange import Exchange
from nbart.grid.loop import Loop
from nbart.grid.steps import DRIVER
from nbart.model.certificate import Certificate
from nbart.model.control import NamedTerms
from nbart.node.handle import Handle

_log = logging.getLogger("nbart")


def terms_of(shipment: Shipment) -> NamedTerms:
    return NamedTerms(
        shipment.name,
        shipment.producers,
        shipment.consumers,
        DRIVER,
        shipment.faulty_producers,
        shipment.faulty_consumers,
    )


class Observing:
    """It has no grace period. The engine knows who is still computing, and says when to close."""

    def __init__(
        self, exchange: Exchange, loop: Loop, ended: Callable[[str, Certificate | None], None]
    ) -> None:
        self._exchange, self._loop, self._ended = exchange, loop, ended
        self._handles: dict[str, Handle[Certificate]] = {}
        self._values: dict[str, str] = {}  # by transfer
        self._warned = False

    def __len__(self) -> int:
        return len(self._handles)

    def observe(self, effect: Observe) -> None:
        shipment, node = effect.shipment, self._exchange.node
        try:
            terms = terms_of(shipment).fill(self._exchange.members, {})
            handle = node.observe(terms, grace=math.inf, standby=effect.standby, settle=True)
        except Error as error:
            self._warn(error)
            self._loop.post(self._ended, shipment.value, None)
            return
        self._handles[shipment.name], self._values[shipment.name] = handle, shipment.value
        handle.on_ended(partial(self._loop.post, self._end, shipment.value))

    def expect(self, effect: Expect) -> None:
        if handle := self._handles.get(effect.transfer):
            handle.stand_by(effect.standby)
            handle.excuse(effect.excused_producers, effect.excused_consumers)

    def expire(self, transfer: str) -> None:
        if handle := self._handles.get(transfer):
            handle.expire()

    def expire_all(self) -> list[str]:
        """Returns the values whose transfers were open."""
        for handle in self._handles.values():
            handle.expire()
        return list(self._values.values())

    def _end(self, value: str, handle: Handle[Certificate]) -> None:
        del self._handles[handle.transfer], self._values[handle.transfer]
        try:
            certificate = handle.certificate()
        except Error as error:
            if not isinstance(error, NotFinished):
                self._warn(error)
            self._ended(value, None)
        else:
            self._ended(value, certificate if certificate.certified_producers else None)

    def _warn(self, error: Error) -> None:
        if not self._warned:
            self._warned = True
            _log.warning("the driver cannot certify a result, so nobody is paid for it: %s", error)
