"""A faulty node on real sockets. `nbart demo --fault` runs this module as a process."""

import sys
from pathlib import Path
from typing import Any

from nbart.cluster import Cluster
from nbart.node.node import Node
from nbart.protocol.machine import Machine
from nbart.sim.faults import Fault, misbehave


class Liar(Node):
    """A node that has one fault, such as `corrupt-block`, in each role that it plays."""

    def __init__(self, fault: str, name: str | None = None, **options: Any) -> None:
        self._fault = fault
        super().__init__(name, **options)

    def _driven(self, machine: Machine) -> Machine:
        return misbehave(machine, self._key, Fault.parse(self._fault, machine.role, machine.roster))


def _main(cluster_path: str, transfer: str, name: str, fault: str, path: str) -> None:
    cluster = Cluster.load(cluster_path)
    terms = cluster.terms(transfer)
    with Liar(fault, name, **cluster._node_options(name, None, None, None)) as node:
        if node.member in terms.producers:
            node.produce(terms, Path(path))
        else:
            node.consume(terms, path)


if __name__ == "__main__":
    _main(*sys.argv[1:])
