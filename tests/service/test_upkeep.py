"""What administrators do to a daemon: rotating its log, sweeping its files, reloading it."""

import json
import os
import shutil
import signal
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest

import nbart
from tests.lab import NBART, PATIENCE_S, need, run, until
from tests.service.services import Service, alone, serve, stop_detached

UNIT = (Path(__file__).parents[2] / "configs/nbart@.service").read_text()


def events(log):
    return [json.loads(line)["event"] for line in log.read_text().splitlines()]


def transfer(lab, name, value=b"value", **where):
    with nbart.Cluster.load(lab.path).connect("p0", **where) as node:
        node.observe(terms := alone(lab, name)), node.produce(terms, value)
        assert node.consume(terms).result(PATIENCE_S) == value


def test_a_detached_log_goes_on_under_its_name_however_it_is_rotated(lab):
    lab.stack.callback(stop_detached, lab.folder)
    run("serve", lab.path, "--as", "p0", "--detach")
    own = lab.folder / "state/p0/.service"
    log, pid = own / "log", int((own / "pid").read_text())

    log.rename(own / "log.1"), log.touch(), os.kill(pid, signal.SIGHUP)
    until(lambda: events(log) == ["reloaded"])
    os.truncate(log, 0)
    transfer(lab, "truncated")
    assert events(log).count("accepted") == 3
    log.unlink()
    transfer(lab, "removed")
    stop_detached(lab.folder)
    assert (events(log).count("accepted"), events(log)[-1]) == (3, "stopped")
    assert events(own / "log.1") == ["node started"]


@pytest.mark.long
def test_a_redirected_log_has_no_hole_after_it_is_truncated(lab):
    (service,) = serve(lab, "p0")
    os.truncate(log := service.stem.with_suffix(".err"), 0)
    service.parent.send_signal(signal.SIGHUP)
    assert until(log.read_bytes).startswith(b"{")


@pytest.mark.long
@pytest.mark.parametrize("socket_is", ["in the state folder", "in a temporary folder"])
def test_a_service_whose_files_are_swept_away_goes_on(lab, socket_is):
    state = lab.folder / ("state" if "state" in socket_is else "s" * 110)
    service, own = Service(lab, "p0", "--state", state).ready(), state / "p0/.service"
    node, terms = service.connect(state=state), alone(lab, "open")
    consuming = node.consume(terms, lab.folder / "out")
    place = Path(service.endpoint.removeprefix("ipc://"))
    if place.parent != own:
        shutil.rmtree(place.parent)
    for name in ("socket", "pid", "endpoint"):
        (own / name).unlink(missing_ok=True)
    (own / "spool").rmdir(), (own / "kept").rmdir()

    transfer(lab, "new", bytes(100_000), state=state)

    node.observe(terms), node.produce(terms, b"value")
    assert consuming.result(PATIENCE_S).read_bytes() == b"value"
    assert (own / "pid").read_text() == f"{service.parent.pid}\n"
    assert (own / "endpoint").read_text() == f"{service.endpoint}\n"
    assert (len(service.log("socket renewed")), service.log("node died")) == (1, [])
    (own / ".lock").unlink()
    until((own / ".lock").exists)


def test_systemds_sweeper_leaves_a_running_service_alone(lab):
    need(shutil.which("systemd-tmpfiles"), "systemd-tmpfiles")
    (service,) = serve(lab, "p0")
    (stale := lab.folder / "state/stale").touch()
    with tempfile.NamedTemporaryFile("w", suffix=".conf") as rules:
        print(f"e {lab.folder}/state - - - 0", file=rules, flush=True)
        service.parent.send_signal(signal.SIGSTOP)  # so that it puts nothing back
        lab.stack.callback(service.parent.send_signal, signal.SIGCONT)
        subprocess.run(["systemd-tmpfiles", "--clean", rules.name], check=True)
    assert not stale.exists()
    assert {"pid", "spool", ".lock"} <= set(os.listdir(lab.folder / "state/p0/.service"))


@pytest.mark.long
def test_a_reload_fails_if_the_file_is_refused_and_the_service_goes_on(lab):
    reload = ("serve", lab.path, "--as", "p0", "--reload")
    assert "serve cluster.toml --as %i --reload\n" in UNIT
    assert "is not served" in run(*reload).stderr
    (service,) = serve(lab, "p0")
    lab.path.write_text((good := lab.path.read_text()) + "[[[")
    refused = run(*reload)
    assert (refused.returncode, "cluster.toml" in refused.stderr) == (2, True)
    lab.path.write_text(good)
    assert run(*reload).returncode == 0
    until(lambda: service.log("reloaded"))


@pytest.mark.long
def test_systemd_gives_up_on_a_bad_cluster_file_and_not_on_a_busy_port(lab):
    def exit_code(*more):
        command = [*NBART, "serve", lab.path, "--as", "p0", *more]
        environment = os.environ | {"NOTIFY_SOCKET": str(lab.folder / "systemd")}
        return subprocess.run(command, env=environment, timeout=PATIENCE_S).returncode

    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert exit_code("--bind", f"tcp://127.0.0.1:{taken.getsockname()[1]}") == 1
    lab.path.write_text("[[[")
    assert f"\nRestartPreventExitStatus={exit_code()}\n" in UNIT
