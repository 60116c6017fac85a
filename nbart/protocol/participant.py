"""What producers and consumers share: staying in touch with the observer until it closes."""

from abc import abstractmethod

from nbart.crypto.keys import SecretKey
from nbart.errors import CheckFailed, NotFinished
from nbart.model.certificate import Certificate, check_certificate
from nbart.model.messages import Ack, Hello, Message
from nbart.model.names import Party
from nbart.model.records import CertificateReceived, Record
from nbart.model.terms import Roster
from nbart.protocol.effects import Announce, SignLog
from nbart.protocol.events import Event, Started, TimedOut
from nbart.protocol.machine import Machine
from nbart.protocol.outbox import Retry

PATIENCE_S = 600.0


class Participant(Machine):
    def __init__(self, roster: Roster, node: str, key: SecretKey | None, patience_s: float) -> None:
        super().__init__(roster, node, key)
        self._patience_s = patience_s
        self._last_news = 0.0
        self._heard_observer = False
        self._poll = Retry()
        self._offered: Certificate | None = None

    @property
    @abstractmethod
    def _working(self) -> bool:
        """Whether a job is running whose result comes before the close."""

    @abstractmethod
    def _work(self) -> None:
        """Do what is due in this role."""

    def _apply(self, record: Record) -> None:
        if isinstance(record, CertificateReceived) and self._closes(record.certificate):
            self._log(record)
            self.certificate = record.certificate

    def _closes(self, certificate: Certificate) -> bool:
        try:
            check_certificate(certificate, self.roster)
        except CheckFailed:
            return False
        return certificate.closed

    def _on(self, event: Event) -> None:
        if isinstance(event, Started):
            self._last_news = self._poll.due = self._now
        elif isinstance(event, TimedOut) and not self.closed:
            self._give_up("timed out")

    def _on_message(self, sender: Party, message: Message) -> None:
        if sender == self.roster.observer:
            self._last_news, self._heard_observer = self._now, True
            if isinstance(message, Certificate) and self._closes(message):
                self._offered = message

    def _log(self, record: Record) -> None:
        self._last_news = self._now
        super()._log(record)

    def _advance(self) -> None:
        self._work()
        if self._stopped:
            return
        if self._working:
            self._last_news = self._now
        elif self._offered:
            self._record(CertificateReceived(self._offered))
        if self.certificate and not self._working:
            self._do(SignLog())
            self._send(self.roster.observer, Ack(self.certificate.digest))
            self._do(Announce(self.certificate))
            self._stop()
        elif self._now >= self._last_news + self._patience_s:
            self._give_up(
                f"had no progress and no word from the observer for {self._patience_s:g} s"
            )
        elif self._poll.fires(self._now):
            self._send(self.roster.observer, Hello())

    def _own_deadline(self) -> float:
        return min(self._poll.due, self._last_news + self._patience_s)

    def _give_up(self, why: str) -> None:
        progress = self.progress()
        doing = "; ".join([progress.waiting or f"in state {progress.state}", *progress.warnings])
        self._stop(
            NotFinished(
                f"{self.roster.transfer}: {self.node} {why}, {doing}. Run it again to resume."
            )
        )

    def _for_observer(self) -> tuple[str, list[str]]:
        """What `progress` says when only the close is left."""
        what = "{} to close the transfer" if self._heard_observer else "{} to answer"
        return what, [self.roster.observer.node]
