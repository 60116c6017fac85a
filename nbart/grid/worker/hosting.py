"""A replica on a node: its inputs are looked up there, and its outputs are stored there."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeAlias

from nbart.errors import Error
from nbart.grid import texts
from nbart.grid.engine.events import Failure, Fingerprint, Vote
from nbart.grid.exchange import folders
from nbart.grid.exchange.holdings import Holdings, Stored, discard
from nbart.grid.exchange.messages import MAX_UNCHECKED_BYTES, MAX_UNCHECKED_PARTS, Voted
from nbart.grid.worker import replica
from nbart.grid.worker.work import Report, Work

Runner: TypeAlias = Callable[[Work, Mapping[str, Stored], Path, str], Report]


def vote(
    work: Work,
    inputs: Mapping[str, Fingerprint],
    holdings: Holdings,
    worker: str,
    run: Runner = replica.run,
) -> Voted:
    try:
        folders.restore(holdings.folder)
        stored = {name: Stored(holdings.get(name, it.digest), it) for name, it in inputs.items()}
        report = run(work, stored, holdings.folder, worker)
    except Error as error:
        report = Report(failure=texts.failure_of(error))
    parts = report.unchecked
    if len(parts) > MAX_UNCHECKED_PARTS or sum(map(len, parts.values())) > MAX_UNCHECKED_BYTES:
        for output in report.outputs:
            discard(output.content)
        # The driver splits a batch that fails.
        report = Report(failure=Failure("its batch has more unchecked parts than a vote can carry"))
    for name, (content, fingerprint) in zip(work.outputs, report.outputs, strict=False):
        holdings.put(name, fingerprint.digest, content, made=True)
    outputs = tuple(output.fingerprint for output in report.outputs)
    said = Vote(outputs, report.failure)
    return Voted(work.task, said, report.traces, report.seconds, report.unlike, report.unchecked)
