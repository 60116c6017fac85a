"""An exception comes back as itself, and is the same whichever worker's folder it names."""

import copyreg
import dataclasses
import errno
import io
import json
import os
import shutil
import subprocess
import threading
import urllib.error
from pathlib import Path

import numpy as np
import pydantic
import pytest
import tblib.pickling_support

from nbart.errors import Error
from nbart.grid import values


def written(error, folder=Path("/nowhere")):
    values.dump_raised(error, file := io.BytesIO(), {}, folder)
    return file.getvalue()


def caught(function, *args):
    with pytest.raises(BaseException) as raised:  # noqa: PT011
        function(*args)
    return raised.value


class Refused(LookupError):
    def __init__(self, shelf, *, why):
        super().__init__(f"shelf {shelf}: {why}")
        self.shelf = shelf


class Missing(FileNotFoundError):
    def __init__(self, name):
        super().__init__(errno.ENOENT, "gone", name)


class Unparsed(SyntaxError):
    def __init__(self, text, line):
        self.msg, self.lineno = text, line


class Several(ExceptionGroup):
    def __new__(cls, errors, code):
        group = super().__new__(cls, f"code {code}", errors)
        group.code = code
        return group


class Slotted(Exception):
    __slots__ = ("__hidden", "shelf")

    def __init__(self):
        self.shelf, self.__hidden = None, 2

    def __str__(self):
        return f"{self.shelf} {self.__hidden}"


@dataclasses.dataclass(frozen=True)
class Rigid(Exception):
    shelf: int


class Locked(Exception):
    def __init__(self, text):
        super().__init__(text)
        self.lock = threading.Lock()


def noted():
    (error := ValueError("bad")).add_note("while reading")
    error.shelf = 3
    return error


ATTRIBUTES = (
    *("args", "shelf", "errno", "filename", "filename2", "name", "code", "value", "axis"),
    *("returncode", "lineno", "start", "reason", "characters_written", "exceptions", "__notes__"),
)


@pytest.mark.parametrize(
    "error",
    [
        Refused(3, why="locked"),
        Missing("a.txt"),
        Unparsed("odd", 3),
        Several([KeyError(1)], 7),
        Slotted(),
        Rigid(3),
        noted(),
        OSError(errno.EACCES, "no", "a.txt", None, "b.txt"),
        BlockingIOError(errno.EAGAIN, "later", 5),
        urllib.error.URLError("no route", "a.txt"),
        UnicodeDecodeError("utf-8", b"\xff", 0, 1, "bad"),
        json.JSONDecodeError("bad", "{", 1),
        np.exceptions.AxisError(3, 2),
        subprocess.CalledProcessError(2, cmd=["false"]),
        ModuleNotFoundError("no x", name="x"),
        ExceptionGroup("both", [Refused(1, why="a"), ExceptionGroup("inner", [noted()])]),
        StopIteration(4),
        SystemExit(3),
        MemoryError(),
        caught(getattr, threading.Lock(), "colour"),
        caught(compile, "1 +", "text", "eval"),
        caught(np.empty, 2**60, "u1"),
    ],
    ids=lambda error: type(error).__name__,
)
def test_an_exception_comes_back_as_itself(error, monkeypatch):
    before = written(error)
    after = values.loads(before)
    assert (type(after), str(after), repr(after)) == (type(error), str(error), repr(error))
    for name in ATTRIBUTES:
        assert repr(getattr(after, name, "absent")) == repr(getattr(error, name, "absent"))
    monkeypatch.setitem(
        copyreg.dispatch_table, type(error), tblib.pickling_support.pickle_exception
    )
    assert written(error) == before


def test_an_exception_is_written_by_its_compiled_reducer():
    after = values.loads(written(error := caught(pydantic.TypeAdapter(int).validate_python, "x")))
    assert (type(after), after.errors()) == (type(error), error.errors())


def test_an_exception_is_written_by_its_registered_reducer(monkeypatch):
    monkeypatch.setitem(copyreg.dispatch_table, Locked, lambda error: (Locked, error.args))
    assert repr(values.loads(written(Locked("busy")))) == "Locked('busy')"


def with_attribute(held):
    (error := RuntimeError()).held = held
    return error


def with_note(path):
    (error := RuntimeError()).add_note(f"see {path}")
    return error


def run_cat(path):
    subprocess.run(["cat", path], check=True, capture_output=True)


NAMING_A_PATH = {
    "open": lambda path: caught(open, path),
    "as bytes": lambda path: caught(open, os.fsencode(path)),
    "resolved": lambda path: caught(open, path.resolve()),
    "two files": lambda path: caught(os.rename, path, path.with_name("other")),
    "copy": lambda path: shutil.Error([(str(path), "x", "why")]),
    "command": lambda path: caught(run_cat, path),
    "note": with_note,
    "group": lambda path: ExceptionGroup(f"in {path.parent}", [KeyError(path)]),
    "long list": lambda path: with_attribute([f"{path}{n}" for n in range(99)]),
    "set": lambda path: with_attribute({str(path), "/" + "m" * 50, "x" * 70}),
    "set of paths": lambda path: with_attribute({path, path.parent, Path("/tmp/m")}),
    "keys": lambda path: with_attribute({(str(path), 1): bytearray(os.fsencode(path) * 50)}),
    "compiled": lambda path: caught(pydantic.TypeAdapter(int).validate_python, str(path)),
    "worker's folder": lambda path: ValueError(f"{path.parents[1]}: full", path.parents[1] / "x"),
    "cannot be pickled": lambda path: Locked(f"{path} " * 40 + repr(object())),
}


@pytest.mark.parametrize("name", NAMING_A_PATH)
def test_the_same_error_in_two_workers_folders_is_one_error(tmp_path, name):
    (near := tmp_path / "a").mkdir()
    (tmp_path / "real").mkdir()
    (far := tmp_path / ("z+" * 40)).symlink_to(tmp_path / "real")
    first = written(NAMING_A_PATH[name](near / "scratch-abcd_123" / "mesh.in"), near)
    assert first == written(NAMING_A_PATH[name](far / "scratch-zzzzzzzz" / "mesh.in"), far)
    assert (type(values.loads(first)) is Error) == (name == "cannot be pickled")


def test_only_the_workers_part_of_a_path_is_replaced(tmp_path):
    paths = [tmp_path / "scratch-abcd_123/a", f"{tmp_path}/inputs-abcd_123/b", f"{tmp_path}2/c"]
    after = values.loads(written(ValueError(*paths), tmp_path))
    assert after.args == (Path("<scratch>/a"), "<inputs>/b", paths[2])
