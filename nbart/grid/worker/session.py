"""A worker's side of its time with one driver: orders come in, and notices go out."""

import time
import typing
from concurrent.futures import Future
from pathlib import Path

from nbart.grid.credit.keeping import Statements
from nbart.grid.exchange.channel import Channel
from nbart.grid.exchange.exchange import LOOK_EVERY_S, Exchange
from nbart.grid.exchange.messages import (
    CertificateWanted,
    Certified,
    Earned,
    Message,
    Notice,
    Order,
    Piece,
    Pull,
)
from nbart.grid.loop import Loop
from nbart.grid.steps import DRIVER
from nbart.model.certificate import Certificate
from nbart.node.node import Node

FROM_THE_DRIVER = frozenset({*typing.get_args(Order), Pull, Piece})


class Session:
    """It belongs to `loop`. Its owner runs the replicas, and decides when it ends."""

    def __init__(
        self, node: Node, driver: Channel, folder: Path, loop: Loop, statements: Statements | None
    ) -> None:
        self.driver, self._statements = driver, statements
        self.exchange = Exchange(node, folder, loop, self.tell)
        self.exchange.meet(driver.link.member, driver)
        self.next_look = time.monotonic()
        self._notices: list[Notice] = []
        self._certificates: dict[str, Future[Certificate | None]] = {}

    def obey(self, message: Message) -> None:
        if isinstance(message, Pull | Piece):
            self.exchange.hear_copy(DRIVER, message)
        elif isinstance(message, Certified):
            if answer := self._certificates.pop(message.value, None):
                answer.set_result(message.certificate)
        elif isinstance(message, Earned):
            if self._statements:
                self._statements.keep(message.statement)
        else:
            self.exchange.obey(typing.cast(Order, message))

    def tell(self, notice: Notice) -> None:
        self._notices.append(notice)

    def ask_for_certificate(self, value: str) -> Future[Certificate | None]:
        """The driver answers when the transfer has closed."""
        if value not in self._certificates:
            self.tell(CertificateWanted(value))
        return self._certificates.setdefault(value, Future())

    def turn(self, now: float) -> None:
        """Call it after each bunch of jobs, and at `next_look`."""
        if now >= self.next_look:
            self.next_look = now + LOOK_EVERY_S
            self.exchange.look(with_news=self.driver.link.silent_s < 3 * LOOK_EVERY_S)
        if self._statements:
            self._statements.write()
        if self._notices:
            notices, self._notices = self._notices, []
            self.driver.send(notices)
