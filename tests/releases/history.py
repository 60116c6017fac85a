"""Earlier releases, taken from the project's own git history. They run on today's dependencies."""

import compileall
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

ROOT = Path(__file__).parents[2]
COMMITS = {
    1: "a3933e0706cfd9d8c1561cb71635b003b2bb0937",
    2: "e7346e4577ec8befb779073691d542aa830efb15",
}


class NoHistory(Exception):
    """This tree is a source archive or a shallow clone, or there is no git."""


@dataclass(frozen=True)
class Release:
    tree: Path

    @property
    def environment(self):
        """With these variables, this Python imports that release, whatever folder it runs in."""
        return {"PYTHONPATH": str(self.tree), "PYTHONSAFEPATH": "1"}

    @property
    def prefix(self):
        """What to put before a command, for the same."""
        return ["env", *(f"{name}={value}" for name, value in self.environment.items())]


@cache
def release(number):
    """Unpack it under build/, once, and check that it is what its prefix runs."""
    found = Release(ROOT / "build" / "releases" / COMMITS[number])
    if not found.tree.exists():
        _unpack(COMMITS[number], found.tree)
    where = [*found.prefix, sys.executable, "-c", "import nbart; print(nbart.__file__)"]
    assert Path(subprocess.check_output(where, text=True).strip()).is_relative_to(found.tree)
    return found


def _unpack(commit, tree):
    try:
        git = subprocess.run(["git", "-C", ROOT, "archive", commit], capture_output=True)
    except OSError as error:
        raise NoHistory(f"needs git, to build commit {commit[:7]}: {error}") from None
    if git.returncode:
        why = git.stderr.decode(errors="replace").strip()
        raise NoHistory(f"needs the project's history, to build commit {commit[:7]}: {why}")
    tree.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=tree.parent) as draft:
        with tarfile.open(fileobj=io.BytesIO(git.stdout)) as archive:
            archive.extraction_filter = getattr(tarfile, "data_filter", None)  # from 3.11.4 on
            archive.extractall(f"{draft}/tree")
        compileall.compile_dir(f"{draft}/tree/nbart", quiet=1)
        with suppress(OSError):  # another test process was quicker
            os.rename(f"{draft}/tree", tree)
