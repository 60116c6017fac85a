"""The summaries that a consumer holds: the paper's hashvecs."""

from collections.abc import Collection
from itertools import islice

from nbart.model.manifest import Manifest
from nbart.model.messages import Dissent, Summary
from nbart.model.names import listed

MAX_SUMMARIES_PER_PRODUCER = 2  # a second proves it faulty, and a third adds nothing


class Votes:
    def __init__(self, faulty_producers: int) -> None:
        self._tolerated = faulty_producers
        self._by_producer: dict[str, list[Summary]] = {}
        self._signatures: dict[bytes, dict[str, bytes]] = {}  # by manifest digest, then producer

    def holds(self, producer: str, summary: Summary) -> bool:
        return producer in self._signatures.get(summary.digest, ())

    def has_room(self, producer: str) -> bool:
        return len(self._by_producer.get(producer, ())) < MAX_SUMMARIES_PER_PRODUCER

    def add(self, producer: str, summary: Summary) -> None:
        self._by_producer.setdefault(producer, []).append(summary)
        self._signatures.setdefault(summary.digest, {})[producer] = summary.signature

    def manifests(self) -> list[Manifest]:
        return [summary.manifest for some in self._by_producer.values() for summary in some]

    def heard_from(self, producer: str) -> bool:
        return producer in self._by_producer

    def signatures(self, manifest: Manifest) -> dict[str, bytes]:
        return self._signatures.get(manifest.digest, {})

    def agree_on(self, manifest: Manifest) -> bool:
        """The paper's minimumHashes: of F_P + 1 signers, one is honest."""
        return len(self.signatures(manifest)) > self._tolerated

    def quorum(self, manifest: Manifest) -> dict[str, bytes]:
        """As few signatures as prove that an honest producer signed it."""
        return dict(islice(self.signatures(manifest).items(), self._tolerated + 1))

    def dissents(self, manifest: Manifest) -> dict[str, Dissent]:
        return {
            producer: Dissent(summary.digest, summary.signature)
            for producer, summaries in self._by_producer.items()
            for summary in summaries
            if summary.digest != manifest.digest
        }

    def contradict_all(self, bad_blocks: Collection[str]) -> bool:
        """Whether more than F_P producers contradict each manifest, so none is the honest one."""
        voters = len(self._by_producer)
        loyal = (
            sum(len(self._by_producer[p]) == 1 and p not in bad_blocks for p in signers)
            for signers in self._signatures.values()
        )
        return voters - max(loyal, default=0) > self._tolerated

    def __str__(self) -> str:
        return "; ".join(
            f"{listed(sorted(signers))} signed manifest {digest[:4].hex()}"
            for digest, signers in self._signatures.items()
        )
