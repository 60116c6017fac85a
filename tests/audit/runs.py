"""State folders to audit, written by the simulator, and ways to doctor their logs."""

import json
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache, partial
from pathlib import Path
from unittest.mock import patch

from nbart.audit import Ledger, TransferAudit, audit, ledger
from nbart.cluster import cluster_text
from nbart.model.certificate import Certificate
from nbart.model.names import Party, Role
from nbart.model.records import Certified, LogSigned, Record
from nbart.model.shape import Shape
from nbart.model.terms import Roster
from nbart.sim.faults import Fault, misbehave
from nbart.sim.members import key_of, roster_of
from nbart.sim.world import EPOCH_S, World
from nbart.store.certificates import save_certificate
from nbart.store.log import LogWriter, read_entries
from nbart.store.register import Closed, Observing, Register

SHAPE = Shape.of(5, 3, 1, 1)
OBSERVER = Party(Role.OBSERVER, "observer")


def party(node: str) -> Party:
    return Party({"p": Role.PRODUCER, "c": Role.CONSUMER, "o": Role.OBSERVER}[node[0]], node)


def simulate(
    roster: Roster, value: bytes = b"a value", seed: int = 0, on: str = "", **faults: str
) -> World:
    """`on` is when it starts, in UTC."""
    wraps = {
        party(node): partial(misbehave, fault=Fault.parse(kind, party(node).role, roster))
        for node, kind in faults.items()
    }
    world = World(roster, value, wraps=wraps, seed=seed, logs=True)
    start_s = datetime.fromisoformat(on).replace(tzinfo=UTC).timestamp() if on else EPOCH_S
    with patch("nbart.sim.world.world.EPOCH_S", start_s):
        world.run()
    return world


@cache
def run(transfer: str = "t1", shape: Shape = SHAPE, **options) -> World:
    """A finished transfer. Keywords name faults, as in p1="silent"."""
    return simulate(roster_of(shape, transfer), **options)


class Site:
    """An auditor's folder: a cluster file with keys and an observer only, and `state`."""

    def __init__(self, folder: Path, *worlds: World) -> None:
        self.folder, self.cluster, self.state = folder, folder / "cluster.toml", folder / "state"
        members = {
            name: m for world in worlds or [run()] for name, m in world.roster.members.items()
        }
        folder.mkdir(parents=True, exist_ok=True)
        self.cluster.write_text(cluster_text(members.values(), {"observer": "observer"}))
        for world in worlds:
            save(world, self.state)

    def observe(self, *worlds: World, standby: tuple[str, ...] = (), key=None) -> "Site":
        """Add transfers as an observer that keeps a register does, over any of the same name."""
        (folder := self.state / "observer").mkdir(parents=True, exist_ok=True)
        register = Register(folder, "observer", key or key_of("observer"), durable=False)
        for world in worlds:
            began = json.loads(lines_of(world)[0])["time"]
            with patch("nbart.store.register._now", return_value=began):
                opening = Observing(world.roster.transfer, world.roster.digest, standby, True)
                register.write([opening])
            save(world, self.state)
            register.write([Closed(world.observer.certificate, len(world.value))])
        return self

    @property
    def register(self) -> Path:
        return self.state / "observer" / ".register"

    def ledger(self, *paths: Path, **options) -> Ledger:
        return ledger(self.cluster, paths or self.state, **options)

    def log(self, node: str = "observer", transfer: str = "t1") -> Path:
        return self.state / node / transfer / f"{party(node).role}.jsonl"

    def certificate(self, node: str = "c0", transfer: str = "t1") -> Path:
        return self.state / node / transfer / "certificate.json"

    def loose(self, content: bytes | list[bytes], name: str = "copy.jsonl") -> Path:
        """A file with no certificate beside it."""
        path = self.folder / name
        path.write_bytes(content if isinstance(content, bytes) else b"".join(content))
        return path

    def audit(self, *paths: Path, **options) -> TransferAudit:
        [result] = audit(self.cluster, paths or self.state, **options)
        return result


def save(world: World, state: Path) -> None:
    for (role, node), host in world.hosts.items():
        folder = state / node / world.roster.transfer
        if host.journal.lines:
            folder.mkdir(parents=True, exist_ok=True)
            (folder / f"{role}.jsonl").write_bytes(b"".join(host.journal.lines))
        if host.certificate:
            save_certificate(folder / "certificate.json", host.certificate)


def lines_of(world: World, node: str = "observer") -> list[bytes]:
    return list(world.hosts[party(node)].journal.lines)


def records_of(world: World, node: str = "observer") -> list[Record]:
    return [entry.record for entry in read_entries(line.rstrip() for line in lines_of(world, node))]


def signed(certificate: Certificate, **changes) -> Certificate:
    """The certificate with these changes, as its observer would sign it."""
    changed = replace(certificate, **changes)
    return replace(changed, signature=key_of(changed.terms.observer).sign(changed.digest))


def rewritten(
    world: World, node: str, edit: Callable[[list[Record]], list[Record]] = list
) -> list[bytes]:
    """What a node can do with its own key: edit its records, then chain and sign them anew."""
    lines: list[bytes] = []
    writer = LogWriter(world.roster, party(node), lambda: EPOCH_S - 1, lines.append)
    for record in edit(records_of(world, node)):
        if isinstance(record, LogSigned):
            writer.sign(key_of(node))
        elif isinstance(record, Certified):
            writer.append(Certified(signed(record.certificate, log=writer.head)))
        else:
            writer.append(record)
    return lines
