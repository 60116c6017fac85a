"""Deaths of the node, of its parent, and of both."""

import json
import os
import random
import signal
import socket
import time

import psutil
import pytest

import nbart
from nbart.service import channel
from tests.lab import PATIENCE_S, run, until
from tests.service.services import alone, gone, listing, serve, stop_detached

DEATHS = [{"node": True}, {"parent": True}, {"node": True, "parent": True}]


def kill_and_restart(service, death):
    service.kill(**death)
    if "parent" in death:
        service.start()


@pytest.mark.long
@pytest.mark.parametrize("death", DEATHS, ids=" and ".join)
def test_a_waiting_command_notices_nothing_but_a_delay(lab, death):
    (service,) = serve(lab, "c0")
    command = lab.start("c0")
    until(lambda: "t.consumer" in listing(service, "open"))
    kill_and_restart(service, death)
    lab.finish(lab.play_all("c0"))
    lab.check_complete(command.finish())


@pytest.mark.long
def test_a_stopped_service_goes_on_with_its_roles_and_their_timeouts(lab):
    (service,) = serve(lab, "p0")
    node, terms = service.connect(), alone(lab, "t")
    (lab.folder / "small").write_text("small")
    node.produce(terms, lab.folder / "small")
    (lab.folder / "small").unlink()
    consuming, hurried = node.consume(terms), node.consume(alone(lab, "hurried"), timeout=1)
    child = service.node
    service.stop()
    assert gone(child)
    until(lambda: consuming.progress().waiting == "waiting for the service")
    service.start()
    node.observe(terms)
    assert consuming.result(PATIENCE_S) == b"small"
    with pytest.raises(nbart.NotFinished, match="hurried: p0 timed out"):
        hurried.result()


@pytest.mark.long
def test_a_value_that_was_moved_away_is_not_delivered_again(lab):
    (service,) = serve(lab, "p0")
    node, terms, output = service.connect(), alone(lab, "t"), lab.output("p0")
    node.produce(terms, b"value")
    node.consume(terms, output).result(PATIENCE_S).unlink()
    service.kill(node=True)
    node.observe(terms)
    standing = service.ask(watch={"transfer": "t", "role": 2}, until=2).standing
    assert standing.verdict.certified_consumers == ["p0"]
    assert not standing.HasField("error")
    assert not output.exists()


def test_a_role_that_cannot_be_opened_again_ends_with_the_cause(lab):
    (service,) = serve(lab, "p0")
    node = service.connect()
    producing, other = node.produce(lab.terms(), lab.file), node.produce(lab.terms("u"), b"")
    lab.file.unlink()
    (lab.folder / "state/p0/.service/open/broken.producer").write_text("{")
    service.kill(node=True)
    with pytest.raises(nbart.UsageError, match=r"cannot read .*value\.bin"):
        producing.result(PATIENCE_S)
    assert other.progress().state == "serving"
    assert service.log("request unreadable")[0]["transfer"] == "broken"


@pytest.mark.long
def test_a_client_gives_up_on_a_service_that_stays_away(lab, monkeypatch):
    (service,) = serve(lab, "p0")
    node = service.connect()
    impatient = node.produce(lab.terms("a"), b"", patience=2)
    patient = node.produce(lab.terms("b"), b"")
    child = service.node
    child.suspend()
    monkeypatch.setattr(channel, "SILENT_S", 0.3)
    with pytest.raises(nbart.NotFinished, match=r"has been away|no progress"):
        impatient.result(PATIENCE_S)
    assert not patient.done()
    service.kill(parent=True)  # which takes even a stopped node with it


@pytest.mark.long
def test_the_parent_backs_off_and_keeps_trying(lab):
    (service,) = serve(lab, "p0")
    service.parent.send_signal(signal.SIGSTOP)
    service.kill(node=True)
    with until(lambda: try_to_run(lab)):
        service.parent.send_signal(signal.SIGCONT)
        until(lambda: len(service.log("node failed")) >= 3)
    assert "already running" in service.log("node failed")[0]["error"]
    assert [line["restart_in_s"] for line in service.log("node died")][:3] == [0.05, 0.1, 0.2]
    assert service.ask(status={}).overview.node.name == "p0"
    assert service.stem.with_suffix(".out").read_text().count("\n") == 1


@pytest.mark.long
def test_a_service_with_roles_to_resume_waits_for_a_command_that_took_its_node(lab):
    (service,) = serve(lab, "p0")
    node, terms = service.connect(), alone(lab, "t")
    node.produce(terms, b"value")
    service.kill(node=True, parent=True)
    with until(lambda: try_to_run(lab)):
        service.start()
        until(lambda: service.log("node busy"))
    node.observe(terms)
    assert node.consume(terms).result(PATIENCE_S) == b"value"


@pytest.mark.long
def test_ctrl_c_says_so_when_the_service_cannot_be_told(lab):
    (service,) = serve(lab, "c0")
    command = lab.start("c0")
    until(lambda: "t.consumer" in listing(service, "open"))
    service.stop()
    until(lambda: "waiting for the service" in command.stderr)
    command.popen.send_signal(signal.SIGINT)
    command.finish(3)
    assert "its service does not answer, and may go on with t" in command.stderr


@pytest.mark.long
def test_a_command_says_so_while_the_service_has_yet_to_accept_its_role(lab):
    (service,) = serve(lab, "c0")
    child = service.node
    child.suspend()
    lab.stack.callback(child.resume)
    command = lab.start("c0")
    until(lambda: "opening, waiting for the service" in command.stderr)
    child.resume()
    lab.finish(lab.play_all("c0"))
    lab.check_complete(command.finish())


def try_to_run(lab):
    try:
        return lab.node("p0")
    except nbart.UsageError:
        return None


def test_a_port_that_is_taken_stops_the_first_start_and_leaves_nothing(lab):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        bind = f"tcp://127.0.0.1:{taken.getsockname()[1]}"
        result = run("serve", lab.path, "--as", "p0", "--bind", bind)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert not (lab.folder / "state/p0/.service/socket").exists()


@pytest.mark.long
def test_a_detached_service_is_ready_when_the_command_returns_and_stops_by_its_pid(lab):
    lab.stack.callback(stop_detached, lab.folder)
    arguments, folder = ("serve", lab.path, "--as", "p0", "--detach"), lab.folder / "state/p0"
    assert run(*arguments).stdout.startswith("p0 is ready at ipc://")
    with nbart.Cluster.load(lab.path).connect("p0") as node:
        node.observe(terms := alone(lab, "t")), node.produce(terms, b"value")
        assert node.consume(terms).result(PATIENCE_S) == b"value"
    second = run(*arguments)
    assert (second.returncode, "p0 is already running" in second.stderr) == (2, True)
    stop_detached(lab.folder)
    assert not (folder / ".service/pid").exists()
    events = [
        json.loads(line)["event"] for line in (folder / ".service/log").read_text().splitlines()
    ]
    assert (events[0], events[-1], events.count("ended")) == ("node started", "stopped", 3)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(int(os.environ.get("NBART_SEEDS", 1))))
def test_fifty_transfers_end_as_they_would_have_among_random_deaths(lab, seed):
    chance, services = random.Random(seed), serve(lab)
    nodes = {service.name: service.connect() for service in services}
    delivered, handles, sent = {}, [], {}

    def take(handle):
        """Whoever waits for a value may move it at once."""
        if handle.done():
            path = handle.result()
            delivered[path.name] = path.read_bytes()
            path.unlink()

    for number in range(50):
        terms = lab.terms(f"t{number}")
        sent[terms.name] = value = chance.randbytes(chance.choice([0, 1000, 100_000, 1_500_000]))
        for name in chance.sample(lab.names, len(lab.names)):
            if name in lab.producers:
                handles.append(nodes[name].produce(terms, value))
            elif name in lab.consumers:
                handles.append(nodes[name].consume(terms, lab.folder / f"{terms.name}.{name}"))
                handles[-1].on_done(take)
            else:
                handles.append(nodes[name].observe(terms, grace=float("inf")))
            if chance.random() < 0.1:
                time.sleep(chance.random() / 20)  # to spread the deaths, and not to wait
                kill_and_restart(chance.choice(services), chance.choice(DEATHS))
    for handle in handles:
        certificate = handle.certificate(PATIENCE_S)
        assert (certificate.outcome, certificate.withheld_producers) == ("complete", {})
        handle.result(0)
    assert delivered == {f"{t}.{name}": sent[t] for t in sent for name in lab.consumers}
    assert not [*lab.folder.glob("t*.c?"), *lab.folder.glob(".nbart-*")]
    assert run("audit", lab.path, lab.folder / "state").returncode == 0
    for service in services:
        assert listing(service, "open") == listing(service, "spool") == []
        service.ready().stop()
    mine = [
        p for p in psutil.process_iter(["cmdline"]) if str(lab.path) in (p.info["cmdline"] or ())
    ]
    assert mine == []
