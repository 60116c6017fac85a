"""What a service takes from its cluster file and its options."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nbart.model.terms import Member


@dataclass(frozen=True)
class Settings:
    name: str
    key: Path
    state: Path
    bind: str | None
    members: Mapping[str, Member]
    defaults: Mapping[str, Any]  # the cluster's [terms]

    @property
    def member(self) -> Member:
        return self.members[self.name]
