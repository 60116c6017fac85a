"""All valid reports, merged. Evidence only grows, so a stale report cannot undo a newer one."""

from collections.abc import Iterator, Set

from nbart.crypto.hashes import DIGEST_BYTES
from nbart.crypto.signatures import SIGNATURE_BYTES, verify
from nbart.model import statements
from nbart.model.certificate import Certificate, LogHead, Outcome, Pair
from nbart.model.manifest import Manifest
from nbart.model.messages import Fetching, Report
from nbart.model.names import Party, Role
from nbart.model.reasons import Cause, Reason
from nbart.model.terms import Roster
from nbart.protocol.predicates import Vouches


class Evidence:
    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        self.manifest: Manifest | None = None  # the one that F_P + 1 producers signed
        self.split = False  # F_P + 1 have signed a second one
        self.vouches: dict[str, set[str]] = {}  # by each consumer with a report that counts
        self.bad_blocks: dict[str, set[str]] = {}  # by consumer
        self.dissenters: set[str] = set()
        self.rejected: dict[str, Reason] = {}  # by consumer
        self.peeled = False  # the exact search has run past its budget
        self.abandoned = False
        self._signers: set[str] = set()

    def authentic(self, report: Report) -> bool:
        """Whether a consumer signed this for these terms, and it is of a size fit to log."""
        roster, dissents = self._roster, report.dissents.values()
        named = {*report.summaries, *report.seals, *report.dissents, *report.bad_blocks}
        signatures = [*report.summaries.values(), *report.seals.values()]
        return (
            report.consumer in roster.consumers
            and named <= roster.producers.keys()
            and len(set(report.bad_blocks)) == len(report.bad_blocks)
            and report.manifest.fits(roster.shape)
            and len(report.receipt) <= SIGNATURE_BYTES
            and all(
                len(s) == SIGNATURE_BYTES for s in [*signatures, *(d.signature for d in dissents)]
            )
            and all(len(dissent.manifest_digest) == DIGEST_BYTES for dissent in dissents)
            and roster.keys[report.consumer].verify(
                statements.report(roster, report.digest), report.signature
            )
        )

    def flaw(self, report: Report) -> Reason | None:
        """Why an authentic report does not count. No honest consumer's has a flaw."""
        roster, digest = self._roster, report.manifest.digest
        summary = statements.summary(roster, digest)
        seal = statements.seal(roster, digest, report.consumer)
        claims = [
            *((p, summary, signature) for p, signature in report.summaries.items()),
            *((p, seal, signature) for p, signature in report.seals.items()),
            *(
                (p, statements.summary(roster, dissent.manifest_digest), dissent.signature)
                for p, dissent in report.dissents.items()
            ),
        ]
        if forged := {p for p, said, sig in claims if not roster.keys[p].verify(said, sig)}:
            return Reason(Cause.FORGERY, tuple(p for p in roster.producers if p in forged))
        if len({*report.summaries, *report.seals}) <= roster.shape.faulty_producers:
            return Reason(Cause.INVENTED_MANIFEST)
        receipt = statements.receipt(roster, digest, report.consumer)
        if not verify(report.manifest.receipt_key, receipt, report.receipt):
            return Reason(Cause.NO_RECEIPT)
        return None

    def proves_size(self, proof: Fetching) -> bool:
        roster, signers = self._roster, proof.summaries.keys()
        said = statements.summary(roster, proof.manifest.digest)
        return (
            len(signers) == roster.shape.faulty_producers + 1
            and signers <= roster.producers.keys()
            and all(roster.keys[p].verify(said, sig) for p, sig in proof.summaries.items())
        )

    def holds(self, report: Report) -> bool:
        """Whether a flawless report would add nothing."""
        if report.manifest != self.manifest:
            return self.split
        return (
            report.consumer in self.vouches
            and self._vouched_in(report) <= self.vouches[report.consumer]
            and set(report.bad_blocks) <= self.bad_blocks[report.consumer]
            and _dissenters_in(report) <= self.dissenters
        )

    def merge(self, report: Report) -> None:
        self.manifest = self.manifest or report.manifest
        if report.manifest != self.manifest:
            self.split = True
            return
        self.vouches.setdefault(report.consumer, set()).update(self._vouched_in(report))
        self.bad_blocks.setdefault(report.consumer, set()).update(report.bad_blocks)
        self.dissenters |= _dissenters_in(report)
        self._signers |= {*report.summaries, *report.seals}

    def _vouched_in(self, report: Report) -> set[str]:
        """Section 3.3: a seal from a producer in the prodset, and a summary from any other."""
        prodset = set(self._roster.prodset(report.consumer))
        return (report.seals.keys() & prodset) | (report.summaries.keys() - prodset)

    @property
    def complete(self) -> bool:
        shape = self._roster.shape
        return sum(map(len, self.vouches.values())) == shape.producers * shape.consumers

    def owed(self, excused: Set[Party], settle: bool) -> Iterator[Party]:
        """Who has yet to do something, perhaps many times over, and is not excused.

        To `settle` is to expect nothing either of those whom the evidence shows at fault.
        """
        roster = self._roster
        asked = [p for p in roster.producers if (Role.PRODUCER, p) not in excused]
        for consumer in roster.consumers:
            if (Role.CONSUMER, consumer) in excused or (settle and consumer in self.rejected):
                continue
            if (row := self.vouches.get(consumer)) is None:
                yield Party(Role.CONSUMER, consumer)
                continue
            hopeless = self.dissenters | self.bad_blocks[consumer] if settle else ()
            yield from (
                Party(Role.PRODUCER, p) for p in asked if p not in row and p not in hopeless
            )

    def has_signed(self, producer: str) -> bool:
        return producer in self._signers or producer in self.dissenters

    def awaits_blocks(self, report: Report) -> bool:
        """Whether the report's consumer has a summary whose block it has yet to take."""
        owed = report.summaries.keys() - set(report.bad_blocks)
        return bool(owed) and not owed.isdisjoint(self._roster.prodset(report.consumer))

    def snapshot(self) -> Vouches:
        index = self._roster.producers
        rows = (sum(1 << index[p] for p in self.vouches.get(c, ())) for c in self._roster.consumers)
        return Vouches(self._roster.outline, tuple(rows), self.peeled)

    def certificate(self, pairs: tuple[Pair, ...], outcome: Outcome, log: LogHead) -> Certificate:
        """The verdict that these qualifying pairs make, not yet signed."""
        roster, failed = self._roster, outcome is Outcome.FAILED
        pairs = () if failed else pairs
        blameless = Reason(Cause.NO_PAIR if self.abandoned else Cause.FAILED)
        producers = {p for pair in pairs for p in pair.producers}
        consumers = {c for pair in pairs for c in pair.consumers}
        return Certificate(
            roster.transfer,
            outcome,
            certified_producers=tuple(p for p in roster.producers if p in producers),
            certified_consumers=tuple(c for c in roster.consumers if c in consumers),
            # Beyond the bounds nobody can tell which manifest is the honest one.
            withheld_producers={
                p: blameless if failed else self._against_producer(p)
                for p in roster.producers
                if p not in producers
            },
            withheld_consumers={
                c: blameless if failed else self._against_consumer(c, producers)
                for c in roster.consumers
                if c not in consumers
            },
            pairs=pairs,
            terms=roster.outline,
            manifest_digest=self.manifest.digest if self.manifest else b"",
            log=log,
        )

    def _against_producer(self, producer: str) -> Reason:
        reporters = [c for c in self._roster.consumers if c in self.vouches]
        if producer in self.dissenters:
            return Reason(Cause.OTHER_MANIFEST)
        if accusers := tuple(c for c in reporters if producer in self.bad_blocks[c]):
            return Reason(Cause.BAD_BLOCK, accusers)
        if producer not in self._signers:
            return Reason(Cause.SILENT)
        if lacking := tuple(c for c in reporters if producer not in self.vouches[c]):
            return Reason(Cause.UNVOUCHED, lacking)
        return Reason(Cause.NO_PAIR)

    def _against_consumer(self, consumer: str, certified: set[str]) -> Reason:
        if consumer in self.rejected:
            return self.rejected[consumer]
        if consumer not in self.vouches:
            return Reason(Cause.SILENT)
        left_out = certified - self.vouches[consumer]
        if omitted := tuple(p for p in self._roster.producers if p in left_out):
            return Reason(Cause.OMISSION, omitted)
        return Reason(Cause.NO_PAIR)


def _dissenters_in(report: Report) -> set[str]:
    # A liar could present an honest producer's own summary as dissent.
    agreed = report.manifest.digest
    return {p for p, dissent in report.dissents.items() if dissent.manifest_digest != agreed}
