"""A worker program that misbehaves never has an answer taken for another message's."""

import threading
import time
from contextlib import ExitStack, closing

import pytest

from nbart.grid.relay import program as rules
from nbart.grid.relay.program import Misbehaved, Order, Program, Unready
from nbart.grid.relay.waker import Waker
from nbart.net.pipeline.program import ProgramSockets
from tests.grid.relay.pipeline import Endpoints, WorkerProgram, answer_to, honest
from tests.lab import PATIENCE_S, until

MESSAGES = [(b"%d" % number,) for number in range(20)]


class Bench(ExitStack):
    """What `nbart work --feed` has in front of a program, on the test's own thread."""

    def __init__(self, folder):
        super().__init__()
        endpoints = self.enter_context(Endpoints())
        self._where, self._marker = (endpoints.new(), endpoints.new()), folder / "owed"
        self.waker, self.said = self.enter_context(closing(Waker())), []
        self.gate = threading.Event()
        self._open()
        self.callback(lambda: self._sockets.close())

    def _open(self):
        self._sockets = ProgramSockets(*self._where)
        self.program = Program(self._sockets, self._marker, self.waker, self.said.append)

    def restart(self):
        self._sockets.close()
        self._open()

    def connect(self, behave=honest, **options):
        program = self.enter_context(closing(WorkerProgram(*self._where, behave, **options)))
        self.callback(self.gate.set)
        return program

    def answers(self, messages, halted=lambda: False):
        found = {}
        self.program.answer(Order(messages, lambda: None, found.__setitem__, halted))
        return [found[place] for place in range(len(messages))]

    def answers_when_ready(self, messages):
        def attempt():
            try:
                return self.answers(messages)
            except Unready:
                return None

        return until(attempt)

    def leave_a_message_owed(self, then=lambda: None):
        """The program holds it until the gate opens."""
        halted = threading.Event()

        def behave(frames, send):
            if frames == (b"slow",):
                halted.set()
                self.waker.ring()
                self.gate.wait(PATIENCE_S)
            else:
                then()
            honest(frames, send)

        program = self.connect(behave)
        while not halted.is_set():
            with pytest.raises(Unready):
                self.answers([(b"slow",)], halted.is_set)
        return program


@pytest.fixture
def bench(tmp_path, monkeypatch):
    monkeypatch.setattr(rules, "PATIENCE_S", 0.3)
    monkeypatch.setattr(rules, "MIN_QUIET_S", 0.2)  # a busy machine may stall a test's thread
    with Bench(tmp_path) as made:
        yield made


def right(messages):
    return list(map(answer_to, messages))


def test_a_program_gets_each_message_once_alone_and_in_an_order_of_its_own(bench):
    with pytest.raises(Unready, match="no program is connected"):
        bench.answers(MESSAGES)
    program = bench.connect()
    assert bench.answers_when_ready(MESSAGES) == right(MESSAGES)
    assert sorted(program.seen) == sorted(MESSAGES)
    assert program.seen != MESSAGES
    assert program.most_at_once == 1


@pytest.mark.long
def test_a_second_answer_that_comes_after_the_next_message_voids_the_batch(bench):
    def behave(frames, send):
        if len(program.seen) == 5:
            send(answer_to(program.seen[-2]))
        if len(program.seen) >= 5:
            time.sleep(0.01)  # its work, which keeps the two answers apart
        honest(frames, send)

    program = bench.connect(behave)
    assert bench.answers_when_ready(MESSAGES) == right(MESSAGES)
    assert any("no message had asked for" in line for line in bench.said)


def test_a_program_that_always_answers_twice_gives_no_answers(bench):
    bench.connect(lambda frames, send: [honest(frames, send), send([b"again"])])
    with pytest.raises(Misbehaved, match="no message had asked for"):
        bench.answers_when_ready(MESSAGES)


def test_a_program_that_owes_an_answer_gets_nothing_until_that_has_come(bench):
    program = bench.leave_a_message_owed()
    with pytest.raises(Unready, match="owes an answer"):
        bench.answers(MESSAGES)
    assert program.seen == [(b"slow",)]
    bench.gate.set()
    assert bench.answers_when_ready(MESSAGES) == right(MESSAGES)


@pytest.mark.long
def test_an_answer_from_before_the_workers_restart_is_not_taken_for_a_slow_message(
    bench, monkeypatch
):
    bench.leave_a_message_owed(then=lambda: time.sleep(0.4))  # longer than the usual quiet
    bench.restart()
    send = ProgramSockets.send
    monkeypatch.setattr(ProgramSockets, "send", lambda *all: (send(*all), bench.gate.set())[0])
    assert bench.answers_when_ready(MESSAGES[:1]) == right(MESSAGES[:1])


@pytest.mark.long
def test_a_trial_that_is_halted_half_way_leaves_no_program_a_step_behind(bench, monkeypatch):
    monkeypatch.setattr(rules, "MAX_QUIET_S", 0.2)  # so the later messages outlast any quiet
    sent, send = [], ProgramSockets.send

    def work():
        if program.seen[-1] == (b"quick",):
            until(lambda: len(sent) > 1)
        else:
            time.sleep(0.7)

    def noting(sockets, frames):
        sent.append(frames)
        bench.gate.set()
        return send(sockets, frames)

    program = bench.leave_a_message_owed(then=work)
    bench.restart()
    monkeypatch.setattr(ProgramSockets, "send", noting)
    while not sent:
        with pytest.raises(Unready):
            bench.answers([(b"quick",)], halted=lambda: bool(sent))
    for message in MESSAGES[:2]:
        assert bench.answers_when_ready([message]) == right([message])


def test_a_program_that_dies_fails_its_batch_and_its_successor_answers_the_next(bench):
    def behave(frames, send):
        if frames == (b"fatal",):
            raise SystemExit
        honest(frames, send)

    program = bench.connect(behave, restarts=True)
    with pytest.raises(Misbehaved, match="has died"):
        bench.answers_when_ready([*MESSAGES, (b"fatal",)])
    assert bench.answers_when_ready(MESSAGES) == right(MESSAGES)
    assert program.seen.count((b"fatal",)) == 1


@pytest.mark.long
def test_no_message_goes_out_while_two_programs_are_connected(bench):
    first = bench.connect()
    bench.answers_when_ready(MESSAGES[:1])
    second = bench.connect()
    while not any("more than one program" in line for line in bench.said):
        bench.program.idle()
    with pytest.raises(Unready, match="more than one program"):
        bench.answers(MESSAGES)
    assert (len(first.seen), second.seen) == (1, [])
    first.close()
    assert bench.answers_when_ready(MESSAGES) == right(MESSAGES)
