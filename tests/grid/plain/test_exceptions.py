"""Exceptions as plain data."""

import builtins
import json
from pathlib import Path

import pytest

from nbart.errors import Malformed
from nbart.grid import JobFailed
from nbart.grid.values import plain
from nbart.grid.values.plain.exceptions import AS_TEXT_NOTE


def carried(error):
    return plain.loads_error(plain.dumps_error(error))


def raised(code):
    with pytest.raises(Exception) as caught:  # noqa: PT011
        exec(code)
    return caught.value


def described(error):
    names = "errno strerror filename filename2 path start end lineno offset text value"
    parts = [getattr(error, name, None) for name in names.split()]
    return type(error), repr(error), str(error), vars(error), parts


def test_a_built_in_exception_arrives_as_itself():
    kinds = [it for it in vars(builtins).values() if isinstance(it, type)]
    kinds = [it for it in kinds if issubclass(it, Exception) and it is not ExceptionGroup]
    errors = [kind("why") for kind in kinds if not issubclass(kind, UnicodeError)]
    errors += map(raised, ["import os; os.rename('/no/a', '/no/b')", "import nowhere", "a b"])
    errors += map(raised, ["b'\\xff'.decode()", "'é'.encode('ascii')", "{}[1, 2]", "(1).no", "no"])
    errors += [ExceptionGroup("some", errors[:3]), ValueError(), ValueError([1.5], {"a": b"b"})]
    errors[-1].add_note("in row 3")
    errors[-1].row = 3
    for error in errors:
        assert described(carried(error)) == described(error)
    assert carried(raised("import nowhere")).name == "nowhere"


def test_what_is_not_plain_in_a_built_in_exception_arrives_as_text_and_says_so():
    back = carried(ValueError("bad", object()))
    assert (type(back), back.args) == (ValueError, ("bad", "<object object>"))
    assert back.__notes__ == [AS_TEXT_NOTE]
    assert carried(OSError(2, "gone", Path("/a"))).filename == "/a"


def test_an_exception_is_the_same_whichever_worker_s_folder_it_names():
    def raised_in(folder, scratch):
        path = f"{folder}/scratch-{scratch}/out"
        errors = OSError(2, "gone", path), ValueError([path], Path(path)), SystemExit(path)
        return [plain.dumps_error(error, Path(folder)) for error in errors]

    assert raised_in("/a", "12345678") == raised_in("/other/b", "abcdefgh")
    assert plain.loads_error(raised_in("/a", "12345678")[0]).filename == "<scratch>/out"


class Unprintable(Exception):
    def __str__(self):
        raise RuntimeError


@pytest.mark.parametrize(
    ("error", "text"),
    [
        (SystemExit(3), "SystemExit: 3"),
        (KeyboardInterrupt(), "KeyboardInterrupt"),
        (BaseExceptionGroup("all", [SystemExit()]), "BaseExceptionGroup: all (1 sub-exception)"),
        (json.JSONDecodeError("no", "", 0), "JSONDecodeError: no: line 1 column 1 (char 0)"),
        (type("KeyError", (Exception,), {})("\x1b[2J"), ".KeyError: \\x1b[2J"),
        (Unprintable(), ".Unprintable"),
    ],
    ids=lambda part: part if isinstance(part, str) else "",
)
def test_any_other_exception_arrives_as_text_that_names_its_type(error, text):
    back = carried(error)
    assert type(back) is JobFailed
    assert str(back).endswith(text)


@pytest.mark.parametrize("name", ["SystemExit", "KeyboardInterrupt", "print", "type"])
def test_a_liar_can_name_nothing_but_an_ordinary_exception(name):
    assert type(plain.loads_error(plain.dumps((name, ("a",), {})))) is JobFailed


@pytest.mark.parametrize(
    "record",
    [
        None,
        ("ValueError", (), {"__class__": 1}),
        ("ValueError", (), {"add_note": 1}),
        ("ValueError", (), {"__notes__": 1}),
        ("ValueError", (), {1: 1}),
        ("ValueError", (["x" * 10**4] * 10**4,), {}),
        ("ExceptionGroup", ("none", []), {}),
        ("UnicodeDecodeError", ("utf-8", b"a", -(2**40), 1 - 2**40, "why"), {}),
        ("SyntaxError", ("bad", ("a.py", 1, 1, "a", 1, 2**40)), {}),
        ("SyntaxError", ("bad", ("a.py", 1, 1, 5)), {}),
        ("NameError", ("bad",), {"name": 5}),
    ],
    ids=lambda record: str(record)[:40],
)
def test_an_exception_that_would_harm_whoever_handles_it_is_refused(record):
    with pytest.raises(Malformed):
        plain.loads_error(plain.dumps(record))
