"""Each worker's domain and kind, and its entry in the cluster file."""

import zlib
from collections import Counter
from pathlib import Path

from nbart.cluster import cluster_text
from nbart.errors import UsageError
from nbart.grid import texts
from nbart.grid.backends.base import Place
from nbart.grid.driver.options import Labeller, Options, WorkerInfo
from nbart.grid.engine.events import WorkerJoined
from nbart.grid.steps import DRIVER
from nbart.grid.worker.errands import Started
from nbart.model.terms import Member
from nbart.store import files


class Labels:
    def __init__(self, options: Options) -> None:
        self._options = options
        self._hosts: dict[tuple[str, str], str] = {}
        self._namesakes: Counter[str] = Counter()
        self._keys: set[str] = set()

    def has_key(self, member: Member) -> bool:
        known = member.key in self._keys
        self._keys.add(member.key)
        return known

    def of(self, name: str, place: Place, started: Started) -> WorkerJoined:
        hostname = texts.line(started.hostname)
        traits = {texts.line(key): texts.line(text) for key, text in started.traits.items()}
        host = place.host or self._host(hostname, started.machine)
        info = WorkerInfo(name, host, place.label, place.slots, hostname, traits)
        checksum = zlib.crc32(repr(sorted(traits.items())).encode())
        domain = _label("domain", self._options.domain, info, host)
        kind = _label("kind", self._options.kind, info, f"{traits['architecture']}-{checksum:08x}")
        return WorkerJoined(name, domain, place.seat, kind, place.slots, traits)

    def _host(self, hostname: str, machine: str) -> str:
        """Many machines are called `localhost`."""
        if (hostname, machine) not in self._hosts:
            self._namesakes[hostname] += 1
            count = self._namesakes[hostname]
            self._hosts[hostname, machine] = hostname if count == 1 else f"{hostname} ({count})"
        return self._hosts[hostname, machine]


def _label(what: str, function: Labeller | None, info: WorkerInfo, default: str) -> str:
    try:
        return default if function is None else texts.line(str(function(info)))
    except Exception as error:
        raise UsageError(f"the function `{what}` raised {texts.brief(error)}") from error


class ClusterFile:
    """Everyone who has ever been in the grid, so that its logs can be audited."""

    def __init__(self, path: Path, driver: Member) -> None:
        self._path, self._members, self._endpoints = path, [driver], {driver.endpoint}
        self._stale = True

    def add(self, member: Member) -> None:
        # A port may be used again, and workers behind different NATs may have one address.
        taken = member.endpoint in self._endpoints
        self._members.insert(-1, Member(member.name, None, member.key) if taken else member)
        self._endpoints.add(member.endpoint)
        self._stale = True

    def write(self) -> None:
        if self._stale:
            with files.failing_as("write", self._path):
                files.replace(self._path, cluster_text(self._members, {"observer": DRIVER}))
            self._stale = False
