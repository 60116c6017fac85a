"""The demo's processes: starting them, watching them, and judging how it went."""

import filecmp
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, Self

from nbart.cli.display import Display, describe
from nbart.model.certificate import Certificate, no_verdict
from nbart.model.names import Party, Role, counted, listed
from nbart.model.progress import Progress
from nbart.model.terms import Roster
from nbart.store.certificates import load_certificate
from nbart.store.folder import StateFolder

_POLL_S = 0.05
_GRACE_S = 4.0
_HASHING_BYTES_PER_S = 100e6  # what a busy machine surely manages
_STALL_S, _HOPELESS_STALL_S = 120.0, 4.0


class DemoProcesses:
    """Honest nodes are the very commands that a user would run."""

    def __init__(self, cluster: Path, roster: Roster, file: Path, faults: dict[str, str]) -> None:
        self._cluster, self._roster = cluster.absolute(), roster
        self._file, self._faults = file.absolute(), faults
        self._out = self._cluster.parent / "out"
        self._folders = {n: StateFolder(self._cluster.parent / "state", n) for n in roster.members}
        self._processes: dict[Party, subprocess.Popen[bytes]] = {}
        self._stderr: dict[Party, IO[bytes]] = {}
        self._errors: dict[Party, str] = {}
        self._waits: dict[Party, Progress] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        ended = [party for party in self._processes if not self._running(party)]
        for process in self._processes.values():
            process.terminate()
        deadline = time.monotonic() + 0.5
        for party, process in self._processes.items():
            with suppress(subprocess.TimeoutExpired):
                process.wait(max(0.0, deadline - time.monotonic()))
            process.kill()
            with self._stderr[party] as stderr:
                if process.wait() and party in ended and party.node not in self._faults:
                    stderr.seek(0)
                    lines = stderr.read().decode(errors="replace").splitlines()
                    said = [line[7:] for line in lines if line.startswith("nbart: ")]
                    self._errors[party] = said[0] if said else ""

    def play(self, grace_s: float | None) -> None:
        roster = self._roster
        work_s = roster.shape.producers * self._file.stat().st_size / _HASHING_BYTES_PER_S
        if grace_s is None:
            grace_s = (_GRACE_S if self._faults else 30.0) + work_s
        stall_s = (
            min(grace_s, _STALL_S) + work_s + (_HOPELESS_STALL_S if self._excess() else _STALL_S)
        )
        self._out.mkdir(exist_ok=True)
        members = roster.peers(Role.OBSERVER)
        for party in members:
            self._start_member(party)
        # The observer comes last, so that no node loses its reward to a slow start.
        while any(self._running(party) and not self._log(party).exists() for party in members):
            time.sleep(_POLL_S)
        self._start(roster.observer, ["nbart", "observe", "--grace", grace_s])
        self._watch(stall_s)

    def _start_member(self, party: Party) -> None:
        node, produces = party.node, party.role is Role.PRODUCER
        path = self._file if produces else self._out / node
        if node in self._faults:
            liar = ["nbart.sim.faults.faulty_node", self._cluster, self._roster.transfer]
            self._spawn(party, [*liar, node, self._faults[node], path])
        elif produces:
            self._start(party, ["nbart", "produce", "--as", node], path)
        else:
            self._start(party, ["nbart", "consume", "--as", node, "--output", path])

    def _start(self, party: Party, command: list[object], *files: Path) -> None:
        self._spawn(party, [*command, "--transfer", self._roster.transfer, self._cluster, *files])

    def _spawn(self, party: Party, module_and_arguments: list[object]) -> None:
        self._stderr[party] = tempfile.TemporaryFile()  # noqa: SIM115
        self._processes[party] = subprocess.Popen(
            [sys.executable, "-P", "-m", *map(str, module_and_arguments)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=self._stderr[party],
        )

    def _watch(self, stall_s: float) -> None:
        """Until the honest have finished, or nothing has moved for `stall_s`."""
        observer, transfer = self._roster.observer, self._roster.transfer
        honest = [p for p in self._processes if p.node not in self._faults and p != observer]
        moved = time.monotonic()
        with Display() as display:
            while self._running(observer) or any(map(self._running, honest)):
                if not any(map(self._running, honest)) and self.verdict()["closed"]:
                    return
                for party in self._processes:
                    progress = (
                        self._folders[party.node].load_progress().get(f"{transfer}/{party.role}")
                    )
                    if progress and progress != self._waits.get(party):
                        self._waits[party], moved = progress, time.monotonic()
                    if progress and (sys.stderr.isatty() or party == observer):
                        display.show(party.node, progress)
                if time.monotonic() > moved + stall_s:
                    return
                time.sleep(_POLL_S)

    def _running(self, party: Party) -> bool:
        return self._processes[party].poll() is None

    def _log(self, party: Party) -> Path:
        return self._folders[party.node].log(self._roster.transfer, party.role)

    def _certificate(self) -> Certificate | None:
        path = self._folders[self._roster.observer.node].certificate(self._roster.transfer)
        return load_certificate(path) if path.exists() else None

    def verdict(self) -> dict[str, Any]:
        certificate = self._certificate()
        return certificate.verdict() if certificate else no_verdict(self._roster.transfer)

    def copies(self) -> dict[str, bool]:
        """Which consumers hold the very bytes of the file."""
        paths = {consumer: self._out / consumer for consumer in self._roster.consumers}
        return {
            c: p.exists() and filecmp.cmp(p, self._file, shallow=False) for c, p in paths.items()
        }

    def problems(self) -> list[str]:
        """Why the demo failed. Empty if it did not."""
        lacking = [c for c, has in self.copies().items() if not has and c not in self._faults]
        verdict = self.verdict()
        if not lacking and verdict["closed"] and verdict["certified_consumers"]:
            return []
        problems = [
            f"{listed(lacking)} did not get the value." if lacking else "nobody is certified."
        ]
        # One consumer's account is enough: they see the same producers.
        errors = sorted((party, error) for party, error in self._errors.items() if error)
        if errors:
            problems.append(f"{errors[0][0].node} says: {errors[0][1]}")
        else:
            problems += [
                f"{party.node} was left at: {describe(progress)}."
                for party, progress in self._waits.items()
                if party.role is not Role.PRODUCER and party.node not in self._faults
            ]
        return problems + self._excess()

    def _excess(self) -> list[str]:
        """How the faults go beyond the bounds."""
        roster, shape = self._roster, self._roster.shape
        sides = (
            ("producer", roster.producers, shape.faulty_producers),
            ("consumer", roster.consumers, shape.faulty_consumers),
        )
        return [
            f"that is beyond the bounds: the terms tolerate {counted(bound, f'faulty {role}')}, "
            f"and {listed(faulty)} {'are' if len(faulty) > 1 else 'is'} faulty."
            for role, members, bound in sides
            if len(faulty := [node for node in members if node in self._faults]) > bound
        ]
