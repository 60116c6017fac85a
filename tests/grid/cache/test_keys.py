"""What changes a call's key, and what does not. Each program runs in a fork of its own."""

# ruff: noqa: E501

import json
import os
import subprocess
import sys
from textwrap import dedent
from types import SimpleNamespace

import pytest

from nbart.grid.cache.keys import Draft, Keys
from nbart.grid.exchange.holdings import fingerprint_of
from nbart.grid.references import Input

# It prints the key of the `call` of each folder's job.py, which runs as a script.
RUNNER = """
import json, os, sys
import numpy, numpy.ma, numpy.random
from nbart.grid.cache import NoKey
from nbart.grid.cache.keys import Keys

def key_of(folder):
    sys.path[:0] = [folder, folder + "/site-packages"]
    script = vars(sys.modules["__main__"])
    script["__file__"] = folder + "/job.py"
    exec(compile(open(script["__file__"]).read(), script["__file__"], "exec"), script)
    function, *args = script["call"]
    try:
        drafter = Keys("grid", script.get("PLAIN", False)).drafter(function)
        return drafter.draft(args, script.get("keywords", {})).digest.hex()
    except NoKey as error:
        return f"no key: {error}"

for folder in sys.argv[1:]:
    if not os.fork():
        print(json.dumps([folder, key_of(folder)]), flush=True)
        os._exit(0)
    os.wait()
"""


def package(name, version, requires=""):
    info = f"site-packages/{name}-{version}.dist-info"
    return {
        f"site-packages/{name}/__init__.py": "def f(): pass",
        f"{info}/RECORD": f"{name}/__init__.py,sha256=abc,13\n",
        f"{info}/METADATA": f"Name: {name}\nVersion: {version}\n{requires}\n",
    }


DEEP = {"near.py": "import far\ndef g(): return far.N", "far.py": "N = <1|2>"}
INNER = {"near.py": "def g():\n  from far import N\n  return N", "far.py": "N = <1|2>"}
PACKAGE = {"p/__init__.py": "", "p/a.py": "from . import b\ndef g(): pass", "p/b.py": "N = <1|2>"}
RELATIVE = PACKAGE | {"p/a.py": "def g():\n  from .b import N"}
NAMESPACE = {"p/q/a.py": "N = <1|2>"}
CLASS = {"near.py": "class A:\n  def m(self): return <1|2>"}
VERSION = package("lib", "<1|2>")
REQUIRED = package("lib", "1", "Requires-Dist: Base==1") | package("base", "<1|2>")
REBUILT = package("lib", "1") | {
    "site-packages/lib-1.dist-info/RECORD": "lib/__init__.py,sha256=<a|b>,1"
}

# <a|b> is a before the edit, and b after it.
CHANGES = {
    "a constant": "call = (lambda: <1|2>),",
    "a constant's type": "call = (lambda: <1|1.0>),",
    "an operator": "call = (lambda x: x <+|-> 1), 1",
    "an inner function": "call = (lambda: [x * <2|3> for x in range(3)]),",
    "a default": "call = (lambda x=<1|2>: x),",
    "a keyword's default": "call = (lambda *, x=<1|2>: x),",
    "a closure": "call = (lambda n: lambda: n)(<1|2>),",
    "an attribute": "def f(): return f.n\nf.n = <1|2>\ncall = f,",
    "a global": "G = {'a': [<1|2>]}\ncall = (lambda: G),",
    "a global's global": "N = <1|2>\ndef g(): return N\ncall = (lambda: g()),",
    "a cached function": "import functools\ng = functools.cache(lambda: <1|2>)\ncall = (lambda: g()),",
    "a partial": "from functools import partial\ncall = partial(pow, <1|2>), 2",
    "a builtin": "call = <min|max>, 1, 2",
    "a ufunc": "call = numpy.<sin|cos>, 1",
    "a method": "class A:\n  def m(self): return <1|2>\ncall = (lambda: A().m()),",
    "a base": "class A:\n  m = property(lambda _: <1|2>)\nclass B(A): pass\ncall = str, B()",
    "a class attribute": "class A: pass\nA.n = <1|2>\ncall = A,",
    "a bound method's object": "class A:\n  def m(s): pass\na = A()\na.n = <1|2>\ncall = a.m,",
    "an enum": "import enum\nclass E(enum.Enum):\n  A = <1|2>\ncall = (lambda: E.A.value),",
    "a reducer": "import copyreg, array\ncopyreg.pickle(array.array, lambda a: (int, (<1|2>,)))\n"
    "call = abs, 1",
    "an argument": "call = str, <1|True>",
    "a zero's sign": "call = str, [<0.0|-0.0>]",
    "text or bytes": "call = str, <''|b''>",
    "a long text": "call = len, 'x' * 999 + '<a|b>'",
    "a long list": "call = sum, [*range(999), <1|2>]",
    "a dict's order": "call = list, dict(<a=1, b=2|b=2, a=1>)",
    "the order of a set of numbers": "call = list, set([<0, 8|8, 0>])",
    "a keyword's name": "call = dict,\nkeywords = dict(<a|b>=1)",
    "a keyword or not": "call = dict, <1|>\nkeywords = dict(<|a=1>)",
    "a large array": "a = numpy.zeros(10**5)\na[-1] = <1|2>\ncall = sum, a",
    "an array's shape": "call = len, numpy.zeros(10**5).reshape(<10|100>, -1)",
    "what is under a mask": "call = len, numpy.ma.array([<1|2>], mask=[True])",
    "the global seed": "numpy.random.seed(<1|2>)\ncall = str, numpy.random.mtrand._rand",
    "a sentinel": "S = object()\ncall = (lambda x: x is S), <S|object()>",
    "two arguments that are one": "a = []\ncall = print, a, <a|[]>",
    "two arguments that share": "a = []\ncall = print, [a], [<a|[]>]",
    "plain data or pickles": "PLAIN = <True|False>\ncall = abs, 1",
    "a helper's helper": ("from near import g\ncall = g,", DEEP),
    "a helper as a module": ("import near\ncall = (lambda: near.g()),", DEEP),
    "a helper as an argument": ("from near import g\ncall = str, [g]", DEEP),
    "a helper that the function imports": ("def f():\n  import near\ncall = f,", DEEP),
    "a helper that a method imports": ("class A:\n  def m(s):\n    import near\ncall = A,", DEEP),
    "a helper that a helper's function imports": ("from near import g\ncall = g,", INNER),
    "a helper behind a cache": (
        "from near import g\ncall = g,",
        {"near.py": "import functools\n@functools.cache\ndef g(): return <1|2>"},
    ),
    "a helper's class": ("from near import A\ncall = str, A()", CLASS),
    "a helper's base class": ("from near import A\nclass B(A): pass\ncall = B,", CLASS),
    "a helper with a standard name": ("def f():\n  import wave\ncall = f,", {"wave.py": "<1|2>"}),
    "a submodule": ("from p.a import g\ncall = g,", PACKAGE),
    "a submodule as an attribute": ("import p.b\ncall = (lambda: p.b.N),", PACKAGE),
    "a submodule that the function takes": ("def f():\n  from p import b\ncall = f,", PACKAGE),
    "a relative import in a function": ("from p.a import g\ncall = g,", RELATIVE),
    "a package's own file": ("def f():\n  import p.a\ncall = f,", {"p/__init__.py": "<1|2>", "p/a.py": ""}),
    "a namespace package": ("def f():\n  from p.q import a\ncall = f,", NAMESPACE),
    "a package's version": ("from lib import f\ncall = f,", VERSION),
    "a version behind a helper": ("def f():\n  import near\ncall = f,", VERSION | {"near.py": "import lib"}),
    "a required package's version": ("from lib import f\ncall = f,", REQUIRED),
    "a package that was built again": ("from lib import f\ncall = f,", REBUILT),
    "a package that has come": (
        "from near import g\ncall = g,",
        {"near.py": "try: import far\nexcept ImportError: pass\ndef g(): pass", "<far|other>.py": ""},
    ),
}  # fmt: skip
NO_CHANGES = {
    "line numbers": "<|# A comment.\n\n>class A:\n  def m(self):<|\n\n>\n    return 1\ncall = A,",
    "another function": "def other(): return <1|2>\ncall = (lambda: 1),",
    "another global": "A, B = 1, <1|2>\ncall = (lambda: A),",
    "sets of text": "S = set('abcdefg')\ncall = (lambda x: x in {'p', 'q', 'r'} | S), {('a', 'b'), 'c'}",
    "a dataclass": "import dataclasses as d\n@d.dataclass(frozen=True)\nclass A:\n  n: str\n"
    "call = A, {A('x'), A('y'), A('z')}",
    "an abstract class, an enum and a tuple": "import abc, enum, typing\n"
    "class A(abc.ABC, typing.Generic[typing.TypeVar('T')]):\n  @abc.abstractmethod\n  def m(s): pass\n"
    "class E(enum.Enum):\n  X = 1\nclass N(typing.NamedTuple):\n  n: int\ncall = A, E.X, N(1)",
    "what else is imported": "<|import numpy.fft>\ncall = (lambda: numpy.fft.fft([1])),",
    "a module that is not reached": ("import near\ncall = abs, 1", DEEP),
    "a submodule that is not reached": (
        "from p.a import g\ncall = g,",
        PACKAGE | {"p/a.py": "def g(): pass"},
    ),
    "a package that is not reached": (
        "from lib import f\ncall = f,",
        package("lib", "1") | package("other", "<1|2>"),
    ),
}  # fmt: skip
DOUBTS = {
    "nowhere, which the driver does not have": "def f():\n  import nowhere\ncall = f,",
    "__main__, which the driver does not have": "def f():\n  import __main__\ncall = f,",
    "imports by import_module": "import importlib\ncall = (lambda n: importlib.import_module(n)), 'a'",
    "imports by __import__": "load = __import__\ncall = (lambda n: load(n)), 'a'",
    "imports by resolve_name": "from pkgutil import resolve_name as get\ncall = (lambda: get('a:f')),",
    "imports by spec_from_file_location": "from importlib import util\ncall = (lambda: util.spec_from_file_location('a', 'a.py')),",
    "runs code by runpy": "from runpy import run_path\ncall = run_path, 'a.py'",
    "near imports by": ("from near import g\ncall = g,", {"near.py": "def g(n): __import__(n)"}),
}  # fmt: skip


def edited(text, side):
    while "<" in text:
        before, _, rest = text.partition("<")
        choices, _, after = rest.partition(">")
        text = before + choices.split("|")[side] + after
    return text


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    """For each program: its key, its key in another folder with another hash seed, and edited."""
    root, found = tmp_path_factory.mktemp("programs"), {}
    for run, side in enumerate((0, 0, 1)):
        folders = {}
        for number, (name, case) in enumerate((CHANGES | NO_CHANGES | DOUBTS).items()):
            script, files = (case, {}) if isinstance(case, str) else case
            folders[str(folder := root / f"{run}-{number}")] = name
            for path, text in {"job.py": script, **files}.items():
                (file := folder / edited(path, side)).parent.mkdir(parents=True, exist_ok=True)
                file.write_text(edited(dedent(text), side) + "\n")
        env = os.environ | {"PYTHONHASHSEED": str(run + 1), "OPENBLAS_NUM_THREADS": "1"}
        ran = subprocess.run(
            [sys.executable, "-B", "-c", RUNNER, *folders], env=env, capture_output=True, text=True
        )
        assert not ran.stderr
        for folder, key in map(json.loads, ran.stdout.splitlines()):
            found.setdefault(folders[folder], []).append(key)
    return found


@pytest.mark.parametrize("what", CHANGES)
def test_the_key_lasts_from_run_to_run_and_changes_with(keys, what):
    first, again, after_the_edit = map(bytes.fromhex, keys[what])
    assert first == again != after_the_edit


@pytest.mark.parametrize("what", NO_CHANGES)
def test_the_key_does_not_change_with(keys, what):
    first, again, after_the_edit = map(bytes.fromhex, keys[what])
    assert first == again == after_the_edit


@pytest.mark.parametrize("why", DOUBTS)
def test_a_call_has_no_key_if_its_imports_cannot_be_followed(keys, why):
    assert all(key.startswith("no key") and why in key for key in keys[why])


@pytest.mark.parametrize("own", [False, True])
def test_plain_data_from_workers_makes_the_driver_look_for_no_module(monkeypatch, own):
    """Looking for one runs importers' code, and that of setuptools imports what is looked for."""
    asked, data = [], b"\x8c\x06chosen\x94\x93"
    finder = SimpleNamespace(find_spec=lambda name, *_: asked.append(name))
    monkeypatch.setattr(sys, "meta_path", [finder, *sys.meta_path])
    result = Input(data, fingerprint=fingerprint_of(data, False), on_driver=True, own=own)
    (keys := Keys("grid", plain=True)).survey(result, None)
    keys.finish(Draft(b"", (result,), {}, {}))
    assert ("chosen" in asked) == own
