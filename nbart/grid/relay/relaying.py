"""`nbart relay`: where a relay's messages come from, and how it starts and stops."""

import logging
import math
import signal
import socket
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from nbart.errors import TransferFailed
from nbart.grid.driver.options import CallOptions
from nbart.grid.driver.progress import Tally
from nbart.grid.grid import Grid
from nbart.grid.pool.worker import Voice
from nbart.grid.relay import unanswered
from nbart.grid.relay.batch import Message
from nbart.grid.relay.program import quiet_s
from nbart.grid.relay.relay import MAX_WAITING_BYTES, STOPPED, Relay
from nbart.grid.relay.unanswered import Unanswered
from nbart.grid.relay.waker import Waker
from nbart.net.pipeline.ends import Sink, Ventilator
from nbart.net.pipeline.messages import Frames, memory_bytes, wait_for_any
from nbart.service.supervisor import caught_signals

FINISH_S = 10.0  # after Ctrl-C, for the messages that are under way
DRAIN_S, DRAIN_BYTES = 5.0, 2**30  # likewise, for those that the ventilator has dealt to it
DRAINED_S = 0.5  # of silence, after which the ventilator has nothing more
# A worker that has declined a task is not asked again, so the relay makes a new task after this.
WAIT_FOR_WORKERS_S = 10.0
SINK_POLL_S, LOOK_EVERY_S = 0.02, 1.0


@dataclass(frozen=True)
class Settings:
    pool: Path
    pull: str | None  # without it, the relay ends when it has finished `resend`
    push: str
    resend: Path | None
    faulty: int
    time_limit_s: float
    most_bytes: int  # of a message, and of an answer
    credit: float = 1.0  # for each message
    dashboard: str | None = None


class Totals(NamedTuple):
    answered: int
    kept: int
    file: Path | None  # in which they are kept


def relay(settings: Settings, voice: Voice) -> Totals:
    """Until SIGINT or SIGTERM."""
    limit_s = settings.time_limit_s
    CallOptions(settings.faulty, limit_s, credit=settings.credit)  # which checks them
    if settings.resend:  # a damaged line is found before any message is sent
        sum(1 for _ in unanswered.read(settings.resend))
    with ExitStack() as stack:
        sink = stack.enter_context(closing(Sink[Message](settings.push)))
        log = logging.getLogger("nbart")
        log.addHandler(warnings := _Warnings(voice))
        stack.callback(log.removeHandler, warnings)
        grid = Grid(
            settings.pool,
            faulty=settings.faulty,
            time_limit=limit_s + quiet_s(limit_s),
            credit=settings.credit,
            start_timeout=WAIT_FOR_WORKERS_S,
            progress=False,
            dashboard=settings.dashboard,
        )
        stack.callback(grid.close)
        if grid.dashboard_url:
            voice.say(f"The live page is at {grid.dashboard_url}")
        under_nohup = signal.getsignal(signal.SIGHUP) is signal.SIG_IGN
        signals, waker = stack.enter_context(caught_signals()), Waker()
        stack.callback(waker.close)
        if under_nohup:
            signal.signal(signal.SIGHUP, signal.SIG_IGN)
        file = Unanswered(settings.pool)
        messages = Relay(grid, sink, file, settings.most_bytes, voice.say, waker.ring)
        run = _Run(settings, messages, sink, signals, waker, voice)
        with grid._driver.unfinished.counting_in(run.tally):
            run.run()
        return Totals(messages.sent, messages.kept, file.path if messages.kept else None)


class _Warnings(logging.Handler):
    """The grid's warnings quote workers, so they too go through the voice, which escapes them."""

    def __init__(self, voice: Voice) -> None:
        super().__init__(logging.WARNING)
        self._voice = voice

    def emit(self, record: logging.LogRecord) -> None:
        self._voice.say(self.format(record))


class _Run:
    def __init__(
        self,
        settings: Settings,
        messages: Relay,
        sink: Sink[Message],
        signals: socket.socket,
        waker: Waker,
        voice: Voice,
    ) -> None:
        self._relay, self._sink = messages, sink
        self._signals, self._waker, self._voice = signals, waker, voice
        self._resent = self._read(settings.resend) if settings.resend else None
        self._read_whole: Path | None = None
        self._ventilator = Ventilator(settings.pull) if settings.pull else None
        self._interrupts, self._shown_at = 0, -math.inf
        self.tally = Tally("relay", unit="messages")

    def run(self) -> None:
        """However it ends, each message that it has taken is answered or kept."""
        try:
            while not self._interrupts and (self._ventilator or self._resent or self._busy):
                self._turn(taking=True)
            self._stop_taking()
            if self._busy:
                self._voice.say("The relay finishes what it has taken. Ctrl-C keeps that instead.")
            deadline = time.monotonic() + FINISH_S
            while self._busy and self._interrupts < 2 and time.monotonic() < deadline:
                self._turn(taking=False)
        finally:
            try:
                self._stop_taking()
            finally:
                self._keep_the_rest()

    @property
    def _busy(self) -> bool:
        return self._relay.unfinished > 0

    def _turn(self, taking: bool) -> None:
        has_room = taking and self._relay.take_from(self._next)
        wait_s = 0.0 if self._relay.turn() else LOOK_EVERY_S
        if (pause_s := self._relay.paused_until - time.monotonic()) > 0:
            wait_s = min(wait_s, pause_s)
        if self._sink.connected and self._sink.busy:  # nothing signals that it has taken them
            wait_s = min(wait_s, SINK_POLL_S)
        self._show()
        sockets = [self._ventilator.socket] if has_room and self._ventilator else []
        self._note(wait_for_any([*sockets, self._sink.fd, *self._descriptors], wait_s))

    @property
    def _descriptors(self) -> list[int]:
        return [self._signals.fileno(), self._waker.fd]

    def _note(self, ready: Sequence[object]) -> None:
        self._waker.clear()
        if self._signals.fileno() in ready:
            self._interrupts += len(self._signals.recv(64))

    def _read(self, path: Path) -> Iterator[Frames]:
        yield from unanswered.read(path)
        self._read_whole = path

    def _next(self) -> Frames | None:
        if self._resent and (frames := next(self._resent, None)):
            return frames
        self._resent = None
        return self._ventilator.take() if self._ventilator else None

    def _show(self) -> None:
        self.tally.done = self._relay.sent + self._relay.kept
        if (now := time.monotonic()) > self._shown_at + LOOK_EVERY_S / 2:
            self._shown_at, relay = now, self._relay
            doing = "relaying" if self._sink.connected else "waiting for the sink"
            figures = (
                f"{relay.sent:,} answered, {relay.unfinished:,} under way, {relay.kept:,} kept"
            )
            self._voice.show(doing, figures)

    # Stopping.

    def _stop_taking(self) -> None:
        ventilator, self._ventilator = self._ventilator, None
        if ventilator:
            with closing(ventilator):
                self._keep_all(self._dealt(ventilator))
        if self._resent:
            self._keep_all(self._resent)
            self._resent = None

    def _dealt(self, ventilator: Ventilator) -> Iterator[Frames]:
        """What the ventilator has queued for this connection would be lost with the connection."""
        deadline, size_bytes = time.monotonic() + DRAIN_S, 0
        while time.monotonic() < deadline and size_bytes < DRAIN_BYTES:
            if frames := ventilator.take():
                size_bytes += memory_bytes(frames)
                yield frames
            elif not wait_for_any([ventilator.socket], DRAINED_S):
                return
        self._voice.say(
            "The ventilator is still sending, and ZeroMQ drops what it has queued for this relay. "
            "To lose nothing, stop the ventilator before the relay."
        )

    def _keep_all(self, source: Iterator[Frames]) -> None:
        size_bytes = 0
        for frames in source:
            self._relay.keep([self._relay.number(frames)], STOPPED)
            if (size_bytes := size_bytes + memory_bytes(frames)) > MAX_WAITING_BYTES:
                size_bytes = 0
                self._relay.write()
        self._relay.write()

    def _keep_the_rest(self) -> None:
        self._relay.keep_the_rest()
        self._relay.write()
        if lines := self._relay.unwritten:
            sys.stdout.writelines([unanswered.HEADING, *lines])
            raise TransferFailed(
                f"{len(lines):,} of the unanswered messages could not be written to their file, "
                "so they are on standard output. Save that for --resend."
            )
        if self._relay.kept:
            self._voice.say(f"The messages without an answer are in {self._relay.file.path}.")
        if path := self._read_whole:
            with suppress(OSError):  # a file in a read-only folder keeps its name
                path.rename(done := path.with_name(f"{path.name}.done"))
                self._voice.say(f"{path} is finished with, and is renamed to {done.name}.")
