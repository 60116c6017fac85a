"""`nbart demo`."""

import os
import tempfile
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import click

from nbart.cli.common import (
    PATH,
    Exit,
    Seconds,
    json_option,
    note,
    print_verdict,
    say,
    shape_options,
)
from nbart.errors import UsageError

if TYPE_CHECKING:
    from nbart.model.shape import Shape
    from nbart.model.terms import Roster


@click.command()
@click.argument("file", required=False, type=PATH)
@shape_options
@click.option("--dir", "folder", type=PATH, help="Keep the cluster, its logs and the copies here.")
@click.option("--fault", "specs", multiple=True, metavar="NODE=KIND", help="Make a node faulty.")
@click.option("--grace", type=Seconds(), help="The observer's grace period.  [default: a few]")
@json_option
def demo(
    file: Path | None,
    shape: "Shape",
    folder: Path | None,
    specs: tuple[str, ...],
    grace: float | None,
    as_json: bool,
) -> Exit:
    """Move a file between processes on this machine, liars and all.

    With no FILE it moves Python's own help text. It exits 0 if every honest consumer has the value.

    \b
    Faults of a producer:
      silent, crash, slow, wrong-value, corrupt-block, equivocate, skip-block, snub:CONSUMER
    Faults of a consumer:
      silent, crash, slow, free-ride, omit:PRODUCER, forge:PRODUCER

    \b
    Example:
      nbart demo --fault p1=corrupt-block --fault c2=free-ride --dir run
    """
    from nbart.cli.demo_processes import DemoProcesses
    from nbart.cli.display import size
    from nbart.cli.init import local_cluster, write_cluster
    from nbart.cli.ports import reserved_ports
    from nbart.model.names import counted
    from nbart.model.terms import Roster

    file = file or _builtin_file()
    if not file.is_file() or not os.access(file, os.R_OK):
        raise UsageError(f"cannot read {file}: it is not a readable file.")
    with ExitStack() as stack:
        ports = stack.enter_context(reserved_ports(shape.producers + shape.consumers + 1))
        terms, keys = local_cluster(shape, ports)
        roster = Roster(terms)
        faults = _faults(specs, roster)
        root = folder or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="nbart-")))
        cluster_path = write_cluster(root, terms, keys)
        note(
            f"Moving {file.name} ({size(file.stat().st_size)}) from "
            f"{counted(shape.producers, 'producer')} to {counted(shape.consumers, 'consumer')}, "
            "one process each."
        )
        for node, kind in faults.items():
            note(f"{node} is faulty: {kind}.")
        with DemoProcesses(cluster_path, roster, file, faults) as processes:
            processes.play(grace)
        verdict, copies, problems = processes.verdict(), processes.copies(), processes.problems()
    print_verdict({**verdict, "has_value": copies}, as_json)
    if not as_json:
        say(f"  identical copies at: {', '.join(c for c in copies if copies[c]) or 'no consumer'}")
    certified = {*verdict["certified_producers"], *verdict["certified_consumers"]}
    for node in (node for node in faults if node in certified and faults[node] != "slow"):
        note(f"{node} is certified all the same: an honest node that others lie about looks alike.")
    for problem in problems:
        note(f"nbart: {problem}")
    return Exit.FAILED if problems else Exit.DONE


def _builtin_file() -> Path:
    spec = find_spec("pydoc_data") and find_spec("pydoc_data.topics")
    return Path(spec.origin if spec and spec.origin else click.core.__file__)


def _faults(specs: tuple[str, ...], roster: "Roster") -> dict[str, str]:
    from nbart.sim.faults import Fault

    roles = {party.node: party.role for party in roster.peers(roster.observer.role)}
    faults: dict[str, str] = {}
    for spec in specs:
        node, _, kind = spec.partition("=")
        if node not in roles or not kind:
            raise UsageError(
                f"--fault {spec} must be NODE=KIND, where NODE is a producer or a consumer: "
                f"p0 to p{roster.shape.producers - 1}, or c0 to c{roster.shape.consumers - 1}."
            )
        if node in faults:
            raise UsageError(f"--fault names {node} twice. A node takes one fault.")
        Fault.parse(kind, roles[node], roster)
        faults[node] = kind
    return faults
