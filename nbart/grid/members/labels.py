"""Each worker's domain and kind."""

import zlib
from collections import Counter
from collections.abc import Mapping

from nbart.errors import UsageError
from nbart.grid import texts
from nbart.grid.driver.options import Labeller, Options, WorkerInfo


class Labels:
    def __init__(self, options: Options) -> None:
        self._options = options
        self._hosts: dict[tuple[str, str], str] = {}
        self._namesakes: Counter[str] = Counter()
        self._domains: dict[str, str] = {}  # by place

    def host(self, hostname: str, machine: str) -> str:
        """Many machines are called `localhost`."""
        if (hostname, machine) not in self._hosts:
            self._namesakes[hostname] += 1
            count = self._namesakes[hostname]
            self._hosts[hostname, machine] = hostname if count == 1 else f"{hostname} ({count})"
        return self._hosts[hostname, machine]

    def domain(self, place: str, info: WorkerInfo) -> str:
        """It is fixed when the place is first seen. Otherwise a worker that had voted could come
        back under another host's name, and vote again.
        """
        if place not in self._domains:
            self._domains[place] = _label("domain", self._options.domain, info, info.host)
        return self._domains[place]

    def kind(self, info: WorkerInfo) -> str:
        return _label("kind", self._options.kind, info, _default_kind(info.traits))


def _default_kind(traits: Mapping[str, str]) -> str:
    checksum = zlib.crc32(repr(sorted(traits.items())).encode())
    return f"{traits.get('architecture', 'unknown'):.20}-{checksum:08x}"


def _label(what: str, function: Labeller | None, info: WorkerInfo, default: str) -> str:
    try:
        return default if function is None else texts.line(str(function(info)))
    except Exception as error:
        raise UsageError(f"the function `{what}` raised {texts.brief(error)}") from error
