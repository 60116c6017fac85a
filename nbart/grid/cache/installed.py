"""Installed packages, which are known by their versions and not by reading their files."""

import os
import re
import sys
from collections.abc import Iterator
from functools import cached_property
from importlib import metadata

from blake3 import blake3

from nbart.grid.cache import NoKey

_SITES = ("site-packages", "dist-packages")
_NAME = re.compile(r"[\w.-]+")
_TOP = re.compile(r'^"?(\w+)(?:/|\.[\w.-]*(?:py|so),)', re.MULTILINE)
_HASHED = re.compile(r"^(?!\.\./|[^/]*\.dist-info/).*,sha256=.*$", re.MULTILINE)


class _Package:
    def __init__(self, distribution: metadata.Distribution, in_site: bool) -> None:
        self._distribution = distribution
        self._record = distribution.read_text("RECORD") or ""
        self.modules = set(_TOP.findall(self._record))
        # A source tree may have an egg-info too, and its files are edited in place.
        if not self._record and in_site:
            self.modules = set((distribution.read_text("top_level.txt") or "").split())

    @cached_property
    def _metadata(self) -> metadata.PackageMetadata:
        return self._distribution.metadata

    @cached_property
    def version(self) -> str:
        """With its files' hashes, as a package may be built again under the same number."""
        hashes = "\n".join(sorted(_HASHED.findall(self._record)))
        digest = blake3(hashes.encode()).hexdigest()
        return f"{self._metadata['Name']} {self._metadata['Version']} {digest}"

    def requires(self, optional: bool) -> Iterator[str]:
        for line in self._distribution.requires or ():
            if (optional or "extra" not in line.partition(";")[2]) and (name := _NAME.match(line)):
                yield _normal(name[0])


class Installed:
    """It reads each folder of `sys.path` again when a package has been added there or removed."""

    def __init__(self) -> None:
        self._folders: dict[str, tuple[int, dict[str, _Package]]] = {}
        self._first: dict[str, tuple[str, ...]] = {}

    def versions(self, folder: str, module: str) -> tuple[str, ...]:
        """Of the packages that put this top module in the folder, and of all that they require.

        It is empty if none did, so the module is the caller's own.
        """
        owners = [it for it in self._packages(folder).values() if module in it.modules]
        if not owners:
            return ()
        everywhere: dict[str, _Package] = {}
        for entry in reversed(sys.path):
            everywhere |= self._packages(entry) if isinstance(entry, str) else {}
        found = set(owners)
        # What a package can use counts too. Following such packages further would reach them all.
        waiting = [name for it in owners for name in it.requires(optional=False)]
        while waiting:
            if (package := everywhere.get(waiting.pop())) and package not in found:
                found.add(package)
                waiting += package.requires(optional=False)
        optional = (name for it in owners for name in it.requires(optional=True))
        found.update(everywhere[name] for name in optional if name in everywhere)
        versions = tuple(sorted(it.version for it in found))
        if self._first.setdefault(module, versions) != versions:
            raise NoKey(f"the package of {module}, or one that it uses, has just been changed")
        return versions

    def _packages(self, folder: str) -> dict[str, _Package]:
        folder = os.path.abspath(folder)
        try:
            changed = os.stat(folder).st_mtime_ns
            if folder not in self._folders or self._folders[folder][0] != changed:
                self._folders[folder] = changed, _read(folder)
        except OSError:
            return {}
        return self._folders[folder][1]


def _read(folder: str) -> dict[str, _Package]:
    in_site = os.path.basename(folder) in _SITES
    return {
        _normal(name.rpartition(".")[0].partition("-")[0]): _Package(
            metadata.Distribution.at(os.path.join(folder, name)), in_site
        )
        for name in sorted(os.listdir(folder))
        if name.endswith((".dist-info", ".egg-info"))
    }


def _normal(name: str) -> str:
    return re.sub(r"[-_.]+", "_", name).lower()
