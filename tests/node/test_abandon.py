"""Ending a transfer that cannot succeed."""

import json
import socket

import pytest

import nbart
from nbart.audit import audit, ledger
from nbart.errors import CheckFailed, NotFinished, TransferFailed, UsageError
from nbart.model.records import Abandoned
from nbart.protocol.effects import Judge
from nbart.protocol.events import Abandon
from nbart.protocol.observer import Observer
from nbart.store.register import BOOKMARK_LINES, Observing, Stopped
from tests.audit.test_register import start
from tests.lab import PATIENCE_S, run, until
from tests.protocol.bench import ROSTER, Bench
from tests.service.services import serve


def leave_open(lab, *transfers, **overrides):
    with lab.node("observer") as node:
        for transfer in transfers:
            with pytest.raises(NotFinished):
                node.observe(lab.terms(transfer, **overrides), timeout=0).result(PATIENCE_S)


def test_too_few_reports_earn_nothing_and_blame_nobody():
    observer = Bench("observer")
    observer.hear_reports("c0")
    observer.handle(Abandon())
    certificate = observer.machine.certificate
    observer.restart()

    assert observer.machine.certificate == certificate
    assert (certificate.abandoned, certificate.outcome, certificate.pairs) == (True, "failed", ())
    reasons = certificate.withheld_producers | certificate.withheld_consumers
    assert {reason.blame for reason in reasons.values()} == {"none"}


@pytest.mark.parametrize("judged", [True, False])
def test_a_reward_that_is_earned_is_not_taken_away(judged):
    observer = Bench("observer")
    observer.hear_reports("c0")
    observer.holding = () if judged else (Judge,)
    observer.hear_reports("c1")
    observer.handle(Abandon())
    observer.release()
    certificate = observer.machine.certificate
    assert (certificate.outcome, certificate.certified_consumers) == ("timeout", ("c0", "c1"))


def test_a_log_cannot_abandon_what_its_evidence_has_earned():
    observer, replayed = Bench("observer"), Observer(ROSTER)
    observer.hear_reports("c0", "c1")
    for record in observer.log[:3]:  # the reports, without the certificate that they earn
        replayed.replay(record)
    with pytest.raises(CheckFailed, match="earns a reward"):
        replayed.replay(Abandoned())


def test_members_hear_of_it_and_a_later_observer_cannot_undo_it(lab):
    handles = lab.play_all("p1", "p2")
    with pytest.raises(UsageError, match="only the observer"):
        handles["p0"].abandon()
    handles["observer"].abandon()

    assert lab.finish(handles)["abandoned"]
    assert handles["observer"].result().abandoned
    for name in ("p0", "c0"):
        with pytest.raises(TransferFailed, match="abandoned by its observer"):
            handles[name].result()
    lab.stack.close()
    with pytest.raises(TransferFailed, match="abandoned by its observer"):
        lab.play("observer").result(PATIENCE_S)
    assert [result.passed for result in audit(lab.path, lab.folder / "state")] == [True]


@pytest.mark.long
def test_the_command_ends_what_was_left_under_other_terms_and_the_ledger_goes_on(lab):
    leave_open(lab, "t", consumers=["c0"], faulty_consumers=0)
    with pytest.raises(NotFinished), lab.node("p0") as gone:
        gone.produce(lab.terms(consumers=["c0"], faulty_consumers=0), b"value", timeout=0)
    state = lab.folder / "state"
    assert ledger(lab.path, state).log == "open"

    ended = run("observe", lab.path, "--transfer", "t", "--abandon", "--json")

    assert (ended.returncode, ended.stderr) == (0, "")
    assert json.loads(ended.stdout)["withheld_consumers"].keys() == {"c0"}
    after = ledger(lab.path, state)
    assert (after.log, after.findings) == ("complete", ())
    assert [result.log for result in audit(lab.path, state)] == ["complete"]


def test_all_that_an_earlier_run_left_is_abandoned_without_a_dial(lab):
    leave_open(lab, "a", "b")
    with socket.create_server(("127.0.0.1", 0)) as member:
        lab.move("p0", f"tcp://127.0.0.1:{member.getsockname()[1]}")
        cluster = nbart.Cluster.load(lab.path)
        with lab.node("observer") as node:
            left = [cluster._roster(*each).terms for each in node._left_open().items()]
            handles = [node._abandon_silently(terms) for terms in left]
        member.setblocking(False)
        with pytest.raises(BlockingIOError):
            member.accept()
    assert [(h.transfer, h.result().abandoned) for h in handles] == [("a", True), ("b", True)]
    assert lab.node("observer")._left_open() == {}


def test_the_register_remembers_what_stopped_before_its_bookmark(tmp_path):
    register = start(tmp_path)
    assert register.unclosed() == []
    register.write([Observing("old", bytes(32), (), True), Stopped("old")])
    register.write(Observing("t", bytes(32), (f"p{n}",), not n) for n in range(2 * BOOKMARK_LINES))
    assert (tmp_path / ".register.bookmark").exists()
    assert start(tmp_path).unclosed() == ["old", "t"]


@pytest.mark.long
def test_a_service_abandons_a_role_that_it_has_open(lab):
    (service,) = serve(lab, "observer")
    handles = lab.play_all("observer", "p1", "p2")
    waiting = lab.start("observer")
    until(lambda: lab.events("observer"))

    assert lab.start("observer", "--abandon").finish(0)["abandoned"]
    assert waiting.finish(1) == lab.finish(handles)
    other = service.connect().observe(lab.terms("other"))
    other.abandon()
    assert other.result(PATIENCE_S).abandoned


@pytest.mark.long
def test_the_command_says_so_when_it_is_too_late(lab):
    handles = lab.play_all("p2")
    until(lambda: "certified" in lab.events("observer"))
    lab.stack.close()
    assert handles["observer"].ended()
    command = lab.start("observer", "--abandon")
    assert command.finish(1)["certified_producers"] == ["p0", "p1"]
    assert "not abandoned" in command.stderr
