"""A pool's home and its workers' homes, from simulated transfers and a real register."""

import json
from decimal import Decimal

from nbart.cluster import cluster_text
from nbart.model.credit import Credit, Earner, amount
from nbart.model.shape import Shape
from nbart.sim.members import key_of
from nbart.store.register import Closed, Observing, Register
from tests.audit.commands import nbart
from tests.audit.runs import Site, run, save

SMALL = Shape.of(3, 1, 1, 0)
OWNERS = {"p0": "alice", "p1": "alice", "p2": "bob b"}
POOL_KEY = str(key_of("observer").public)


def task(name, **faults):
    """`jan1` closes in January of 2026, and so on."""
    month = ["jan", "feb", "mar"].index(name[:3]) + 1
    return run(name, SMALL, on=f"2026-0{month}-1{name[3:]}T12:00", **faults)


class Home(Site):
    def __init__(self, folder, owners=OWNERS):
        super().__init__(folder)
        members = task("jan1").roster.members.values()
        self.cluster.write_text(cluster_text(members, {"observer": "observer"}, owners))
        (self.state / "observer").mkdir(parents=True)
        self.owners, self.statements = owners, []
        self.writer = Register(self.state / "observer", "observer", key_of("observer"), False, True)

    def close(self, world):
        self.writer.write([Observing(world.roster.transfer, world.roster.digest, (), True)])
        save(world, self.state)
        self.writer.write([Closed(world.observer.certificate, len(world.value))])
        return self

    def credit(self, world, calls=10, earners=None, unchecked=False):
        """Each call earns 0.1, and the task takes 0.7 s."""
        verdict = world.observer.certificate
        names = earners or verdict.certified_producers
        who = tuple(Earner.of(n, key_of(n).public, self.owners[n]) for n in names)
        sums = calls, amount(0.1) * calls, Decimal("0.7")
        earned = Credit(verdict.transfer, verdict.digest, verdict.transfer, *sums, unchecked, who)
        self.statements.append(self.writer.add_credit(earned))
        self.writer.flush()
        return self

    def work(self, *names, **options):
        for name in names:
            self.close(task(name)).credit(task(name), **options)
        return self

    def worker(self, node):
        """That worker's home, with the statements that name it."""
        (folder := self.folder.with_name(f"{self.folder.name}-{node}")).mkdir(exist_ok=True)
        (folder / "worker.toml").write_text(
            f'format = 1\npool = "{POOL_KEY}"\nname = "{node}"\n'
            f'secret = "{key_of(node).reveal()}"\n'
        )
        own = [s for s in self.statements if any(e.name == node for e in s.earned.earners)]
        (folder / "credit.txt").write_text("".join(f"{each.text}\n" for each in own))
        return folder

    def saved(self, name, *words, of=None):
        """The file of a ledger that the command has printed."""
        path = self.folder.with_name(f"{self.folder.name}-{name}.json")
        path.write_text(nbart("ledger", of or self.folder, "--json", *words).stdout)
        return path


def printed(*words, code=0):
    result = nbart(*words, "--json")
    assert result.exit_code == code, result.output
    return json.loads(result.stdout)


def column(document, name):
    """Of the producers' rows, or of the owners'."""
    rows = (row for row in document["rows"] if row.get("role") != "consumer")
    return {row.get("node", row["owner"]): row[name] for row in rows}
