"""A producer that restarts, and a file that is touched while it is served."""

import os

import pytest

import nbart
from nbart.coding import stripes
from nbart.model.terms import Roster
from nbart.store import files
from nbart.store.buffers import Buffers
from nbart.store.interrupt import Interrupt
from nbart.store.source import Source
from tests.lab import MIB, until


@pytest.fixture
def lab(make_lab):
    return make_lab(size=2 * MIB + 3)


@pytest.fixture
def source(lab):
    def opened():
        source = Source(lab.file, Roster(lab.terms()), lab.folder, Interrupt())
        lab.stack.callback(source.close)
        return source

    return opened


def chunks(source):
    return [source.read_chunk(number) for number in range(source.layout.chunks)]


def rewrite_unseen(path):
    """As `rsync --inplace --times` would."""
    before = path.stat()
    with path.open("r+b") as file:
        file.write(b"changed")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.mark.parametrize("block", [1, 2], ids=["data", "parity"])
def test_an_untouched_file_is_served_again_without_hashing(lab, source, block):
    first = source()
    signed = first.encode(block)
    served = chunks(first)
    first.close(resumable=True)
    second = source()
    assert second.encode(block, signed) == signed
    assert second.encoded_bytes == 0
    assert chunks(second) == served
    second.close()
    assert not os.listdir(lab.folder / "t")


def test_a_producer_that_restarts_earns_its_reward_without_hashing(lab, monkeypatch):
    node = lab.node("p2")
    stopped = lab.play("p2", node=node)
    until(lambda: "produced" in lab.events("p2"))
    stopped.cancel()
    handles = lab.play_all("p2", "c0", "c1")
    until(lambda: all("produced" in lab.events(name) for name in lab.producers))
    monkeypatch.delattr(stripes, "encode")
    handles |= {"p2": lab.play("p2", node=node), "c0": lab.play("c0"), "c1": lab.play("c1")}
    lab.check_complete(lab.finish(handles))


def test_a_stamp_of_the_first_format_is_still_believed(lab, source):
    signed, status = source().encode(0), lab.file.stat()
    text = (
        f'{{"format": 1, "manifest": "{signed.digest.hex()}", "device": {status.st_dev}, '
        f'"inode": {status.st_ino}, "size": {status.st_size}, "mtime_ns": {status.st_mtime_ns}, '
        f'"ctime_ns": {status.st_ctime_ns}}}\n'
    )
    (lab.folder / "t/source.stamp").write_text(text)
    (again := source()).encode(0, signed)
    assert again.encoded_bytes == 0


def test_a_file_changed_between_runs_is_hashed_though_its_size_and_mtime_are_the_same(lab, source):
    signed = source().encode(0)
    rewrite_unseen(lab.file)
    assert source().encode(0, signed) != signed
    assert source().encode(0, signed) != signed


@pytest.mark.parametrize("block", [0, 2], ids=["data", "parity"])
def test_changed_bytes_never_leave_though_size_and_mtime_are_the_same(lab, source, block):
    signed = source().encode(block)
    (restarted := source()).encode(block, signed)
    rewrite_unseen(lab.file)
    with pytest.raises(nbart.TransferFailed, match="changed while it was being produced"):
        restarted.read_chunk(0)


@pytest.mark.parametrize("block", [0, 1, 2], ids=["data", "padded", "parity"])
def test_a_chunk_from_the_cache_is_the_one_that_a_read_gives(source, block):
    (serving := source()).encode(block)
    for number, chunk in enumerate(chunks(serving)):
        assert serving.cached_chunk(number) in (chunk, None)


def test_the_cache_gives_no_changed_bytes(lab, source, monkeypatch):
    monkeypatch.setattr(files, "read_cached", lambda *call: files.read_padded(*call) or True)
    (serving := source()).encode(0)
    assert serving.cached_chunk(0) == lab.value[:MIB]
    rewrite_unseen(lab.file)
    assert serving.cached_chunk(0) is None


def test_a_file_that_is_not_in_the_cache_is_left_to_the_threads(source, monkeypatch):
    tries = []
    monkeypatch.setattr(files, "read_cached", lambda *call: tries.append(call))
    (serving := source()).encode(0)
    assert [serving.cached_chunk(0), serving.cached_chunk(0), len(tries)] == [None, None, 1]


def test_a_buffer_is_lent_again_only_once_no_view_of_it_is_left():
    buffers = Buffers()
    first = buffers.lend(MIB)
    first[:4], part = b"mine", memoryview(first)[:4]
    del first
    buffers.lend(MIB)[:4] = b"next"
    assert part == b"mine"
    del part
    assert buffers.lend(MIB)[:4] == b"mine"


def test_a_file_that_is_renamed_or_removed_is_still_served(lab, source):
    (serving := source()).encode(0)
    served = chunks(serving)
    moved = lab.file.rename(lab.folder / "moved")
    assert chunks(serving) == served
    moved.unlink()
    assert chunks(serving) == served
