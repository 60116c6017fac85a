"""The driver as the observer of every certified transfer."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

from nbart.errors import Error
from nbart.grid.credit.crediting import Crediting
from nbart.grid.driver.temporary_logs import TemporaryLogs
from nbart.grid.engine.effects import Earnings, Expect, Observe, Shipment
from nbart.grid.exchange.exchange import Exchange
from nbart.grid.exchange.messages import Ignore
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


@dataclass
class _Open:
    handle: Handle[Certificate]
    shipment: Shipment
    earnings: Earnings
    agreeing: Mapping[str, str]  # the producers that have computed the value, with their voters
    standby: tuple[str, ...]
    ignored: tuple[str, ...]  # the producers from whom its consumers take nothing
    told: set[str] = field(default_factory=set)  # to produce


class Observing:
    """It has no grace period. The engine knows who is still computing, and says when to close.

    A certificate pays whoever the consumers vouch for, so a standby that guessed the value would be
    paid. Consumers are therefore told, through `order`, which producers to ignore.
    """

    def __init__(
        self,
        exchange: Exchange,
        loop: Loop,
        crediting: Crediting,
        temporary_logs: TemporaryLogs | None,
        order: Callable[[str, Ignore], None],
        ended: Callable[[str, Certificate | None], None],
    ) -> None:
        self._exchange, self._loop, self._order, self._ended = exchange, loop, order, ended
        self._crediting, self._temporary_logs = crediting, temporary_logs
        self._open: dict[str, _Open] = {}  # by transfer
        self._unproven: dict[str, tuple[Certificate, _Open]] = {}  # by value
        self._warned = False

    def observe(self, effect: Observe) -> None:
        shipment, node = effect.shipment, self._exchange.node
        try:
            terms = terms_of(shipment).fill(self._exchange.members, {})
            handle = node.observe(terms, grace=math.inf, standby=effect.standby, settle=True)
        except Error as error:
            self._warn(error)
            self._loop.post(self._ended, shipment.value, None)
            return
        self._open[shipment.name] = _Open(
            handle, shipment, effect.earnings, effect.agreeing, effect.standby, effect.standby
        )
        handle.on_ended(partial(self._loop.post, self._end))

    def ignored(self, transfer: str) -> tuple[str, ...]:
        return it.ignored if (it := self._open.get(transfer)) else ()

    def expect(self, effect: Expect) -> None:
        if it := self._open.get(effect.transfer):
            it.agreeing, it.standby = effect.agreeing, effect.standby
            it.handle.stand_by(effect.standby)
            it.handle.excuse(effect.excused_producers, effect.excused_consumers)
            self._ignore(it, (*effect.standby, *effect.excused_producers))

    def told_to_produce(self, transfer: str, producer: str) -> None:
        if it := self._open.get(transfer):
            it.told.add(producer)
            self._ignore(it, it.ignored)

    def _ignore(self, it: _Open, producers: tuple[str, ...]) -> None:
        if (ignored := tuple(name for name in producers if name not in it.told)) != it.ignored:
            it.ignored = ignored
            for consumer in it.shipment.consumers:
                self._order(consumer, Ignore(it.shipment.name, ignored))

    def expire(self, transfer: str) -> None:
        """It closes with whoever is certified, and is abandoned if nobody is."""
        if it := self._open.get(transfer):
            it.handle.abandon()

    def expire_all(self) -> list[str]:
        """Returns the values whose transfers were open."""
        for it in self._open.values():
            it.handle.abandon()
        return [it.shipment.value for it in self._open.values()]

    def _end(self, handle: Handle[Certificate]) -> None:
        it = self._open.pop(handle.transfer)
        value = it.shipment.value
        try:
            certificate = handle.certificate()
        except Error as error:
            self._warn(error)
            self._ended(value, None)
        else:
            if self._temporary_logs:
                size_bytes = it.shipment.fingerprint.size_bytes
                self._temporary_logs.closed(certificate, it.standby, size_bytes)
            if certificate.terms.faulty_producers:
                self._crediting.credit(certificate, it.earnings, it.agreeing)
            else:  # such terms certify any bytes, and not only those that were voted for
                self._unproven[value] = certificate, it
            self._ended(value, certificate if certificate.certified_producers else None)

    def settled(self, value: str, transfer: str) -> None:
        """The engine has taken this transfer, if any, as the one that delivered the value."""
        if unproven := self._unproven.pop(value, None):
            certificate, it = unproven
            if certificate.transfer == transfer:
                self._crediting.credit(certificate, it.earnings, it.agreeing)

    def awaiting_credit(self) -> set[str]:
        """The closed transfers that may still get a statement."""
        unproven = (certificate.transfer for certificate, _ in self._unproven.values())
        return {*unproven, *self._crediting.unrecorded()}

    def _warn(self, error: Error) -> None:
        if not self._warned:
            self._warned = True
            _log.warning("the driver cannot certify a result, so nobody is paid for it: %s", error)
