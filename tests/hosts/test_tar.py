"""Unpacking gives what tar itself gives, for the archives that tar makes."""

import os
import shutil
import stat
import subprocess

import pytest

from nbart.store.interrupt import Interrupt
from nbart.store.values.unpacking import unpack
from tests.lab import need

FILES = """
mkdir -p r/plots r/empty && seq 9 > r/plots/points && echo hi > r/run && chmod +x r/run
: > r/nothing && echo é > r/é && echo bytes > "r/$(printf 'not\\377utf8')"
ln r/run r/hard && ln -s plots/points r/link && ln -s /etc/hostname r/away && ln -P r/away r/away2
for k in $(seq 30); do echo $k | dd of=r/sparse bs=64K seek=$k conv=notrunc status=none; done
truncate -s 5M r/sparse r/hole
"""
LONG = """
long=r/$(printf 'd%.0s' $(seq 90))/$(printf 'e%.0s' $(seq 90)) && mkdir -p $long
echo far > $long/file && ln $long/file $long/hard && ln -s $long/file r/far
cp --sparse=always r/sparse $long/$(printf 'f%.0s' $(seq 120))
"""
CHANGE = """
rm r/link r/nothing r/run && rmdir r/empty && echo file > r/link && echo file > r/empty
mkdir r/nothing && ln -s hard r/run && echo more >> r/plots/points
find r -exec touch -h -d tomorrow {} +
"""
RECIPES = {
    **{name: f"tar -cf v -H {name} r" for name in ("v7", "ustar")},
    **{name: f"{LONG} tar -cf v -H {name} r" for name in ("gnu", "oldgnu", "pax")},
    **{f"sparse {name}": f"{LONG} tar -Scf v -H {name} r" for name in ("gnu", "oldgnu")},
    **{
        f"sparse pax {version}": f"{LONG} tar -Scf v -H pax --sparse-version={version} r"
        for version in ("0.0", "0.1", "1.0")
    },
    "a name in two parts": "mkdir -p r/$(printf 'd%.0s' $(seq 98))/deep; tar -cf v -H ustar r",
    "each file twice": f"{LONG} find r | tar -Scf v -T -",
    "each file twice, in full": "find r | tar -Scf v --hard-dereference -T -",
    "files before their folders": "find r -depth | tar -Scf v --no-recursion -T -",
    "from inside": "tar -Scf v -C r .",
    "with and without a dot": "tar -Scf v ./r r/ ./r/./run",
    "from the root": "tar -Scf v $PWD/r",
    "appended": f"tar -cf v r; {CHANGE} tar -rf v r",
    "updated": f"tar -cf v -H pax r; {CHANGE} tar -uf v r",
    "joined": f"tar -Scf v r; {CHANGE} tar -Scf w -H pax r; tar -Af v w",
    "with a file deleted": "tar -cf v r; tar --delete -f v r/plots/points",
    **{f"incremental {name}": f"{LONG} tar -Scf v -H {name} -g snap r" for name in ("gnu", "pax")},
    **{f"labelled {name}": f"tar -Scf v -H {name} -V label r" for name in ("gnu", "pax")},
    "in small blocks": "tar -Scf v -b 1 r",
    "empty": "tar -cf v -T /dev/null",
}


def described(folder):
    found, first_names = {}, {}
    for path in sorted(folder.rglob("*")):
        status, name = path.lstat(), path.relative_to(folder)
        if stat.S_ISREG(status.st_mode):
            same_as = first_names.setdefault(status.st_ino, name)
            found[name] = hash(path.read_bytes()), status.st_mode & 0o100, same_as
        else:
            found[name] = os.readlink(path) if path.is_symlink() else "a folder"
    return found


def room(folder):
    return sum(path.lstat().st_blocks * 512 for path in folder.rglob("*"))


@pytest.mark.parametrize("recipe", RECIPES.values(), ids=RECIPES)
def test_an_archive_unpacks_as_it_does_with_tar(tmp_path, recipe):
    need(shutil.which("tar") and "GNU" in subprocess.getoutput("tar --version"), "GNU tar")
    script = f"{FILES}\n{recipe}\nmkdir ours theirs; tar -xf v -C theirs"
    subprocess.run(["sh", "-ec", script], cwd=tmp_path, check=True)
    unpack(tmp_path / "v", tmp_path / "ours", Interrupt())
    assert described(tmp_path / "ours") == described(tmp_path / "theirs")
    assert room(tmp_path / "ours") < room(tmp_path / "theirs") + 2**20
