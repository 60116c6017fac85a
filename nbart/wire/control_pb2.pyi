from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor
ROLE_CONSUMER: Role
ROLE_OBSERVER: Role
ROLE_PRODUCER: Role
ROLE_UNSPECIFIED: Role
UNTIL_ACCEPTED: Until
UNTIL_DONE: Until
UNTIL_ENDED: Until

class Answer(_message.Message):
    __slots__ = ["id", "overview", "refused", "standing"]
    ID_FIELD_NUMBER: _ClassVar[int]
    OVERVIEW_FIELD_NUMBER: _ClassVar[int]
    REFUSED_FIELD_NUMBER: _ClassVar[int]
    STANDING_FIELD_NUMBER: _ClassVar[int]
    id: str
    overview: Overview
    refused: Error
    standing: Standing
    def __init__(self, id: _Optional[str] = ..., refused: _Optional[_Union[Error, _Mapping]] = ..., standing: _Optional[_Union[Standing, _Mapping]] = ..., overview: _Optional[_Union[Overview, _Mapping]] = ...) -> None: ...

class Consume(_message.Message):
    __slots__ = ["output", "patience_s", "terms", "timeout_s", "unpack"]
    OUTPUT_FIELD_NUMBER: _ClassVar[int]
    PATIENCE_S_FIELD_NUMBER: _ClassVar[int]
    TERMS_FIELD_NUMBER: _ClassVar[int]
    TIMEOUT_S_FIELD_NUMBER: _ClassVar[int]
    UNPACK_FIELD_NUMBER: _ClassVar[int]
    output: bytes
    patience_s: float
    terms: Terms
    timeout_s: float
    unpack: bool
    def __init__(self, terms: _Optional[_Union[Terms, _Mapping]] = ..., output: _Optional[bytes] = ..., unpack: bool = ..., timeout_s: _Optional[float] = ..., patience_s: _Optional[float] = ...) -> None: ...

class Error(_message.Message):
    __slots__ = ["kind", "message"]
    class Kind(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = []
    KIND_ALREADY_DELIVERED: Error.Kind
    KIND_CANCELLED: Error.Kind
    KIND_CHECK_FAILED: Error.Kind
    KIND_FAILED: Error.Kind
    KIND_FIELD_NUMBER: _ClassVar[int]
    KIND_NOT_FINISHED: Error.Kind
    KIND_UNSPECIFIED: Error.Kind
    KIND_USAGE: Error.Kind
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    kind: Error.Kind
    message: str
    def __init__(self, kind: _Optional[_Union[Error.Kind, str]] = ..., message: _Optional[str] = ...) -> None: ...

class Excuse(_message.Message):
    __slots__ = ["consumers", "producers", "transfer"]
    CONSUMERS_FIELD_NUMBER: _ClassVar[int]
    PRODUCERS_FIELD_NUMBER: _ClassVar[int]
    TRANSFER_FIELD_NUMBER: _ClassVar[int]
    consumers: _containers.RepeatedScalarFieldContainer[str]
    producers: _containers.RepeatedScalarFieldContainer[str]
    transfer: str
    def __init__(self, transfer: _Optional[str] = ..., producers: _Optional[_Iterable[str]] = ..., consumers: _Optional[_Iterable[str]] = ...) -> None: ...

class Member(_message.Message):
    __slots__ = ["endpoint", "key", "name"]
    ENDPOINT_FIELD_NUMBER: _ClassVar[int]
    KEY_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    endpoint: str
    key: str
    name: str
    def __init__(self, name: _Optional[str] = ..., endpoint: _Optional[str] = ..., key: _Optional[str] = ...) -> None: ...

class Observe(_message.Message):
    __slots__ = ["grace_s", "min_rate_bytes_per_s", "settle", "standby", "terms", "timeout_s"]
    GRACE_S_FIELD_NUMBER: _ClassVar[int]
    MIN_RATE_BYTES_PER_S_FIELD_NUMBER: _ClassVar[int]
    SETTLE_FIELD_NUMBER: _ClassVar[int]
    STANDBY_FIELD_NUMBER: _ClassVar[int]
    TERMS_FIELD_NUMBER: _ClassVar[int]
    TIMEOUT_S_FIELD_NUMBER: _ClassVar[int]
    grace_s: float
    min_rate_bytes_per_s: float
    settle: bool
    standby: _containers.RepeatedScalarFieldContainer[str]
    terms: Terms
    timeout_s: float
    def __init__(self, terms: _Optional[_Union[Terms, _Mapping]] = ..., grace_s: _Optional[float] = ..., min_rate_bytes_per_s: _Optional[float] = ..., standby: _Optional[_Iterable[str]] = ..., timeout_s: _Optional[float] = ..., settle: bool = ...) -> None: ...

class Overview(_message.Message):
    __slots__ = ["node", "pid", "roles", "warnings"]
    NODE_FIELD_NUMBER: _ClassVar[int]
    PID_FIELD_NUMBER: _ClassVar[int]
    ROLES_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    node: Member
    pid: int
    roles: _containers.RepeatedCompositeFieldContainer[Standing]
    warnings: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, node: _Optional[_Union[Member, _Mapping]] = ..., pid: _Optional[int] = ..., roles: _Optional[_Iterable[_Union[Standing, _Mapping]]] = ..., warnings: _Optional[_Iterable[str]] = ...) -> None: ...

class Produce(_message.Message):
    __slots__ = ["data", "keep_s", "path", "patience_s", "terms", "timeout_s"]
    DATA_FIELD_NUMBER: _ClassVar[int]
    KEEP_S_FIELD_NUMBER: _ClassVar[int]
    PATH_FIELD_NUMBER: _ClassVar[int]
    PATIENCE_S_FIELD_NUMBER: _ClassVar[int]
    TERMS_FIELD_NUMBER: _ClassVar[int]
    TIMEOUT_S_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    keep_s: float
    path: bytes
    patience_s: float
    terms: Terms
    timeout_s: float
    def __init__(self, terms: _Optional[_Union[Terms, _Mapping]] = ..., path: _Optional[bytes] = ..., data: _Optional[bytes] = ..., timeout_s: _Optional[float] = ..., patience_s: _Optional[float] = ..., keep_s: _Optional[float] = ...) -> None: ...

class Progress(_message.Message):
    __slots__ = ["done_bytes", "state", "total_bytes", "waiting", "waiting_for", "warnings"]
    DONE_BYTES_FIELD_NUMBER: _ClassVar[int]
    STATE_FIELD_NUMBER: _ClassVar[int]
    TOTAL_BYTES_FIELD_NUMBER: _ClassVar[int]
    WAITING_FIELD_NUMBER: _ClassVar[int]
    WAITING_FOR_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    done_bytes: int
    state: str
    total_bytes: int
    waiting: str
    waiting_for: _containers.RepeatedScalarFieldContainer[str]
    warnings: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, state: _Optional[str] = ..., done_bytes: _Optional[int] = ..., total_bytes: _Optional[int] = ..., waiting_for: _Optional[_Iterable[str]] = ..., waiting: _Optional[str] = ..., warnings: _Optional[_Iterable[str]] = ...) -> None: ...

class Request(_message.Message):
    __slots__ = ["abandon", "cancel", "consume", "excuse", "expire", "id", "observe", "produce", "release", "stand_by", "status", "until", "version", "wait_s", "watch"]
    ABANDON_FIELD_NUMBER: _ClassVar[int]
    CANCEL_FIELD_NUMBER: _ClassVar[int]
    CONSUME_FIELD_NUMBER: _ClassVar[int]
    EXCUSE_FIELD_NUMBER: _ClassVar[int]
    EXPIRE_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    OBSERVE_FIELD_NUMBER: _ClassVar[int]
    PRODUCE_FIELD_NUMBER: _ClassVar[int]
    RELEASE_FIELD_NUMBER: _ClassVar[int]
    STAND_BY_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    UNTIL_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    WAIT_S_FIELD_NUMBER: _ClassVar[int]
    WATCH_FIELD_NUMBER: _ClassVar[int]
    abandon: Observe
    cancel: RoleName
    consume: Consume
    excuse: Excuse
    expire: RoleName
    id: str
    observe: Observe
    produce: Produce
    release: RoleName
    stand_by: StandBy
    status: Status
    until: Until
    version: int
    wait_s: float
    watch: RoleName
    def __init__(self, version: _Optional[int] = ..., id: _Optional[str] = ..., until: _Optional[_Union[Until, str]] = ..., wait_s: _Optional[float] = ..., produce: _Optional[_Union[Produce, _Mapping]] = ..., consume: _Optional[_Union[Consume, _Mapping]] = ..., observe: _Optional[_Union[Observe, _Mapping]] = ..., watch: _Optional[_Union[RoleName, _Mapping]] = ..., cancel: _Optional[_Union[RoleName, _Mapping]] = ..., expire: _Optional[_Union[RoleName, _Mapping]] = ..., stand_by: _Optional[_Union[StandBy, _Mapping]] = ..., release: _Optional[_Union[RoleName, _Mapping]] = ..., status: _Optional[_Union[Status, _Mapping]] = ..., excuse: _Optional[_Union[Excuse, _Mapping]] = ..., abandon: _Optional[_Union[Observe, _Mapping]] = ...) -> None: ...

class RoleName(_message.Message):
    __slots__ = ["role", "transfer"]
    ROLE_FIELD_NUMBER: _ClassVar[int]
    TRANSFER_FIELD_NUMBER: _ClassVar[int]
    role: Role
    transfer: str
    def __init__(self, transfer: _Optional[str] = ..., role: _Optional[_Union[Role, str]] = ...) -> None: ...

class StandBy(_message.Message):
    __slots__ = ["producers", "transfer"]
    PRODUCERS_FIELD_NUMBER: _ClassVar[int]
    TRANSFER_FIELD_NUMBER: _ClassVar[int]
    producers: _containers.RepeatedScalarFieldContainer[str]
    transfer: str
    def __init__(self, transfer: _Optional[str] = ..., producers: _Optional[_Iterable[str]] = ...) -> None: ...

class Standing(_message.Message):
    __slots__ = ["data", "done", "end_error", "ended", "error", "name", "path", "progress", "verdict"]
    DATA_FIELD_NUMBER: _ClassVar[int]
    DONE_FIELD_NUMBER: _ClassVar[int]
    ENDED_FIELD_NUMBER: _ClassVar[int]
    END_ERROR_FIELD_NUMBER: _ClassVar[int]
    ERROR_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    PATH_FIELD_NUMBER: _ClassVar[int]
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    VERDICT_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    done: bool
    end_error: Error
    ended: bool
    error: Error
    name: RoleName
    path: bytes
    progress: Progress
    verdict: Verdict
    def __init__(self, name: _Optional[_Union[RoleName, _Mapping]] = ..., done: bool = ..., ended: bool = ..., path: _Optional[bytes] = ..., data: _Optional[bytes] = ..., error: _Optional[_Union[Error, _Mapping]] = ..., verdict: _Optional[_Union[Verdict, _Mapping]] = ..., end_error: _Optional[_Union[Error, _Mapping]] = ..., progress: _Optional[_Union[Progress, _Mapping]] = ...) -> None: ...

class Status(_message.Message):
    __slots__ = ["brief"]
    BRIEF_FIELD_NUMBER: _ClassVar[int]
    brief: bool
    def __init__(self, brief: bool = ...) -> None: ...

class Terms(_message.Message):
    __slots__ = ["blocks", "coalition_consumers", "coalition_producers", "consumers", "faulty_consumers", "faulty_producers", "members", "observer", "producers", "transfer"]
    BLOCKS_FIELD_NUMBER: _ClassVar[int]
    COALITION_CONSUMERS_FIELD_NUMBER: _ClassVar[int]
    COALITION_PRODUCERS_FIELD_NUMBER: _ClassVar[int]
    CONSUMERS_FIELD_NUMBER: _ClassVar[int]
    FAULTY_CONSUMERS_FIELD_NUMBER: _ClassVar[int]
    FAULTY_PRODUCERS_FIELD_NUMBER: _ClassVar[int]
    MEMBERS_FIELD_NUMBER: _ClassVar[int]
    OBSERVER_FIELD_NUMBER: _ClassVar[int]
    PRODUCERS_FIELD_NUMBER: _ClassVar[int]
    TRANSFER_FIELD_NUMBER: _ClassVar[int]
    blocks: int
    coalition_consumers: int
    coalition_producers: int
    consumers: _containers.RepeatedScalarFieldContainer[str]
    faulty_consumers: int
    faulty_producers: int
    members: _containers.RepeatedCompositeFieldContainer[Member]
    observer: str
    producers: _containers.RepeatedScalarFieldContainer[str]
    transfer: str
    def __init__(self, transfer: _Optional[str] = ..., producers: _Optional[_Iterable[str]] = ..., consumers: _Optional[_Iterable[str]] = ..., observer: _Optional[str] = ..., faulty_producers: _Optional[int] = ..., faulty_consumers: _Optional[int] = ..., blocks: _Optional[int] = ..., coalition_producers: _Optional[int] = ..., coalition_consumers: _Optional[int] = ..., members: _Optional[_Iterable[_Union[Member, _Mapping]]] = ...) -> None: ...

class Verdict(_message.Message):
    __slots__ = ["certificate", "certified_consumers", "certified_producers", "outcome", "withheld_consumers", "withheld_producers"]
    class WithheldConsumersEntry(_message.Message):
        __slots__ = ["key", "value"]
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    class WithheldProducersEntry(_message.Message):
        __slots__ = ["key", "value"]
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    CERTIFICATE_FIELD_NUMBER: _ClassVar[int]
    CERTIFIED_CONSUMERS_FIELD_NUMBER: _ClassVar[int]
    CERTIFIED_PRODUCERS_FIELD_NUMBER: _ClassVar[int]
    OUTCOME_FIELD_NUMBER: _ClassVar[int]
    WITHHELD_CONSUMERS_FIELD_NUMBER: _ClassVar[int]
    WITHHELD_PRODUCERS_FIELD_NUMBER: _ClassVar[int]
    certificate: bytes
    certified_consumers: _containers.RepeatedScalarFieldContainer[str]
    certified_producers: _containers.RepeatedScalarFieldContainer[str]
    outcome: str
    withheld_consumers: _containers.ScalarMap[str, str]
    withheld_producers: _containers.ScalarMap[str, str]
    def __init__(self, outcome: _Optional[str] = ..., certified_producers: _Optional[_Iterable[str]] = ..., certified_consumers: _Optional[_Iterable[str]] = ..., withheld_producers: _Optional[_Mapping[str, str]] = ..., withheld_consumers: _Optional[_Mapping[str, str]] = ..., certificate: _Optional[bytes] = ...) -> None: ...

class Until(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = []

class Role(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = []
