"""An accepted role outlasts a full disk and a power cut."""

import errno
import os
from pathlib import Path
from unittest.mock import Mock

import pytest

from nbart.errors import Cancelled, NotFinished
from nbart.model.control import Cancel, Consume, NamedTerms, Observe, Produce, Until, Watch
from nbart.service import durable
from nbart.service.folder import ServiceFolder
from nbart.store import files
from tests.lab import PATIENCE_S, run, until
from tests.service.services import alone, serve


class Served:
    """The service's roles on a real node, in this process, so that its disk can be made to fail."""

    def __init__(self, lab, monkeypatch):
        if not os.path.isdir("/proc/self/fd"):
            pytest.skip("needs /proc, to see which file each write is for")
        self.lab, self.node, self.full_for = lab, lab.node("p0"), None
        self.folder = ServiceFolder(lab.folder / "state", "p0")
        self.folder.make()
        self.terms, write_all = alone(lab, "t"), files.write_all

        def failing(fd, data, offset):
            if self.full_for and self.full_for in os.readlink(f"/proc/self/fd/{fd}"):
                raise OSError(errno.ENOSPC, "No space left on device")
            write_all(fd, data, offset)

        monkeypatch.setattr(files, "write_all", failing)
        monkeypatch.setattr(durable, "FIRST_RETRY_S", 0.02)
        monkeypatch.setattr(durable, "LONGEST_RETRY_S", 0.1)
        self.start()

    def start(self):
        members = Mock(fill=lambda terms, **_: terms, refresh=lambda terms: terms)
        self.roles = durable.DurableRoles(self.node, self.folder, members, Mock(), Mock(), Mock())
        self.roles.resume()

    def consume(self, output="out", **more):
        action = Consume(NamedTerms.of(self.terms), self.lab.folder / output, **more)
        self.roles.take(action, "")
        return action.name

    def play_the_others(self):
        self.node.observe(self.terms, grace=PATIENCE_S), self.node.produce(self.terms, b"value")

    def until(self, name, condition):
        return until(lambda: condition(state := self.roles.take(Watch(name), "")) and state)

    def until_stuck(self, name):
        return self.until(name, lambda state: "No space left" in str(state.end_error))


@pytest.fixture
def served(lab, monkeypatch):
    return Served(lab, monkeypatch)


@pytest.mark.parametrize("restarted", [False, True])
@pytest.mark.parametrize("file", ["consumer.jsonl", ".part"])
def test_a_role_that_a_full_disk_has_stopped_says_why_and_goes_on(served, file, restarted):
    name, served.full_for = served.consume(), file
    served.play_the_others()
    assert "tries it again" in str(served.until_stuck(name).error)
    assert [state.name for state in served.roles.survey()] == [name]
    if restarted:
        served.start()
        served.until_stuck(name)
    served.full_for = None
    state = served.until(name, lambda state: state.certificate)
    assert (state.error, state.value.read_bytes()) == (None, b"value")
    assert state.certificate.certified_consumers == ("p0",)
    assert (served.folder.open_roles(), served.roles.has_stuck) == ([], False)


def test_a_stuck_producer_keeps_its_spooled_value(served):
    (spooled := served.folder.spool / "value").write_bytes(value := bytes(100_000))
    served.full_for = "producer.jsonl"
    served.roles.take(action := Produce(NamedTerms.of(served.terms), spooled), "")
    served.until_stuck(action.name)
    assert [request.value for request in served.roles.requests()] == [spooled]
    served.full_for = None
    served.node.observe(served.terms)
    consuming = served.node.consume(served.terms)
    served.until(action.name, lambda state: state.certificate)
    assert (consuming.result(PATIENCE_S), spooled.exists()) == (value, False)


def test_a_stuck_role_gives_way_to_a_request_with_another_output(served):
    name, served.full_for = served.consume(), "consumer.jsonl"
    served.until_stuck(name)
    served.until(name, lambda state: state.progress)  # it is being tried again
    served.full_for = None
    served.consume("elsewhere")
    served.play_the_others()
    assert served.until(name, lambda state: state.certificate).value.name == "elsewhere"


def test_a_stuck_role_can_be_cancelled_while_the_disk_is_full(served):
    name, served.full_for = served.consume(), "/state/p0/t/"
    served.until_stuck(name)
    assert isinstance(served.roles.take(Cancel(name), "").error, Cancelled)
    assert served.folder.open_roles() == []


def test_a_stuck_role_ends_at_its_timeout(served):
    name, served.full_for = served.consume(timeout_s=1.0), "consumer.jsonl"
    state = served.until(name, lambda _: not served.folder.open_roles())
    assert state.reached is Until.ENDED


def test_a_request_goes_only_once_its_outcome_is_on_the_disk(served, monkeypatch):
    steps, sync, retire = [], files.sync, served.folder.retire
    action, served.full_for = Observe(NamedTerms.of(served.terms), timeout_s=0.0), ".outcome"
    served.roles.take(action, "")
    served.until(action.name, lambda state: isinstance(state.error, NotFinished))
    assert served.folder.open_roles() == [action.name]

    def noting(fd):
        steps.append(Path(os.readlink(f"/proc/self/fd/{fd}")).name)
        sync(fd)

    monkeypatch.setattr(files, "sync", noting)
    monkeypatch.setattr(served.folder, "retire", lambda *a, **k: steps.append(retire(*a, **k)))
    served.full_for = None
    served.until(action.name, lambda _: not served.folder.open_roles())
    assert steps[-4:] == [".observer.outcome.new", "t", "p0", None]


FULL_WHILE_FLAGGED = """
import errno, os

def pwrite(*arguments, real=os.pwrite):
    if os.path.exists(os.path.dirname(__file__) + "/full"):
        raise OSError(errno.ENOSPC, "No space left on device")
    return real(*arguments)

os.pwrite = pwrite
"""


@pytest.mark.long
def test_the_service_tries_again_unasked_and_status_says_what_a_role_waits_for(lab, monkeypatch):
    (site := lab.folder / "site").mkdir()
    (site / "sitecustomize.py").write_text(FULL_WHILE_FLAGGED)
    monkeypatch.setenv("PYTHONPATH", str(site), prepend=os.pathsep)
    (service,) = serve(lab, "c0")
    service.connect().consume(lab.terms(), lab.output("c0"))
    service.stop()
    assert "goes on once c0 is served again" in run("status", lab.path).stdout
    service.start()
    service.ready()

    (site / "full").touch()
    others = lab.play_all("c0")
    until(lambda: service.log("stuck"))
    assert "No space left on device" in run("status", lab.path).stdout
    (site / "full").unlink()

    assert "c0" in others["observer"].certificate(PATIENCE_S).certified_consumers
    assert until(lambda: lab.output("c0").exists() and lab.output("c0").read_bytes()) == lab.value
