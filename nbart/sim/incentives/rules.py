"""The protocol with one of the rules that keep its incentives taken out, to show what it is for."""

from collections.abc import Iterable

from nbart.crypto.keys import SecretKey
from nbart.crypto.signatures import SIGNATURE_BYTES
from nbart.model.certificate import Certificate
from nbart.model.messages import Report
from nbart.model.names import Party, Role
from nbart.protocol.effects import Effect, Send
from nbart.protocol.evidence import Evidence
from nbart.protocol.machine import Machine
from nbart.protocol.observer import Observer
from nbart.protocol.producer import Producer
from nbart.sim.faults.deviant import Deviant
from nbart.sim.incentives.timing import GATHER_S, GRACE_S
from nbart.sim.world import Wrap

CHUNK_BYTES = 16


class _SummariesSuffice(Evidence):
    def _vouched_in(self, report: Report) -> set[str]:
        return {*report.summaries, *report.seals}


class _SealInFirstChunk(Producer):
    def _mask(self, consumer: str, number: int) -> bytes:
        return bytes(SIGNATURE_BYTES) if number else super()._mask(consumer, number)


class _TellsAtOnce(Observer):
    def _announce(self, certificate: Certificate) -> None:
        for member in self.roster.peers(self.role) if not certificate.closed else ():
            self._send(member, certificate)
        super()._announce(certificate)


class _ShowsReports(Deviant):
    def _act(self, effect: Effect) -> Iterable[Effect]:
        if isinstance(effect, Send) and isinstance(effect.message, Report):
            producers = (Party(Role.PRODUCER, p) for p in self.roster.producers)
            return (effect, *(Send(producer, effect.message) for producer in producers))
        return (effect,)


def _lax_observer(machine: Machine, key: SecretKey) -> Machine:
    assert isinstance(machine, Observer)
    machine.evidence = _SummariesSuffice(machine.roster)
    return machine


# For each rule, the role that keeps it, and that role's machine without it.
WITHOUT: dict[str, tuple[Role, Wrap]] = {
    "whole-block": (Role.OBSERVER, _lax_observer),
    "split-seal": (
        Role.PRODUCER,
        lambda m, key: _SealInFirstChunk(
            m.roster, m.node, key, chunk_bytes=CHUNK_BYTES, gather_s=GATHER_S
        ),
    ),
    "secret-verdict": (
        Role.OBSERVER,
        lambda m, key: _TellsAtOnce(m.roster, key, GRACE_S, gather_s=GATHER_S),
    ),
    "patient-close": (
        Role.OBSERVER,
        lambda m, key: Observer(m.roster, key, grace_s=0, gather_s=GATHER_S),
    ),
    "secret-manifest": (Role.CONSUMER, lambda m, key: _ShowsReports(m, key).as_machine()),
}
