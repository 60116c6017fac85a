"""Shares, containers, and folders with unusual rights."""

import errno
import fcntl
import os
import shutil
import subprocess
import sys

import pytest

import nbart
from nbart.crypto.keys import SecretKey
from nbart.store import files
from nbart.store.folder import StateFolder
from nbart.store.keyfiles import load_key, save_key
from tests.hosts.trio import Trio, can_mount, refuse
from tests.lab import MIB, PATIENCE_S, need, until

# Root may write anywhere, unless it gives up these.
AS_A_USER = (
    "setpriv --bounding-set=-dac_override,-dac_read_search,-fowner" if not os.getuid() else ""
)


def test_a_share_that_refuses_all_it_can_still_gets_the_value(either, monkeypatch):
    either.output.write_bytes(b"old" * len(either.value))
    refuse(monkeypatch, fcntl, "flock", errno.ENOLCK)
    refuse(monkeypatch, os, "fsync", errno.EINVAL)
    refuse(monkeypatch, os, "chmod", errno.EPERM)
    refuse(monkeypatch, os, "replace", errno.ENOSYS)
    refuse(monkeypatch, os, "listdir", errno.EACCES, lambda path: path == either.folder)
    either.offer()
    assert either.receive(either.output).read_bytes() == either.value
    either.check_certified()
    either.consumer.close()
    assert not either.hidden()
    assert not either.kept()


def test_a_store_that_writes_only_in_order_gets_the_value(make_lab, monkeypatch):
    lab = make_lab(2, 1, 0, 0)
    (bucket := lab.folder / "bucket").mkdir()

    def out_of_order(fd, data, offset):
        status = os.fstat(fd)
        return offset != status.st_size and status.st_ino in map(
            os.DirEntry.inode, list(os.scandir(bucket))
        )

    refuse(monkeypatch, os, "pwrite", errno.EINVAL, out_of_order)
    refuse(monkeypatch, os, "replace", errno.EXDEV, lambda old, new: new.parent == bucket)
    lab.play_all("c0", "p0")
    handle = lab.node("c0").consume(lab.terms(), bucket / "copy")
    until(lambda: "block_verified" in lab.events("c0") or handle.done())
    lab.play("p0")
    assert handle.result(PATIENCE_S).read_bytes() == lab.value


@pytest.mark.mostly_long
@pytest.mark.parametrize(
    "rights",
    ["touch out/copy; chmod 555 out", "chmod 333 out", "touch out/copy; chmod 444 out/copy"],
    ids=["only the file may be written", "no listing", "a read-only file"],
)
def test_a_folder_with_unusual_rights_gets_the_value(trio, rights):
    need(not AS_A_USER or shutil.which("setpriv"), "setpriv")
    trio.offer()
    script = f"mkdir out; {rights}; WRAP='{AS_A_USER}' consume --output out/copy && chmod 755 out"
    assert trio.shell(script).returncode == 0
    assert (trio.folder / "out/copy").read_bytes() == trio.value
    assert not trio.hidden()
    assert not trio.kept()


@pytest.mark.long
def test_a_file_mounted_into_a_container_gets_the_value_unless_it_is_read_only(trio):
    need(can_mount(), "root, to mount a file")
    trio.offer()
    script = """
        touch outside inside; mount --bind -o ro outside inside
        consume --output inside; test $? = 2 || exit 9
        mount -o remount,bind,rw inside && consume --output inside
    """
    result = trio.shell(script, prefix=["unshare", "--mount"])
    assert result.returncode == 0, result.stderr
    assert "may be neither written nor replaced" in result.stderr
    assert (trio.folder / "outside").read_bytes() == trio.value
    assert not trio.hidden()


def test_without_locks_a_node_still_runs_once_and_outlives_a_crash(tmp_path, monkeypatch):
    refuse(monkeypatch, fcntl, "flock", errno.ENOLCK)
    holding = """
import errno, fcntl, pathlib, sys
from nbart.store.folder import StateFolder
def flock(*_): raise OSError(errno.ENOLCK, "")
fcntl.flock = flock
folder = StateFolder(pathlib.Path(sys.argv[1]), "n")
folder.lock()
print(flush=True)
input()
"""
    folder, pipes = StateFolder(tmp_path, "n"), dict.fromkeys(["stdin", "stdout"], subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", holding, tmp_path], **pipes) as other:
        other.stdout.readline()
        assert folder.locked()
        with pytest.raises(nbart.UsageError, match="already running"):
            folder.lock()
        other.kill()
    assert not folder.locked()
    folder.lock()
    with pytest.raises(nbart.UsageError, match="already running"):
        StateFolder(tmp_path, "n").lock()
    folder.unlock()
    assert os.listdir(folder.path) == [".lock"]
    (claim := folder.path / ".claim-1-4242-1234@another-host").touch()
    with pytest.raises(nbart.UsageError, match=f"stopped on its host, delete {claim}"):
        folder.lock()


def test_names_that_differ_by_case_share_no_folder(trio, monkeypatch):
    trio.offer()
    trio.receive()
    trio.consumer.close()
    # Each name now leads to the one folder, which is listed only as it was first spelt.
    state, listing = trio.folder / "state", os.listdir
    (state / "C0").symlink_to("c0")
    (state / "c0/T").symlink_to("t")
    monkeypatch.setattr(os, "listdir", lambda path: list({*listing(path)} - {"C0", "T"}))
    before = trio.lab.log("c0").read_bytes()
    with pytest.raises(nbart.UsageError, match="C0 and c0 would share the folder"):
        nbart.Node("C0", state=state)
    with pytest.raises(nbart.UsageError, match="T and t would share the folder"):
        trio.lab.node("c0").consume(trio.lab.terms("T"))
    assert not StateFolder(state, "c0").has_certificate("T")
    assert trio.lab.log("c0").read_bytes() == before


def test_names_that_differ_by_case_are_fine_where_the_disk_tells_them_apart(tmp_path):
    (tmp_path / "x").touch()
    need(not (tmp_path / "X").exists(), "a disk that minds case")
    for name in ("a", "A", "a", "A"):
        nbart.Node(name, state=tmp_path).close()
    assert sorted(os.listdir(tmp_path)) == ["A", "a", "x"]


def test_macos_gets_its_full_sync_where_the_disk_has_one(monkeypatch):
    calls = []
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda *arguments: calls.append(arguments))
    monkeypatch.setattr(os, "fsync", calls.append)
    files.sync(7)
    refuse(monkeypatch, fcntl, "fcntl", errno.ENOTSUP)
    files.sync(8)
    assert calls == [(7, 51), 8]


def test_a_key_that_could_not_be_written_does_not_block_the_next_try(tmp_path, monkeypatch):
    path, key = tmp_path / "n.key_secret", SecretKey.generate()
    with monkeypatch.context() as full:
        refuse(full, os, "fsync", errno.ENOSPC)
        with pytest.raises(nbart.UsageError, match="No space left"):
            save_key(path, key)
    save_key(path, key)
    assert load_key(path).public == key.public


THIN_DISK = """
    mkdir pool disk; mount -t tmpfs -o size=64m none pool; truncate -s 48m pool/image
    mkfs.ext4 -q -b 4096 -E lazy_itable_init=0,lazy_journal_init=0,nodiscard pool/image
    free=$(dumpe2fs pool/image | sed -n 's/^  Free blocks: //p')
    free=${free##*,}
    fallocate -l $(((${free%-*} + 1) * 4096)) pool/image  # all but the room for data
    mount -o loop pool/image disk || exit 77
    cat /dev/zero > pool/filler
"""


DIES_AT_THE_FAILURE = """
import os, sys, nbart.cli
sync = os.fsync
def dying(fd):
    try:
        sync(fd)
    except OSError:
        os.kill(os.getpid(), 9)
os.fsync = dying
nbart.cli.main(sys.argv[4:])
"""


@pytest.mark.long
@pytest.mark.parametrize(
    ("wrap", "code"), [("", 1), (f"{sys.executable} dying.py", 137)], ids=["told", "killed"]
)
def test_a_value_resumed_after_a_failed_sync_is_on_the_disk(make_lab, wrap, code):
    need(can_mount() and shutil.which("mkfs.ext4"), "root and mkfs.ext4, to make a failing disk")
    trio = Trio(make_lab(1, 1, 0, 0, size=3 * MIB))
    trio.offer()
    (trio.folder / "dying.py").write_text(DIES_AT_THE_FAILURE)
    script = f"""
        WRAP='{wrap}' consume --output disk/copy; test $? = {code} || exit 9
        rm pool/filler; consume --output disk/copy
        umount disk && mount -o loop pool/image disk && cmp disk/copy value.bin
    """
    result = trio.shell(THIN_DISK + script, prefix=["unshare", "--mount"])
    need(result.returncode != 77, "a loop device")
    assert result.returncode == 0, result.stderr


def test_a_log_keeps_no_line_whose_sync_failed(trio, monkeypatch):
    trio.offer()
    log = trio.lab.log("c0")

    def is_the_receipt(fd):
        return (
            log.exists()
            and os.path.samestat(os.fstat(fd), log.stat())
            and b"value_committed" in log.read_bytes()
        )

    with monkeypatch.context() as failing:
        refuse(failing, os, "fsync", errno.EIO, is_the_receipt)
        with pytest.raises(nbart.TransferFailed, match="cannot write the log"):
            trio.receive(trio.output)
    assert "value_committed" not in trio.lab.events("c0")
    assert not trio.output.exists()
    assert trio.receive(trio.output).read_bytes() == trio.value
    trio.check_certified()
