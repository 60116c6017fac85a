"""Requests and answers as the bytes of control.proto, and back."""

import os
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar

from google.protobuf.message import DecodeError, Message

from nbart import errors
from nbart.errors import Error, Malformed, NewerFormat, UsageError
from nbart.model import control
from nbart.model.certificate import Certificate
from nbart.model.control import Answer, NamedTerms, Request, RoleName, RoleState, Until
from nbart.model.names import Role, transfer_name
from nbart.model.progress import Progress
from nbart.model.terms import Member
from nbart.wire import control_pb2 as pb
from nbart.wire import messages_pb2
from nbart.wire.certificates import certificate_fields, read_certificate

CONTROL_VERSION = 1
MAX_ID_BYTES = 64
MAX_REQUEST_BYTES = 4 * 1024 * 1024  # for a service; a grid has its link's limit

_M = TypeVar("_M", bound=Message)
_ROLES = {
    Role.PRODUCER: pb.ROLE_PRODUCER,
    Role.CONSUMER: pb.ROLE_CONSUMER,
    Role.OBSERVER: pb.ROLE_OBSERVER,
}
_ROLE_OF = {number: role for role, number in _ROLES.items()}
_ABOUT_A_ROLE: dict[str, Any] = {
    "watch": control.Watch,
    "cancel": control.Cancel,
    "expire": control.Expire,
    "release": control.Release,
}
_FIELD_OF = {kind: field for field, kind in _ABOUT_A_ROLE.items()}
_ERRORS = {  # a class stands before its base
    errors.UsageError: pb.Error.KIND_USAGE,
    errors.AlreadyDelivered: pb.Error.KIND_ALREADY_DELIVERED,
    errors.Cancelled: pb.Error.KIND_CANCELLED,
    errors.NotFinished: pb.Error.KIND_NOT_FINISHED,
    errors.CheckFailed: pb.Error.KIND_CHECK_FAILED,
}
_ERROR_OF = {number: kind for kind, number in _ERRORS.items()}


def encode_request(request: Request) -> bytes:
    fields: dict[str, Any] = {"id": request.id, "until": request.until, "wait_s": request.wait_s}
    return _serialized(pb.Request(version=CONTROL_VERSION, **fields, **_action(request.action)))


def decode_request(data: bytes) -> Request:
    """Raises Malformed or UsageError."""
    request = _parsed(pb.Request, data)
    if request.version > CONTROL_VERSION:
        raise NewerFormat.of("the request", request.version, CONTROL_VERSION)
    if len(request.id.encode()) > MAX_ID_BYTES:
        raise UsageError(f"a request's id may have {MAX_ID_BYTES} bytes.")
    if not 0 <= request.until <= Until.ENDED:
        raise UsageError(f"{request.until} is not a value of Until.")
    return Request(
        _read_action(request), request.id, Until(request.until), _optional(request, "wait_s")
    )


def request_id(data: bytes) -> str:
    """The id under which to refuse a request that `decode_request` does not take."""
    try:
        return _parsed(pb.Request, data).id[: 4 * MAX_ID_BYTES]
    except Malformed:
        return ""


def encode_answer(answer: Answer) -> bytes:
    match answer.body:
        case RoleState() as state:
            body: dict[str, Any] = {"standing": _state(state)}
        case control.Overview(node, pid, roles, warnings):
            overview = {"node": vars(node), "pid": pid, "warnings": map(_text, warnings)}
            body = {"overview": {**overview, "roles": [_state(role) for role in roles]}}
        case error:
            body = {"refused": _error(error)}
    return _serialized(pb.Answer(id=answer.id, **body))


def decode_answer(data: bytes) -> Answer:
    """Raises Malformed or UsageError. A certificate is read, and not checked."""
    answer = _parsed(pb.Answer, data)
    match answer.WhichOneof("answer"):
        case "standing":
            return Answer(_read_state(answer.standing), answer.id)
        case "refused":
            return Answer(_read_error(answer.refused), answer.id)
        case "overview":
            it = answer.overview
            roles = tuple(map(_read_state, it.roles))
            overview = control.Overview(_read_member(it.node), it.pid, roles, tuple(it.warnings))
            return Answer(overview, answer.id)
    raise Malformed("the answer is empty")


def _serialized(message: Message) -> bytes:
    return message.SerializeToString()


def _parsed(kind: type[_M], data: bytes) -> _M:
    try:
        return kind.FromString(data)
    except (DecodeError, RecursionError, UnicodeDecodeError):  # the last two in pure Python
        raise Malformed(f"these bytes are no {kind.__name__} of control.proto.") from None


def _optional(message: Any, field: str) -> Any:
    return getattr(message, field) if message.HasField(field) else None


def _action(action: control.Action) -> dict[str, Any]:
    match action:
        case control.Produce(terms, value, timeout_s, patience_s, keep_s):
            times = {"timeout_s": timeout_s, "patience_s": patience_s, "keep_s": keep_s}
            return {"produce": {"terms": _terms(terms), **_value(value), **times}}
        case control.Consume(terms, output):
            path = os.fsencode(output) if output else b""
            return {"consume": {**vars(action), "terms": _terms(terms), "output": path}}
        case control.Observe(terms):
            fields = {**vars(action), "terms": _terms(terms)}
            # As an action of its own, it is refused by an older service, and not taken for a wait.
            return {"abandon" if fields.pop("abandon") else "observe": fields}
        case control.StandBy():
            return {"stand_by": vars(action)}
        case control.Excuse():
            return {"excuse": vars(action)}
        case control.GetOverview():
            return {"status": vars(action)}
    return {_FIELD_OF[type(action)]: _name(action.name)}


def _read_action(request: pb.Request) -> control.Action:
    field = request.WhichOneof("action")
    if field is None:
        raise UsageError("the request has no action that this nbart knows.")
    it = getattr(request, field)
    match field:
        case "produce":
            if (value := _read_value(it)) is None:
                raise UsageError("there is no value to produce. Give a path or data.")
            times = _optional(it, "timeout_s"), _optional(it, "patience_s")
            return control.Produce(_read_terms(it.terms), value, *times, _optional(it, "keep_s"))
        case "consume":
            output = _read_path(it.output) if it.output else None
            times = _optional(it, "timeout_s"), _optional(it, "patience_s")
            return control.Consume(_read_terms(it.terms), output, it.unpack, *times)
        case "observe" | "abandon":
            return control.Observe(
                _read_terms(it.terms),
                _optional(it, "grace_s"),
                _optional(it, "min_rate_bytes_per_s"),
                tuple(it.standby),
                _optional(it, "timeout_s"),
                it.settle,
                abandon=field == "abandon",
            )
        case "excuse":
            names = tuple(it.producers), tuple(it.consumers)
            return control.Excuse(transfer_name(it.transfer), *names)
        case "stand_by":
            return control.StandBy(transfer_name(it.transfer), tuple(it.producers))
        case "status":
            return control.GetOverview(it.brief)
    action: control.Action = _ABOUT_A_ROLE[field](_read_name(it))
    return action


def _name(name: RoleName) -> dict[str, Any]:
    return {"transfer": name.transfer, "role": _ROLES[name.role]}


def _read_name(name: pb.RoleName) -> RoleName:
    if name.role not in _ROLE_OF:
        raise UsageError("the role must be producer, consumer or observer.")
    return RoleName(transfer_name(name.transfer), _ROLE_OF[name.role])


def _terms(terms: NamedTerms) -> dict[str, Any]:
    return {**vars(terms), "members": [vars(member) for member in terms.members]}


def _read_terms(terms: pb.Terms) -> NamedTerms:
    return NamedTerms(
        transfer_name(terms.transfer),
        tuple(terms.producers),
        tuple(terms.consumers),
        terms.observer or None,
        **{number: _optional(terms, number) for number in control.NUMBERS},
        members=tuple(map(_read_member, terms.members)),
    )


def _read_member(member: pb.Member) -> Member:
    return Member(member.name, member.endpoint or None, member.key)


def _value(value: Path | bytes | None) -> dict[str, bytes]:
    if value is None:
        return {}
    return {"path": os.fsencode(value)} if isinstance(value, Path) else {"data": bytes(value)}


def _read_value(message: pb.Produce | pb.Standing) -> Path | bytes | None:
    if message.HasField("path"):
        return _read_path(message.path)
    return message.data if message.HasField("data") else None


def _read_path(path: bytes) -> Path:
    if b"\0" in path:
        raise UsageError("a path cannot hold a zero byte.")
    return Path(os.fsdecode(path))


def _text(text: str) -> str:
    """Protobuf takes only UTF-8, and a sentence may quote a file's name that is not."""
    return text.encode(errors="backslashreplace").decode()


def _error(error: Error) -> dict[str, Any]:
    kinds = (number for kind, number in _ERRORS.items() if isinstance(error, kind))
    return {"kind": next(kinds, pb.Error.KIND_FAILED), "message": _text(str(error))}


def _read_error(error: pb.Error) -> Error:
    return _ERROR_OF.get(error.kind, errors.TransferFailed)(error.message)


def _state(state: RoleState) -> dict[str, Any]:
    return {
        "name": _name(state.name),
        "done": state.reached >= Until.DONE,
        "ended": state.reached >= Until.ENDED,
        **_value(state.value),
        "error": state.error and _error(state.error),
        "verdict": state.certificate and _verdict(state.certificate),
        "end_error": state.end_error and _error(state.end_error),
        "progress": state.progress and _progress(state.progress),
    }


def _read_state(it: pb.Standing) -> RoleState:
    name, certificate = _read_name(it.name), None
    if it.HasField("verdict"):
        signed = _parsed(messages_pb2.Certificate, it.verdict.certificate)
        certificate = read_certificate(name.transfer, signed)
    return RoleState(
        name,
        Until.ENDED if it.ended else Until.DONE if it.done else Until.ACCEPTED,
        _read_value(it),
        _read_error(it.error) if it.HasField("error") else None,
        certificate,
        _read_error(it.end_error) if it.HasField("end_error") else None,
        _read_progress(it.progress) if it.HasField("progress") else None,
    )


def _verdict(certificate: Certificate) -> dict[str, Any]:
    verdict = certificate.verdict()
    signed = _serialized(messages_pb2.Certificate(**certificate_fields(certificate)))
    names = [field.name for field in pb.Verdict.DESCRIPTOR.fields]
    return {**{key: verdict[key] for key in verdict if key in names}, "certificate": signed}


def _progress(progress: Progress) -> dict[str, Any]:
    sentences = {"waiting": _text(progress.waiting), "warnings": map(_text, progress.warnings)}
    return asdict(progress) | sentences


def _read_progress(it: pb.Progress) -> Progress:
    sizes = it.done_bytes, it.total_bytes
    return Progress(it.state, *sizes, tuple(it.waiting_for), it.waiting, tuple(it.warnings))
