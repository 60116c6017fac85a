"""kill -9, Ctrl-C and SIGTERM, and running the same command again."""

import json
import signal

import psutil
import pytest

import nbart.audit
from tests.lab import MIB, NBART, PATIENCE_S, Process, until
from tests.proxy import behind_proxy


def leftovers(lab):
    kept = {"certificate.json", "producer.jsonl", "consumer.jsonl", "observer.jsonl"}
    in_state = [path for path in lab.folder.glob("state/*/t/*") if path.name not in kept]
    return in_state + list(lab.folder.glob(".nbart-*"))


@pytest.mark.mostly_long
@pytest.mark.parametrize("name", ["p2", "c0", "observer"])
def test_a_role_killed_after_each_new_log_line_still_finishes(make_lab, name):
    lab = make_lab(size=4 * MIB)
    handles = lab.play_all(name)
    while "log_signed" not in lab.events(name):
        before, process = len(lab.events(name)), lab.start(name)
        until(lambda: len(lab.events(name)) > before)  # noqa: B023
        process.kill()
        assert not lab.output("c0").exists() or lab.output("c0").read_bytes() == lab.value
    lab.check_complete(lab.start(name).finish())
    lab.finish(handles)
    assert lab.events("c0").count("value_committed") == 1
    until(lambda: not leftovers(lab))
    (audited,) = nbart.audit.audit(nbart.Cluster.load(lab.path), [lab.folder / "state"])
    assert audited.verdict()["log"] == "complete"


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "stop"), [("p0", "kill"), ("c0", "kill"), ("c0", "SIGINT"), ("p0", "SIGTERM")]
)
def test_a_role_stopped_inside_a_block_resumes(make_lab, name, stop):
    lab = make_lab(1, 1, 0, 0, size=12 * MIB)
    lab.move("p0", None)  # so that the block has no way round the proxy
    proxy, bind = behind_proxy(lab, "c0", bytes_per_s=8 * MIB)
    extra = ["--bind", bind] if name == "c0" else []
    handles = {n: lab.play(n, bind=bind if n == "c0" else None) for n in lab.names if n != name}
    process = lab.start(name, *extra)
    until(lambda: proxy.passed_bytes > 2 * MIB)
    if stop == "kill":
        process.kill()
    else:
        process.popen.send_signal(signal.Signals[stop])
        process.finish(3)
    assert not lab.output("c0").exists()
    lab.check_complete(lab.start(name, *extra).finish())
    lab.finish(handles)
    assert "block_rejected" not in lab.events("c0")


@pytest.fixture
def half_fetched(make_lab):
    """c0 was killed holding two of the four blocks that it needs: a data block and the parity."""
    lab = make_lab(5, 1, 1, 0)
    lab.early = [lab.play(name) for name in ("p0", "p4")]
    process = lab.start("c0")
    until(lambda: lab.events("c0").count("block_verified") == 2)
    process.kill()
    return lab


@pytest.mark.long
def test_verified_blocks_are_not_fetched_again(half_fetched):
    lab = half_fetched
    for handle in lab.early:
        handle.cancel()
    lab.play_all("p0", "p4", "p3", "c0", grace=0)
    assert lab.start("c0").finish()["certified_producers"] == ["p0", "p1", "p2", "p4"]
    assert lab.output("c0").read_bytes() == lab.value
    cancelled = {lab.log(name).with_name("source.stamp") for name in ("p0", "p4")}  # can resume
    until(lambda: set(leftovers(lab)) <= cancelled)


@pytest.mark.long
def test_blocks_that_a_crash_spoiled_are_fetched_again_without_blame(half_fetched):
    lab = half_fetched
    for path in (*lab.folder.glob(".nbart-*"), lab.log("c0").with_name("parity.spool")):
        with path.open("r+b") as file:
            file.write(b"spoiled")
    lab.play_all("p0", "p4", "c0")
    lab.check_complete(lab.start("c0").finish())
    assert "block_rejected" not in lab.events("c0")


@pytest.mark.long
def test_a_crash_between_the_receipt_and_the_rename_is_finished_by_the_next_run(lab):
    handles = lab.play_all("c0")
    die_at_rename = """
import os, sys, nbart.cli
rename = os.replace
os.replace = lambda old, new: os.kill(os.getpid(), 9) if old.suffix == ".part" else rename(old, new)
nbart.cli.main(sys.argv[4:])
"""
    lab.start("c0", prefix=[NBART[0], "-c", die_at_rename]).finish(-signal.SIGKILL)
    assert "value_committed" in lab.events("c0")
    assert not lab.output("c0").exists()
    lab.check_complete(lab.start("c0").finish())
    lab.finish(handles)


@pytest.mark.long
def test_no_acknowledged_report_is_lost_with_the_observer(lab):
    handles = lab.play_all("observer", "c1")
    observer = lab.start("observer", "--grace", "inf")

    def last_acknowledged():
        lines = map(json.loads, lab.log("c0").read_text().split("\n")[:-1])
        return [line["report"] for line in lines if line["event"] == "report_acknowledged"][-1:]

    until(lambda: lab.events("c0") and any(len(r["seals"]) == 3 for r in last_acknowledged()))
    observer.kill()
    handles["c0"].cancel()
    lab.play("c1")
    lab.check_complete(lab.start("observer").finish())


@pytest.mark.long
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_demo_leaves_no_child(tmp_path, stop):
    shape = ["--producers", 1, "--consumers", 1, "--faulty-producers", 0, "--faulty-consumers", 0]
    command = [*NBART, "demo", *shape, "--fault", "p0=silent", "--grace", "inf"]
    demo = Process(command, tmp_path / "demo")
    try:
        parent = psutil.Process(demo.popen.pid)
        until(lambda: len(parent.children()) == 3)
        children = parent.children()
        demo.popen.send_signal(stop)
        assert demo.popen.wait(PATIENCE_S) == 3
        assert not any(child.is_running() for child in children)
    finally:
        demo.kill()


@pytest.mark.long
def test_a_killed_consumer_goes_on_from_the_middle_of_its_block(make_lab):
    lab = make_lab(1, 1, 0, 0, size=24 * MIB)
    lab.move("p0", None)
    proxy, bind = behind_proxy(lab, "c0", bytes_per_s=12 * MIB)
    lab.play_all("c0")
    process = lab.start("c0", "--bind", bind)
    until(lambda: lab.draft_bytes() >= 12 * MIB)
    process.kill()
    before = proxy.passed_bytes
    lab.check_complete(lab.start("c0", "--bind", bind).finish())
    assert proxy.passed_bytes - before < len(lab.value)
