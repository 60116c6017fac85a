"""A busy node syncs one file for many transfers, and a power cut takes none of its promises."""

import ctypes
import errno
import os
import shutil
import stat
import sys
import threading
from pathlib import Path
from unittest.mock import Mock

import pytest

import nbart
from nbart.audit import audit, ledger
from nbart.store import files, write_ahead
from nbart.store.assembly import Assembly
from nbart.store.journal import Journal
from nbart.store.write_ahead import WriteAhead
from nbart.store.write_ahead_records import REMOVED, WHOLE, Piece
from tests.lab import PATIENCE_S, until

FIXTURE = Path(__file__).parents[1] / "contract" / "write-ahead1"


class Disk:
    """What a power cut would leave of a folder: of each file, what it held at its last sync."""

    def __init__(self, folder, monkeypatch):
        self.folder, self.syncs, self._synced, real = folder, 0, {}, files.sync

        def sync(fd):
            if os.path.isfile(path := f"/proc/self/fd/{fd}"):
                self.syncs += 1
                self._synced[os.fstat(fd).st_ino] = Path(path).read_bytes(), os.dup(fd)
            real(fd)

        monkeypatch.setattr(files, "sync", sync)

    def cut_power(self, copy, loss):
        shutil.copytree(self.folder, copy)
        for path in self.folder.glob("*/*/*"):
            kept, _ = self._synced.get(path.stat().st_ino, (b"", None))
            cut = copy / path.relative_to(self.folder)
            cut.write_bytes(kept.ljust(path.stat().st_size, b"\0") if loss == "zeros" else kept)
            if loss in ("names", "folders") and not kept:
                cut.unlink()
        for folder in list(copy.glob("*/[!.]*")) if loss == "folders" else ():
            if not any(folder.iterdir()):
                folder.rmdir()
        while self._synced:
            os.close(self._synced.popitem()[1][1])  # held so that no inode was used twice


@pytest.fixture
def busy(make_lab, monkeypatch):
    if not os.path.isdir("/proc/self/fd"):
        pytest.skip("needs /proc, to see what each sync covers")
    monkeypatch.setattr("nbart.node.writer.BUSY_S", float("inf"))
    monkeypatch.setattr("nbart.node.writer.BUSY_ROLES", 1)
    monkeypatch.setattr(write_ahead, "RETIRE_AFTER_S", 1e6)
    return make_lab(1, 1, 0, 0, size=100)


@pytest.mark.long
@pytest.mark.parametrize("loss", ["tails", "zeros", "names", "folders"])
def test_a_power_cut_takes_no_certificate_signature_or_value(busy, monkeypatch, loss):
    lab, disk = busy, Disk(busy.folder / "state", monkeypatch)
    nodes = p0, c0, observer = [lab.node(name) for name in lab.names]
    closed = [lab.terms(f"closed{k}") for k in range(20)]
    handles = [(p0.produce(t, b"v"), c0.consume(t), observer.observe(t)) for t in closed]
    certificates = [[handle.certificate(PATIENCE_S) for handle in row] for row in handles]
    p0.produce(lab.terms(), b"signed")
    assert c0.consume(lab.terms()).result(PATIENCE_S) == b"signed"
    assert disk.syncs < 3 * 3 * 20, "each role used to sync its log twice, and its certificate"
    disk.cut_power(state := lab.folder / "after", loss)
    for node in nodes:
        node.close(wait=False)

    as_cut = {path: path.read_bytes() for path in state.rglob("*") if path.is_file()}
    own, nothing = state / "observer", ledger(lab.path, state, until="2000-01")
    for paths, after in ((own, nothing), (own / ".register", None)):
        paid = ledger(lab.path, paths, after=after)
        assert (paid.counted, paid.findings) == (20, ())
    assert sum(result.passed for result in audit(lab.path, state)) == 20
    assert as_cut == {path: path.read_bytes() for path in state.rglob("*") if path.is_file()}

    p0, c0, observer = [lab.node(name, state=state) for name in lab.names]
    assert not list(state.glob("*/.write-ahead/*")) + list(state.glob("*/closed*/*.spool"))
    assert ledger(lab.path, state, after=paid).counted == 0
    assert [row.certified for row in ledger(lab.path, [state]).rows] == [20, 20]
    for terms, row in zip(closed, certificates, strict=True):
        assert p0.produce(terms, b"v").result(PATIENCE_S) == row[0]
    with pytest.raises(nbart.UsageError, match="already signed another value"):
        p0.produce(lab.terms(), b"another").result(PATIENCE_S)
    assert c0.consume(lab.terms()).result(PATIENCE_S) == b"signed"


def test_the_files_are_synced_before_their_cover_goes(busy, monkeypatch):
    monkeypatch.setattr(write_ahead, "RETIRE_AFTER_S", 0.1)
    lab, disk = busy, Disk(busy.folder / "state", monkeypatch)
    lab.check_complete(lab.finish(lab.play_all()))
    until(lambda: not list(lab.folder.glob("state/*/.write-ahead/*")))
    assert list(lab.folder.glob("state/*/.write-ahead"))
    disk.cut_power(after := lab.folder / "after", "names")
    for name in lab.names:
        log = lab.log(name)
        assert (after / log.relative_to(disk.folder)).read_bytes() == log.read_bytes()
        assert (after / name / "t" / "certificate.json").exists()


@pytest.mark.parametrize("then", ["the same node goes on", "it is started again"])
def test_a_close_that_only_the_cover_has_is_paid_once_as_it_stands(busy, monkeypatch, then):
    lab, write_all, state = busy, files.write_all, busy.folder / "state"

    def full_at_the_close(fd, data, offset):
        path = os.readlink(f"/proc/self/fd/{fd}")
        if "observer.jsonl" in path and b'"log_signed"' in bytes(data):
            raise OSError(errno.ENOSPC, "No space left on device")
        write_all(fd, data, offset)

    nodes = {name: lab.node(name) for name in lab.names}
    with monkeypatch.context() as full:
        full.setattr(files, "write_all", full_at_the_close)
        handles = {name: lab.play(name, node=node) for name, node in nodes.items()}
        with pytest.raises(nbart.TransferFailed, match="No space"):
            handles["observer"].certificate(PATIENCE_S)
        until(lambda: nodes["observer"]._registry.idle)
    (paid,) = (first := ledger(lab.path, state)).transfers
    if then == "it is started again":
        nodes["observer"].close(wait=False)
        nodes["observer"] = lab.node("observer")

    assert nodes["observer"].observe(lab.terms()).certificate(PATIENCE_S).digest == paid.digest
    assert ledger(lab.path, state, after=first).counted == 0
    assert [each.registered for each in ledger(lab.path, state).transfers] == [True]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has syncfs")
@pytest.mark.parametrize("call", ["syncfs", "a folder's fsync"])
def test_the_cover_stays_when_the_disk_has_turned_read_only(tmp_path, monkeypatch, call):
    ahead, fsync = cover(tmp_path, [Piece(f"t{k}/a.jsonl", 0, b"1\n") for k in range(40)]), os.fsync

    def failing_syncfs(fd):
        ctypes.set_errno(errno.EROFS)
        return -1

    def failing_for_folders(fd):
        if stat.S_ISDIR(os.fstat(fd).st_mode):
            raise OSError(errno.EROFS, "Read-only file system")
        fsync(fd)

    if call == "syncfs":
        monkeypatch.setattr(files, "_syncfs", failing_syncfs)
    else:
        monkeypatch.setattr(os, "fsync", failing_for_folders)
    ahead.close()
    assert os.listdir(tmp_path / ".write-ahead") == ["0"]


def test_a_node_that_is_not_busy_writes_nothing_ahead(lab):
    lab.check_complete(lab.finish(lab.play_all()))
    assert not list(lab.folder.glob("state/*/.write-ahead"))


def cover(folder, *batches):
    ahead = WriteAhead(folder)
    for pieces in batches:
        with ahead.covering(pieces, 0.0) as covered:
            assert covered
    return ahead


def contents(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.glob("[!.]*/*")}


def test_a_record_that_is_not_whole_is_left_out(tmp_path):
    cover(tmp_path, [Piece("t/a.jsonl", 0, b"one\n")], [Piece("t/a.jsonl", 4, b"two\n")])
    (path,) = tmp_path.glob(".write-ahead/*")
    path.write_bytes(path.read_bytes()[:-2] + b"\0\0")
    WriteAhead(tmp_path)
    assert contents(tmp_path) == {"t/a.jsonl": b"one\n"}


def test_a_folder_that_has_since_been_used_for_another_transfer_is_left_alone(tmp_path):
    cover(tmp_path, [Piece("t/a.jsonl", 0, b"old\n"), Piece("t/c.json", WHOLE, b"old")])
    (tmp_path / "t").mkdir()
    (tmp_path / "t/a.jsonl").write_bytes(b"new\n")
    WriteAhead(tmp_path)
    assert contents(tmp_path) == {"t/a.jsonl": b"new\n"}


def test_one_roles_new_log_does_not_keep_anothers_from_being_restored(tmp_path):
    cover(tmp_path, [Piece("t/a.jsonl", 0, b"old\n"), Piece("t/b.jsonl", 0, b"promised\n")])
    (tmp_path / "t").mkdir()
    (tmp_path / "t/a.jsonl").write_bytes(b"new\n")
    WriteAhead(tmp_path)
    assert contents(tmp_path) == {"t/a.jsonl": b"new\n", "t/b.jsonl": b"promised\n"}


def test_a_name_that_is_used_again_does_not_get_the_earlier_certificate(tmp_path):
    first = [Piece("t/a.jsonl", 0, b"first\n"), Piece("t/c.json", WHOLE, b"first")]
    cover(tmp_path, first, [Piece("t/a.jsonl", 0, b"second\n")])
    WriteAhead(tmp_path)
    assert contents(tmp_path) == {"t/a.jsonl": b"second\n"}


@pytest.mark.parametrize("step", [(Journal, "write"), (Assembly, "discard")])
def test_one_transfers_stalled_write_or_tidying_holds_up_no_other(busy, monkeypatch, step):
    lab, released, stalled, real = busy, threading.Event(), [], getattr(*step)
    stuck = [lab.terms(f"stuck{k}") for k in range(1 if step[0] is Journal else 5)]

    def stalling(self, *arguments, **options):
        if "c0/stuck" in str(vars(self)):
            stalled.append(self)
            released.wait()
        return real(self, *arguments, **options)

    monkeypatch.setattr(*step, stalling)
    nodes = {name: lab.node(name) for name in lab.names}
    try:
        for terms in stuck:
            nodes["p0"].produce(terms, b"v"), nodes["observer"].observe(terms)
            nodes["c0"].consume(terms, lab.folder / terms.name)
        until(lambda: len(stalled) == len(stuck))
        lab.check_complete(lab.finish({n: lab.play(n, node=node) for n, node in nodes.items()}))
    finally:
        released.set()


def test_after_a_failed_sync_the_cover_stays_and_nothing_more_goes_under_it(tmp_path, monkeypatch):
    ahead = cover(tmp_path, [Piece("t/a.jsonl", 0, b"one\n")])
    with monkeypatch.context() as failing:
        failing.setattr(files, "sync", Mock(side_effect=OSError(errno.EIO, "Input/output error")))
        ahead.retire()
    with ahead.covering([Piece("t/a.jsonl", 4, b"two\n")], 0.0) as covered:
        assert not covered
    ahead.close()
    WriteAhead(tmp_path)
    assert contents(tmp_path) == {"t/a.jsonl": b"one\n"}


def test_format_1_opens_and_a_newer_one_says_to_upgrade(tmp_path):
    (own := tmp_path / ".write-ahead").mkdir()
    shutil.copy(FIXTURE / "0", own)
    WriteAhead(tmp_path)
    assert contents(tmp_path) == {"t/consumer.jsonl": b"one\ntwo\n", "t/certificate.json": b"{}"}
    (own / "0").write_bytes(b"nbart write-ahead 2\n")
    with pytest.raises(nbart.UsageError, match="Upgrade"):
        WriteAhead(tmp_path)


def test_no_piece_can_name_a_file_outside_a_transfers_folder(tmp_path):
    (node := tmp_path / "node").mkdir()
    (tmp_path / "key.secret").write_text("kept")
    cover(node, [Piece("../key.secret", REMOVED, b"")])
    WriteAhead(node)
    assert (tmp_path / "key.secret").read_text() == "kept"
