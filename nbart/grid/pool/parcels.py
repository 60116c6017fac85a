"""A task's work as the bytes of grid.proto, on its way to a pool's workers."""

from collections.abc import Mapping
from typing import Any

from nbart.errors import UsageError
from nbart.grid.engine.events import Fingerprint
from nbart.grid.exchange.holdings import SMALL_BYTES, Holdings, fingerprint_of
from nbart.grid.exchange.messages import Run
from nbart.grid.worker.work import Command, File, Part, Work
from nbart.wire import bounded
from nbart.wire import grid_pb2 as pb

MAX_WORK_BYTES = 2**31 - 2**20  # protobuf's own limit


class Parcels:
    """The driver's. Work that is not small is held as a value, and each worker pulls it."""

    def __init__(self, holdings: Holdings) -> None:
        self._holdings = holdings
        self._packed: dict[str, tuple[Fingerprint, bytes]] = {}  # by task

    def order(self, work: Work, inputs: Mapping[str, Fingerprint]) -> Run:
        if work.task not in self._packed:
            fingerprint = fingerprint_of(data := pack(work), raw=True)
            if len(data) > SMALL_BYTES:
                self._holdings.put(value_of(work.task), fingerprint.digest, data)
            self._packed[work.task] = fingerprint, data if len(data) <= SMALL_BYTES else b""
        return Run(work.task, *self._packed[work.task], inputs)

    def forget(self, task: str) -> None:
        if self._packed.pop(task, None):
            self._holdings.drop(value_of(task))


def value_of(task: str) -> str:
    return f"{task}.work"


def pack(work: Work) -> bytes:
    forms = [form for part in work.parts for form in (part.data, *part.arguments)]
    forms += [frame for message in work.messages for frame in message]
    if sum(map(len, forms)) + len(work.classes) > MAX_WORK_BYTES:
        raise UsageError("its function and arguments come to 2 GiB or more")
    parts = [
        {"data": _write_form(part.data), "arguments": map(_write_form, part.arguments)}
        for part in work.parts
    ]
    fields: dict[str, Any] = {**vars(work), "parts": parts}
    fields["commands"] = map(_write_command, work.commands)
    fields["messages"] = ({"frames": frames} for frames in work.messages)
    return pb.Work(**fields).SerializeToString()


def unpack(data: bytes) -> Work:
    it = bounded.parse(pb.Work, data, counted=False)
    fields = {field.name: getattr(it, field.name) for field in pb.Work.DESCRIPTOR.fields}
    parts = (Part(_read_form(p.data), tuple(map(_read_form, p.arguments))) for p in it.parts)
    fields.update(outputs=tuple(it.outputs), parts=tuple(parts), files=tuple(it.files))
    fields["commands"] = tuple(map(_read_command, it.commands))
    fields["messages"] = tuple(tuple(message.frames) for message in it.messages)
    fields["sources"] = dict(it.sources)
    return Work(**fields)


def _write_command(command: Command) -> dict[str, Any]:
    files = [{**vars(it), "content": _write_form(it.content)} for it in command.files]
    return {"words": command.words, "files": files, "time_limit_s": command.time_limit_s}


def _read_command(it: pb.Work.Command) -> Command:
    files = (File(f.name, _read_form(f.content), f.executable, f.is_folder) for f in it.files)
    return Command(tuple(it.words), tuple(files), it.time_limit_s)


def _write_form(form: bytes | str) -> dict[str, Any]:
    return {"input" if isinstance(form, str) else "data": form}


def _read_form(form: pb.Work.Form) -> bytes | str:
    return form.input if form.HasField("input") else form.data
