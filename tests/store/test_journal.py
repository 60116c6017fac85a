import os

import pytest

import nbart
from nbart.store import files
from tests.lab import PATIENCE_S


@pytest.fixture
def finished(lab):
    nodes = {name: lab.node(name) for name in lab.names}
    lab.finish({name: lab.play(name, node=node) for name, node in nodes.items()})
    for node in nodes.values():
        node.close()
    return lab


@pytest.mark.parametrize("name", ["p0", "c0"])
def test_a_log_cut_inside_any_line_after_the_value_is_mended_by_resuming(finished, name):
    lab, lines = finished, finished.log(name).read_bytes().splitlines(keepends=True)
    whole = lab.events(name)
    lab.node("observer")  # with the transfer put away, it answers from its state folder
    node = lab.node(name)
    first = whole.index("value_committed") + 1 if name == "c0" else 2
    for cut in range(first, len(lines)):
        lab.log(name).write_bytes(b"".join(lines[:cut]) + lines[cut][:40])
        handle = lab.play(name, node=node)
        assert handle.certificate(PATIENCE_S).closed
        handle.result(0)
        assert lab.events(name)[:cut] == whole[:cut]
        assert lab.events(name)[-2:] == ["certificate_received", "log_signed"]


def test_a_damaged_log_is_refused_and_left_as_it_is(finished):
    log = finished.log("c0")
    damaged = log.read_bytes().replace(b"gotHashes", b"consumed")
    log.write_bytes(damaged)
    with pytest.raises(nbart.UsageError, match=r"consumer.jsonl is damaged at line \d"):
        finished.play("c0")
    assert log.read_bytes() == damaged


def test_a_used_name_cannot_be_taken_up_under_other_terms(finished):
    with pytest.raises(nbart.UsageError, match="blocks is 2 there and 1 here"):
        finished.play("p0", finished.terms(blocks=1))


def test_the_value_is_synced_then_the_receipt_then_the_rename(make_lab, monkeypatch):
    lab, steps = make_lab(1, 1, 0, 0), []
    real_sync, real_replace, real_write = os.fsync, os.replace, files.write_all

    def sync(fd):
        real_sync(fd)
        steps.append(("sync", os.fstat(fd).st_ino))

    def write(fd, data, offset):
        real_write(fd, data, offset)
        steps.extend(["receipt"] * (b"value_committed" in bytes(data)))

    monkeypatch.setattr(os, "fsync", sync)
    monkeypatch.setattr(files, "write_all", write)
    monkeypatch.setattr(os, "replace", lambda old, new: (steps.append(new), real_replace(old, new)))
    lab.check_complete(lab.finish(lab.play_all()))
    receipt, rename = steps.index("receipt"), steps.index(lab.output("c0"))
    assert ("sync", lab.output("c0").stat().st_ino) in steps[:receipt]
    assert ("sync", lab.log("c0").stat().st_ino) in steps[receipt:rename]
    assert ("sync", lab.folder.stat().st_ino) in steps[rename:]
