"""The output folder. Each input's folder in it is whole or absent, and the user's files are safe.

A result is unpacked in `held/`, synced, recorded, and only then renamed into place. A stale one
goes back to `held/`, and is removed once a new one is recorded. A folder in which anything is not
as nbart made it goes to `set-aside/`, from which nbart removes nothing.
"""

import os
import tempfile
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path

from nbart.errors import UsageError
from nbart.grid.checking import Checking, Trust, Trusts
from nbart.grid.commands.listing import FOLDER, is_file, is_folder, listing
from nbart.grid.commands.records import Made, Records
from nbart.grid.commands.running import MADE
from nbart.store import files, locks

OWN = ".nbart-map"
SYNCED_SINGLY = 16  # past this many files, one sync of the whole file system is quicker


class Output:
    """One process has it at a time. Its threads never deal with the same input at once."""

    def __init__(self, path: Path, say: Callable[[str], None], stack: ExitStack) -> None:
        self.path, self._say, own = path, say, path / OWN
        self._held, self.given = own / "held", own / "given"
        try:
            self._held.mkdir(parents=True, exist_ok=True)
            stack.callback(locks.Lock(own).release)
            files.remove_tree(self.given)
            self.given.mkdir(exist_ok=True)
            # Opened first: a file system's sync reports only the failures since then.
            self._fd = stack.enter_context(files.opened(own, os.O_RDONLY))
        except locks.Held:
            raise UsageError(f"another nbart map is writing to {path}. Wait for it.") from None
        except OSError as error:
            raise UsageError(f"cannot write in {path}: {files.cause(error)}.") from None
        stack.callback(files.remove_tree, self.given)
        self.records = Records(own / "records.db")
        stack.callback(self.records.close)
        with files.failing_as("write in", own), os.scandir(self._held) as entries:
            for entry in entries:
                if not entry.name.isascii() or not self.records.has_key(entry.name):
                    files.remove_tree(Path(entry.path))
            for folder in (own, path, path.absolute().parent):
                files.sync_folder(folder)

    def has(self, name: str, key: str, wanted: Checking, trusts: Trusts) -> bool:
        """Whether the input's result is in place, and whole. If not, its place is left free."""
        place, made = self.path / name, self.records.made(name)
        with files.failing_as("use", place):
            if made is None:
                self._check_free(place)
                return False
            checked = made.checking.covers(wanted) and trusts.holds(made.trust) and not made.void
            current = made.key == key and checked
            if current and _holds(place, made):
                return True
            if os.path.lexists(place):
                self._withdraw(place, made)
            elif current and _holds(self._held / key / MADE, made):
                self._show(name, key)
                return True
        return False

    def remove(self, name: str) -> None:
        """Take away a result that may be wrong. A folder with the user's changes is set aside."""
        place, made = self.path / name, self.records.made(name)
        assert made
        with files.failing_as("remove", place):
            if os.path.lexists(place):
                self._withdraw(place, made)
            self.records.forget(name)
            files.remove_tree(self._held / made.key)

    def _check_free(self, place: Path) -> None:
        if os.path.lexists(place):
            raise UsageError(
                f"{place} is in the way, and nbart did not make it for this input. "
                "Move it, or choose another --output."
            )

    def _withdraw(self, place: Path, made: Made) -> None:
        """No result is left where it could be taken for that of the present input and command."""
        if is_folder(place) and listing(place).items() <= made.listing.items():
            self.new_folder(made.key).mkdir()
            place.rename(self._held / made.key / MADE)
        else:
            (parent := self.path / OWN / "set-aside").mkdir(exist_ok=True)
            aside = place.rename(Path(tempfile.mkdtemp(prefix="", dir=parent), place.name))
            self._say(f"{place} is made again. The old one has your changes, and is in {aside}.")
        # Or a power cut could bring it back into place, after `held/` has been cleared of it.
        files.sync_folder(self.path)

    def new_folder(self, key: str) -> Path:
        """A path at which to unpack a result."""
        files.remove_tree(self._held / key)
        return self._held / key

    def put(
        self, keys: Mapping[str, str], had: Checking, trust: Trust | None
    ) -> dict[str, Exception]:
        """Put unpacked results in place, by name. Returns why some of them could not be."""
        with files.failing_as("write in", self.path):
            new = {
                name: Made(key, had, listing(self._held / key / MADE), trust)
                for name, key in keys.items()
            }
            old = [it.key for name in keys if (it := self.records.made(name))]
            self._sync(new)
            self.records.note_made(new)
        errors: dict[str, Exception] = {}
        for name, key in keys.items():
            try:
                with files.failing_as("make", self.path / name):
                    self._show(name, key)
            except Exception as error:
                errors[name] = error
        for key in set(old) - set(keys.values()):
            files.remove_tree(self._held / key)
        return errors

    def _sync(self, new: Mapping[str, Made]) -> None:
        count = sum(len(it.listing) + 2 for it in new.values())
        if count > SYNCED_SINGLY and files.sync_file_system(self._fd):
            return
        for made in new.values():
            root = self._held / made.key / MADE
            for name, description in made.listing.items():
                if description == FOLDER:
                    files.sync_folder(root / name)
                elif is_file(description):
                    with files.opened(root / name, os.O_RDONLY) as fd:
                        files.sync(fd)
            files.sync_folder(root)
            files.sync_folder(root.parent)
        files.sync_folder(self._held)

    def _show(self, name: str, key: str) -> None:
        self._check_free(self.path / name)  # a rename would replace an empty folder
        (self._held / key / MADE).rename(self.path / name)
        files.remove_tree(self._held / key)

    def finish(self) -> None:
        with files.failing_as("write in", self.path):
            files.sync_folder(self.path)


def _holds(folder: Path, made: Made) -> bool:
    """Whether all that was made is there, unchanged. The user may have added to it."""
    return is_folder(folder) and listing(folder, only=made.listing) == made.listing
