"""Telling a transfer that was pruned from one whose logs were lost or hidden."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from nbart.audit.files.register_copy import Listed
from nbart.audit.files.sources import Sources
from nbart.audit.trust import Trust
from nbart.errors import Error
from nbart.model.certificate import Certificate
from nbart.store import pruned


@dataclass(frozen=True)
class PrunedVerdicts:
    trust: Trust
    # Each observer's own. A member has the verdict too, and must not cover up for the observer.
    folders: Mapping[str, tuple[str, ...]]

    def verdict(self, listings: Sequence[Listed]) -> Certificate | None:
        """The one that was kept for this name, if it is the very one that a closing line signs."""
        for each in (each for each in listings if each.certificate and each.trusted):
            for folder in self.folders[each.observer]:
                with suppress(Error):  # a record that does not hold up leaves the log missing
                    kept = pruned.certificate_of(
                        Path(folder), each.transfer, each.observer, each.terms
                    )
                    if kept and kept.digest == each.certificate:
                        self.trust.roster(kept.transfer, kept.terms)
                        return kept
        return None


def still_there(sources: Sources) -> Sources:
    """Of a pruned transfer. A write-ahead file may have pieces of it, which no node restores."""
    return replace(
        sources,
        logs=[(path, party) for path, party in sources.logs if os.path.lexists(path)],
        certificates=list(filter(os.path.lexists, sources.certificates)),
    )
