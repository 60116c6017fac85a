"""TCP endpoints, as ZeroMQ spells them."""

import ipaddress
import re
from typing import NamedTuple

from nbart.errors import UsageError

_ENDPOINT = re.compile(
    r"(?:tcp://)?(?:\[(?P<v6>[0-9a-f.]*:[0-9a-f:.]*(?:%[\w.-]+)?)\]|(?P<host>[\w.-]{1,253}|\*))"
    r":(?P<port>\d{1,5}|\*)/?",
    re.ASCII | re.IGNORECASE,
)


class Endpoint(NamedTuple):
    host: str
    port: int  # 0 asks for any free port

    @classmethod
    def parse(cls, text: str) -> "Endpoint":
        match = _ENDPOINT.fullmatch(text.strip()) if isinstance(text, str) else None
        port = int(match["port"].replace("*", "0")) if match else -1
        if not match or port > 65535:
            raise UsageError(
                f"{text!r} is not an endpoint. Write tcp://HOST:PORT, or tcp://[ADDRESS]:PORT "
                "for IPv6, with a port up to 65535."
            )
        host = match["v6"] or match["host"]
        return cls("0.0.0.0" if host == "*" else host, port)

    def __str__(self) -> str:
        return f"tcp://[{self.host}]:{self.port}" if self.ipv6 else f"tcp://{self.host}:{self.port}"

    @property
    def ipv6(self) -> bool:
        return ":" in self.host

    @property
    def numeric(self) -> bool:
        try:
            ipaddress.ip_address(self.host)
        except ValueError:
            return False
        return True

    @property
    def wildcard(self) -> bool:
        return self.host in ("0.0.0.0", "::")
