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
from nbart.protocol.machine import Machine, Refusal
from nbart.protocol.outbox import Retry
from nbart.protocol.stalls import Stalls

PATIENCE_S = 600.0
GONE_S = 10.0  # an observer that is there answers several times within this


class Participant(Machine):
    def __init__(
        self,
        roster: Roster,
        node: str,
        key: SecretKey | None,
        patience_s: float,
        stalls: Stalls | None,
        gather_s: float,
    ) -> None:
        super().__init__(roster, node, key, stalls, gather_s)
        self._patience_s = patience_s
        self._last_news = 0.0  # in awake time, like the next two
        self._heard_observer: float | None = None
        self._opened_at: float | None = None
        self._poll = Retry()
        self._offered: Certificate | None = None
        self._signed_off = False

    @property
    @abstractmethod
    def _working(self) -> bool:
        """Whether a job is running whose result comes before the close."""

    @abstractmethod
    def _work(self) -> None:
        """Do what is due in this role."""

    def _stays(self) -> bool:
        """Asked once its log has ended: whether it has more to do before its caller hears."""
        return False

    def _apply(self, record: Record) -> Refusal:
        if not isinstance(record, CertificateReceived):
            return self._out_of_place(record)
        # One that came as a message was checked then.
        if record.certificate is not self._offered and (flaw := self._flaw(record.certificate)):
            return flaw
        self._log(record)
        self.certificate = record.certificate
        return None

    def _flaw(self, certificate: Certificate) -> Refusal:
        try:
            check_certificate(certificate, self.roster)
        except CheckFailed as error:
            return str(error)
        return None if certificate.closed else "a member takes only a closing certificate"

    def _on(self, event: Event) -> None:
        if isinstance(event, Started):
            self._last_news = self._opened_at = self._awake
            self._poll.due = self._greeting_due
        elif isinstance(event, TimedOut) and not self.closed:
            self._give_up("timed out")

    def _on_message(self, sender: Party, message: Message) -> None:
        if sender == self.roster.observer:
            self._last_news = self._heard_observer = self._awake
            if isinstance(message, Certificate) and not self._offered and not self._flaw(message):
                self._offered = message

    def _unheard(self) -> list[Party]:
        return []  # the observer is polled anyway

    def _log(self, record: Record) -> None:
        self._last_news = self._awake
        super()._log(record)

    def _advance(self) -> None:
        self._work()
        if self._stopped:
            return
        if self._working:
            self._last_news = self._awake
        elif self._offered:
            self._record(CertificateReceived(self._offered))
        if self.certificate and not self._working:
            self._finish(self.certificate)
        if self._stopped:
            return
        if self._now >= self._patience_ends:
            self._give_up(
                f"had no progress and no word from the observer for {self._patience_s:g} s"
            )
        elif self._poll.fires(self._now):
            self._ask_for_news()

    def _finish(self, certificate: Certificate) -> None:
        if not self._signed_off:
            self._signed_off = True
            self._do(SignLog())
            self._send(self.roster.observer, Ack(certificate.digest))
        if not self._stays():
            self._do(Announce(certificate))
            self._stop()

    def _ask_for_news(self) -> None:
        self._send(self.roster.observer, Hello())

    @property
    def _observer_silent_s(self) -> float:
        since = self._opened_at if self._heard_observer is None else self._heard_observer
        return 0.0 if since is None else self._awake - since

    @property
    def _patience_ends(self) -> float:
        return self._stalls.real(self._last_news + self._patience_s)

    def _own_deadline(self) -> float:
        return min(self._poll.due, self._patience_ends)

    def _give_up(self, why: str) -> None:
        progress = self.progress()
        doing = "; ".join([progress.waiting or f"in state {progress.state}", *progress.warnings])
        self._stop(
            NotFinished(
                f"{self.roster.transfer}: {self.node} {why}, {doing}. Run it again to resume."
            )
        )

    def _warnings(self) -> list[str]:
        """A member that missed the close can tell that only from the observer's silence."""
        warnings = super()._warnings()
        if self._observer_silent_s >= min(GONE_S, self._patience_s):
            warnings.append(
                f"{self.roster.observer.node} does not answer. If it has run, it may have closed "
                "the transfer and gone: started again, it hands out the certificate"
            )
        return warnings

    def _for_observer(self) -> tuple[str, list[str]]:
        """What `progress` says when only the close is left."""
        what = "{} to answer" if self._heard_observer is None else "{} to close the transfer"
        return what, [self.roster.observer.node]
