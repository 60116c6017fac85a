"""No hidden draft goes unnamed, and a forked child leaves its parent's files alone."""

import os
import signal
import subprocess
import sys

import pytest

import nbart
from nbart.store.folder import StateFolder
from nbart.store.values import drafts
from tests.hosts.trio import Trio
from tests.lab import PATIENCE_S, run, until


@pytest.fixture(params=[3000, 1_200_001], ids=["small", "large"])
def half(make_lab, request):
    """The consumer has stopped with the first of two blocks, whose producer has gone."""
    trio = Trio(make_lab(2, 1, 0, 0, size=request.param))
    trio.lab.play("p0", node=trio.producer)
    trio.consume(trio.output)
    until(lambda: "block_verified" in trio.lab.events("c0"))
    trio.consumer.close(wait=False)
    trio.producer.close(wait=False)
    until(lambda: not StateFolder(trio.folder / "state", "c0").locked())
    del trio.consumer
    return trio


@pytest.mark.mostly_long
def test_a_stopped_consumer_and_status_name_the_draft(half):
    (draft,) = half.hidden()
    assert str(draft) in half.shell("consume --output c0.copy --timeout 0").stderr
    assert str(draft) in run("status", half.lab.path).stdout


def test_the_blocks_follow_the_output_to_another_folder(half):
    (elsewhere := half.folder / "elsewhere").mkdir()
    half.lab.play("p1")
    assert half.receive(elsewhere / "copy").read_bytes() == half.value
    assert not half.hidden()


def test_a_draft_goes_when_its_consumer_learns_that_the_transfer_has_failed(half):
    half.lab.node("p1").produce(half.lab.terms(), b"another value")
    with pytest.raises(nbart.TransferFailed, match="not deterministic"):
        half.receive()
    half.consumer.close()
    assert not half.hidden()
    assert not half.kept()


def test_a_note_of_the_first_format_names_its_draft_and_no_other_file(tmp_path):
    (note := tmp_path / "n/t/draft.note").parent.mkdir(parents=True)
    for name, is_draft in ((".nbart-0123456789abcdef.part", True), ("thesis.tex", False)):
        (path := tmp_path / name).touch()
        note.write_text(f'{{"format": 1, "draft": "{path}"}}\n')
        assert StateFolder(tmp_path, "n").draft("t") == (path if is_draft else None)
        drafts.forget(note.parent)
        assert path.exists() != is_draft


@pytest.mark.parametrize(("lasting", "written"), [(True, {"value.spool"}), (False, set())])
def test_a_small_value_wanted_in_memory_is_written_only_for_a_crash(
    make_lab, monkeypatch, lasting, written
):
    lab, made, real = make_lab(3, 1, 1, 0, size=3000), [], os.open
    monkeypatch.setattr(
        os,
        "open",
        lambda path, *rest, **more: made.append(os.fsdecode(path)) or real(path, *rest, **more),
    )
    lab.play_all("c0", "p0", "observer")  # so that a parity block is needed
    member = nbart.Cluster.load(lab.path).members["c0"]
    options = {
        "key": lab.folder / "keys/c0.key_secret",
        "state": lab.folder / "state" if lasting else None,
    }
    node = nbart.Node("c0", bind=member.endpoint, **options)
    lab.stack.callback(node.close, wait=False)
    assert node.consume(lab.terms()).result(PATIENCE_S) == lab.value
    assert {os.path.basename(path) for path in made if "/c0/t/" in path} - {
        "consumer.jsonl"
    } == written


def python(code, folder, **options):
    command = [sys.executable, "-c", code]
    environment = os.environ | {"TMPDIR": str(folder)}
    return subprocess.run(command, cwd=folder, env=environment, timeout=PATIENCE_S, **options)


def test_a_program_that_exits_with_a_temporary_node_open_leaves_nothing(tmp_path):
    code = """
import glob, time
from nbart import Node, Terms
n, absent = Node("n"), Node("absent")
terms = Terms("t", [n.member, absent.member], [n.member], n.member, 0, 0)
n.produce(terms, bytes(200_000))
n.consume(terms, "copy")
while not glob.glob(".nbart-*"):
    time.sleep(0.01)
"""
    python(code, tmp_path, check=True)
    assert not os.listdir(tmp_path)


def test_a_forked_child_that_exits_takes_nothing_from_its_parent(tmp_path):
    code = """
import os, sys
from nbart import Node, Terms
with Node("n") as n:
    if not os.fork():
        sys.exit()
    assert os.wait()[1] == 0
    terms = Terms("t", [n.member], [n.member], n.member, 0, 0)
    n.produce(terms, b"42")
    n.observe(terms)
    assert n.consume(terms).result() == b"42"
"""
    python(code, tmp_path, check=True)


def test_a_forked_child_that_outlives_its_parent_does_not_hold_the_state_folder(tmp_path):
    code = """
import os, sys
from nbart import Node
n = Node("n", state="state")
started, running = os.pipe()
if not os.fork():
    os.write(running, b"!")
    sys.stdin.read()
    os._exit(0)
os.read(started, 1)
os.kill(os.getpid(), 9)
"""
    reading, writing = os.pipe()
    with open(reading) as stdin, open(writing, "w"):
        assert python(code, tmp_path, stdin=stdin).returncode == -signal.SIGKILL
        folder = StateFolder(tmp_path / "state", "n")
        assert (folder.path / ".lock").exists()
        assert not folder.locked()


def test_a_small_value_wanted_in_memory_outlasts_a_crash_after_its_receipt(make_lab):
    trio = Trio(make_lab(1, 1, 0, 0, size=3000))
    trio.lab.play("p0", node=trio.producer)
    code = """
import os, nbart
from nbart.store.assembly import Assembly
Assembly.deliver = lambda *_: os.kill(os.getpid(), 9)
cluster = nbart.Cluster.load("cluster.toml")
cluster.node("c0").consume(cluster.terms("t")).result()
"""
    assert python(code, trio.folder).returncode == -signal.SIGKILL
    assert "value_committed" in trio.lab.events("c0")
    trio.producer.close(wait=False)
    assert trio.consume().result(PATIENCE_S) == trio.value
