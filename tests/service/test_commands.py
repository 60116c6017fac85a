"""The role commands, through a service."""

import json
import signal
import subprocess
from contextlib import ExitStack

import pytest

from tests.lab import NBART, PATIENCE_S, Lab, Process, run, until
from tests.service.services import listing, serve


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """p0, c0 and the observer are served. p1 and p2 run inside the test."""
    with ExitStack() as stack:
        lab = Lab(tmp_path_factory.mktemp("served"), stack, 3, 1, 1, 0)
        lab.services = {service.name: service for service in serve(lab, "p0", "c0", "observer")}
        lab.clients = {name: service.connect() for name, service in lab.services.items()}
        lab.clients |= {name: lab.node(name) for name in ("p1", "p2")}
        yield lab


def others(lab, transfer, *absent, value=None):
    terms, value = lab.terms(transfer), lab.file if value is None else value
    calls = {"observer": lambda node: node.observe(terms), "c0": lambda node: node.consume(terms)}
    return {
        name: calls.get(name, lambda node: node.produce(terms, value))(node)
        for name, node in lab.clients.items()
        if name not in absent
    }


def role(lab, verb, name, transfer, *rest):
    who = ["--as", name] if name else []
    return [verb, lab.path, *who, "--transfer", transfer, *rest]


def start(lab, *arguments, **options):
    command = [*NBART, *role(lab, *arguments), "--json"]
    process = Process(command, lab.folder / "-".join(map(str, arguments[:3])), **options)
    lab.stack.callback(process.kill)
    return process


def status(lab, transfer):
    rows = json.loads(run("status", lab.path, "--transfer", transfer, "--json").stdout)
    return {row["node"]: row for row in rows["transfers"]}


@pytest.mark.long
def test_a_served_command_prints_and_exits_as_one_with_its_own_node(lab, make_lab):
    own = make_lab(3, 1, 1, 0)
    own.clients = {name: own.node(name) for name in own.names if name != "c0"}

    def seen(lab, transfer, *rest):
        result = run(*role(lab, "consume", "c0", transfer, *rest), cwd=lab.folder)
        lines = [line for line in result.stderr.splitlines() if not line.startswith("c0: init")]
        return result.returncode, result.stdout, [line for line in lines if "KiB" not in line]

    for either in (lab, own):
        others(either, "same", "c0")
    assert seen(lab, "same", "--output", "out")[:2] == seen(own, "same", "--output", "out")[:2]
    assert (lab.folder / "out").read_bytes() == lab.value
    for code, rest in [
        (0, ("same", "--output", "out", "--json")),
        (0, ("same", "--output", "elsewhere")),
        (2, ("lonely", "--output", "no/folder")),
    ]:
        served = seen(lab, *rest)
        assert served == seen(own, *rest)
        assert served[0] == code


@pytest.mark.long
def test_a_node_plays_in_many_transfers_at_once_and_ctrl_c_stops_only_one(lab):
    stays, goes = (start(lab, "consume", "c0", t, "--output", lab.folder / t) for t in "ab")
    until(lambda: {"a.consumer", "b.consumer"} <= set(listing(lab.services["c0"], "open")))
    goes.popen.send_signal(signal.SIGINT)
    goes.finish(3)
    assert "b.consumer" not in listing(lab.services["c0"], "open")
    others(lab, "a", "c0")
    assert stays.finish()["certified_consumers"] == ["c0"]
    assert (lab.folder / "a").read_bytes() == lab.value


@pytest.mark.long
def test_a_detached_role_shows_in_status_and_the_same_command_waits_for_it(lab):
    arguments = role(lab, "produce", "p0", "later", "-")
    detached = run(*arguments, "--detach", input="x" * 100_000)
    assert detached.stdout == "transfer later: accepted by the service of p0\n"
    assert status(lab, "later")["p0"]["running"]
    refused = run(*arguments, input="y" * 100_000)
    assert refused.returncode == 2
    assert "already running as producer in later, with another value" in refused.stderr
    (lab.folder / "xs").write_text("x" * 100_000)
    with (lab.folder / "xs").open() as stdin:
        waiting = start(lab, "produce", "p0", "later", "-", stdin=stdin)
    assert others(lab, "later", "p0", value=b"x" * 100_000)["c0"].result() == b"x" * 100_000
    assert "p0" in waiting.finish()["certified_producers"]
    assert status(lab, "later")["p0"]["closed"]
    assert listing(lab.services["p0"], "spool") == []


def test_the_role_of_a_killed_command_goes_on(lab):
    command = start(lab, "consume", "c0", "orphan", "--output", lab.folder / "orphan")
    until(lambda: "orphan.consumer" in listing(lab.services["c0"], "open"))
    command.kill()
    assert others(lab, "orphan", "c0")["observer"].result(PATIENCE_S).outcome == "complete"
    assert (lab.folder / "orphan").read_bytes() == lab.value


def test_status_tells_why_a_detached_role_stopped(lab):
    run(*role(lab, "produce", "p0", "short", lab.file, "--detach", "--timeout", 0), check=True)
    until(lambda: "short.producer" not in listing(lab.services["p0"], "open"))
    row = status(lab, "short")["p0"]
    assert not row["running"]
    assert "p0 timed out" in row["warnings"][-1]


@pytest.mark.parametrize("flag", ["--timeout", "--patience"])
def test_each_command_has_its_own_limits(lab, flag):
    verdict = start(lab, "produce", "p0", f"limit{flag}", lab.file, flag, 0.1).finish(3)
    assert ("timed out" if flag == "--timeout" else "for 0.1 s") in verdict["error"]


@pytest.mark.long
def test_a_commands_output_goes_to_a_pipe_with_a_producer_standing_by(lab):
    observer = start(lab, "observe", None, "piped", "--standby", "p2", "--grace", "inf")
    command = role(lab, "consume", "c0", "piped", "--output", "-")
    consumer = subprocess.Popen([*NBART, *map(str, command)], stdout=subprocess.PIPE)
    lab.stack.callback(consumer.kill)
    failed = run(*role(lab, "produce", "p0", "piped", "--run", "--", "sh", "-c", "echo; exit 7"))
    assert failed.returncode == 1
    others(lab, "piped", "p0", "p2", "c0", "observer")
    run(*role(lab, "produce", "p0", "piped", "--run", "--", "cat", lab.file), check=True)
    assert consumer.communicate(timeout=PATIENCE_S)[0] == lab.value
    assert consumer.returncode == 0
    assert observer.finish()["certified_producers"] == ["p0", "p1"]
    assert listing(lab.services["p0"], "spool") == []


def test_a_folder_is_produced_and_unpacked_by_relative_paths(lab):
    (lab.folder / "tree/deep").mkdir(parents=True)
    (lab.folder / "tree/deep/leaf").write_text("leaf")
    others(lab, "tree", "p0", "c0", value=lab.folder / "tree")
    run(*role(lab, "produce", "p0", "tree", "tree", "--detach"), cwd=lab.folder, check=True)
    result = run(*role(lab, "consume", "c0", "tree", "--output=copy", "--unpack"), cwd=lab.folder)
    assert "certified producers: p0, p1, p2" in result.stdout
    assert (lab.folder / "copy/deep/leaf").read_text() == "leaf"


@pytest.mark.mostly_long
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("produce", "p1", "t", "value.bin", "--detach"), "p1 is not served"),
        (("consume", "c0", "t", "--output", "-", "--detach"), "--detach needs a file"),
        (("produce", "p0", "t", "missing"), "cannot read missing: No such file"),
        (("produce", "c0", "t", "value.bin"), "c0 is not a producer"),
    ],
)
def test_bad_usage_gets_one_line(lab, arguments, cause):
    result = run(*role(lab, *arguments), cwd=lab.folder)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert cause in result.stderr


@pytest.mark.long
def test_a_node_is_served_once_and_not_while_it_runs_by_itself(lab):
    for name in ("p0", "p1"):
        result = run("serve", lab.path, "--as", name)
        assert (result.returncode, result.stdout) == (2, "")
        assert f"{name} is already running" in result.stderr
    assert others(lab, "after")["c0"].result(PATIENCE_S) == lab.value
