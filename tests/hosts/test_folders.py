"""A folder as the value."""

import hashlib
import io
import os
import shutil
import subprocess
import tarfile

import pytest

import nbart
from nbart.errors import Malformed
from nbart.store.interrupt import Interrupt
from nbart.store.values import packing, unpacking
from tests.hosts.trio import refuse
from tests.lab import MIB, PATIENCE_S, need, until

FILES = {
    "a.txt": b"one",
    "a/b": b"",
    "a-/" + "long name " * 20: b"x" * 513,
    "bin/run": b"#!/bin/sh\n",
    "données/集群\n.csv": b"1,2\n",
}


def make(folder, order=1, umask=0):
    for name, content in list(FILES.items())[::order]:
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
        path.chmod((0o777 if name == "bin/run" else 0o666) & ~umask)
        os.utime(path, (umask, umask))
    (folder / "empty").mkdir()
    (folder / "near").symlink_to("a.txt")
    (folder / "far").symlink_to("/" + "nowhere/" * 20)
    return folder


def described(folder):
    return {
        str(path.relative_to(folder)): os.readlink(path)
        if path.is_symlink()
        else path.is_dir() or (path.read_bytes(), bool(path.stat().st_mode & 0o100))
        for path in folder.rglob("*")
    }


def packed(folder):
    return b"".join(packing.pack(folder))


def archive(*entries):
    """Each is a name, a type, and the content or the link."""
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as tar:
        for name, kind, data in entries:
            entry = tarfile.TarInfo(name)
            entry.type = kind
            if kind == tarfile.REGTYPE:
                entry.size = len(data)
            else:
                entry.linkname = data
            tar.addfile(entry, io.BytesIO(data.encode()))
    return buffer.getvalue()


def test_the_archive_is_the_same_whatever_the_times_modes_and_order_and_never_changes(tmp_path):
    one, other = make(tmp_path / "one"), make(tmp_path / "other", order=-1, umask=0o077)
    os.link(other / "a.txt", tmp_path / "a second name")
    assert packed(one) == packed(other)
    assert (
        hashlib.sha256(packed(one)).hexdigest()
        == "b01b4cf07b297da0faa2e4b8b1dee3c7413560a24a306c6c08331c162f220005"
    )
    (other / "bin/run").chmod(0o600)
    assert packed(one) != packed(other)


def test_tar_reads_the_archive(tmp_path):
    need(shutil.which("tar"), "tar")
    (tmp_path / "copy").mkdir()
    subprocess.run(
        "tar x -C copy", shell=True, check=True, cwd=tmp_path, input=packed(make(tmp_path / "f"))
    )
    assert described(tmp_path / "copy") == described(tmp_path / "f")


def test_a_folder_arrives_whole_and_a_second_run_finds_it_there(trio):
    folder, output = make(trio.folder / "f"), trio.folder / "out"
    (folder / "large").write_bytes(trio.value)
    for number in range(unpacking.SYNCED_SINGLY):
        (folder / "a" / str(number)).touch()
    output.mkdir(0o700)
    trio.offer(folder)
    assert trio.receive(output, unpack=True) == output
    assert described(output) == described(folder)
    assert output.stat().st_mode & 0o777 == 0o700
    trio.consumer.close()
    assert not trio.hidden()
    assert not trio.kept()
    again = trio.shell("consume --output out --unpack")
    assert again.returncode == 0
    assert "the value is in out" in again.stderr


def test_a_folder_that_breaks_off_is_absent_and_the_next_run_makes_it(trio, monkeypatch):
    folder, output = make(trio.folder / "f"), trio.folder / "out"
    trio.offer(folder)
    with monkeypatch.context() as full:
        refuse(full, os, "symlink", 28)
        with pytest.raises(nbart.TransferFailed, match="No space left"):
            trio.receive(output, unpack=True)
    assert not output.exists()
    assert described(trio.receive(output, unpack=True)) == described(folder)


def test_an_output_that_could_not_appear_whole_is_refused_at_the_start(trio, monkeypatch):
    (here := trio.folder / "here").mkdir()
    monkeypatch.chdir(here)
    causes = {
        trio.folder / "keys": "is not an empty folder",
        trio.lab.file: "is not an empty folder",
        ".": "Name a new one inside it",
        "absent/out": "No such file",
        None: "unpack needs an output",
    }
    for output, cause in causes.items():
        with pytest.raises(nbart.UsageError, match=cause):
            trio.consume(output, unpack=True)
    refuse(monkeypatch, os, "rename", 38)
    with pytest.raises(nbart.UsageError, match="folders cannot be renamed there"):
        trio.consume("out", unpack=True)
    assert not trio.hidden()


def test_a_folder_with_a_pipe_in_it_is_refused_and_nothing_is_signed(trio):
    os.mkfifo(make(trio.folder / "f") / "a/pipe")
    with pytest.raises(nbart.UsageError, match="a/pipe: it is a pipe"):
        trio.offer(trio.folder / "f").result(PATIENCE_S)
    assert "produced" not in trio.lab.events("p0")


def test_a_value_that_is_no_archive_is_certified_and_can_still_be_had(trio):
    trio.offer()
    handle = trio.consume(trio.folder / "out", unpack=True)
    with pytest.raises(nbart.TransferFailed, match=r"not a whole, plain tar archive.*\.part"):
        handle.result(PATIENCE_S)
    trio.check_certified()
    handle.certificate(PATIENCE_S)
    assert trio.receive(trio.output).read_bytes() == trio.value
    trio.consumer.close()
    assert not trio.hidden()
    assert not (trio.folder / "out").exists()


FILE, LINK, HARD = tarfile.REGTYPE, tarfile.SYMTYPE, tarfile.LNKTYPE
FOLDER = tarfile.DIRTYPE
BAD = {
    "a name that climbs": [("../victim", FILE, "x")],
    "an absolute name": [("{}/victim", FILE, "x")],
    "a file in a link": [("up", LINK, ".."), ("up/victim", FILE, "x")],
    "a folder in a link": [("up", LINK, "{}"), ("up/new", tarfile.DIRTYPE, "")],
    "a link over a folder": [("a/b", FILE, "x"), ("a", LINK, ".."), ("a/victim", FILE, "x")],
    "a link over an empty folder": [("a", FOLDER, ""), ("a", LINK, ".."), ("a/victim", FILE, "x")],
    "a link over the folder itself": [(".", LINK, "{}"), ("victim", FILE, "x")],
    "a hard link out": [("a", HARD, "../victim")],
    "a hard link through a link": [("up", LINK, ".."), ("a", HARD, "up/victim")],
    "a file in a linked link": [("up", LINK, ".."), ("a", HARD, "up"), ("a/victim", FILE, "x")],
    "a pipe": [("a", tarfile.FIFOTYPE, "")],
    "an endless name": [("a" * 2**21, FILE, "")],
}


@pytest.mark.parametrize("case", BAD)
def test_unpacking_writes_nothing_outside_the_folder(tmp_path, case):
    entries = [(name.format(tmp_path), kind, to.format(tmp_path)) for name, kind, to in BAD[case]]
    (tmp_path / "value").write_bytes(archive(*entries))
    (tmp_path / "victim").write_text("precious")
    (tmp_path / "out").mkdir()
    with pytest.raises(Malformed):
        unpacking.unpack(tmp_path / "value", tmp_path / "out", Interrupt())
    assert sorted(os.listdir(tmp_path)) == ["out", "value", "victim"]
    assert (tmp_path / "victim").read_text() == "precious"
    assert (tmp_path / "victim").stat().st_nlink == 1


@pytest.mark.parametrize("first", [[], [("a", HARD, "up")], [("a", LINK, "../victim")]])
def test_an_entry_replaces_a_link_and_never_what_it_points_at(tmp_path, first):
    entries = [("up", LINK, "../victim"), *first, ("a", FILE, "x"), ("up", FOLDER, "")]
    (tmp_path / "value").write_bytes(archive(*entries))
    (victim := tmp_path / "victim").write_text("precious")
    (out := tmp_path / "out").mkdir()
    unpacking.unpack(tmp_path / "value", out, Interrupt())
    assert (victim.read_text(), victim.stat().st_nlink) == ("precious", 1)
    assert ((out / "a").read_text(), (out / "up").is_dir()) == ("x", True)


def test_two_names_that_the_disk_takes_for_one_are_refused(tmp_path, monkeypatch):
    (tmp_path / "value").write_bytes(archive(("readme", FILE, "1"), ("README", FILE, "2")))
    (out := tmp_path / "out").mkdir()
    monkeypatch.setattr(os.path, "lexists", lambda path: bool(os.listdir(out)))
    with pytest.raises(Malformed, match="another name that this disk takes for it"):
        unpacking.unpack(tmp_path / "value", out, Interrupt())


def test_another_programs_archive_unpacks_unless_it_is_cut_short(tmp_path):
    whole = archive(
        (".", tarfile.DIRTYPE, ""), ("./x/y/a", FILE, "1" * 600), ("./b", HARD, "./x/y/a")
    )
    for length in (0, 512, 1024, 1300, 2048, 2100, len(whole)):
        (tmp_path / "value").write_bytes(whole[:length])
        (out := tmp_path / str(length)).mkdir()
        if length < len(whole):
            with pytest.raises(Malformed):
                unpacking.unpack(tmp_path / "value", out, Interrupt())
    unpacking.unpack(tmp_path / "value", out, Interrupt())
    assert (out / "b").read_text() == (out / "x/y/a").read_text() == "1" * 600


@pytest.mark.long
def test_a_slow_unpacking_costs_no_producer_its_reward(make_lab, monkeypatch):
    lab = make_lab(size=18 * MIB)  # smaller blocks are pulled at once in any case
    folder, real = make(lab.folder / "f"), unpacking.unpack
    (folder / "large").write_bytes(lab.value)

    def slowly(*arguments):
        lab.node("p2").produce(lab.terms(), folder)  # its block is needed only for its reward
        until(closing.done)
        real(*arguments)

    monkeypatch.setattr(unpacking, "unpack", slowly)
    closing = lab.play_all("c0", *lab.producers)["observer"]
    for name in ("p0", "p1"):
        lab.node(name).produce(lab.terms(), folder)
    output = lab.node("c0").consume(lab.terms(), lab.folder / "out", unpack=True).result(PATIENCE_S)
    assert closing.result().outcome == "complete"
    assert described(output) == described(folder)
