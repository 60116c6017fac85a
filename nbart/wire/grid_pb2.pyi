from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Abandon(_message.Message):
    __slots__ = ["node", "transfer"]
    NODE_FIELD_NUMBER: _ClassVar[int]
    TRANSFER_FIELD_NUMBER: _ClassVar[int]
    node: str
    transfer: str
    def __init__(self, node: _Optional[str] = ..., transfer: _Optional[str] = ...) -> None: ...

class About(_message.Message):
    __slots__ = ["value"]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    value: str
    def __init__(self, value: _Optional[str] = ...) -> None: ...

class Began(_message.Message):
    __slots__ = ["task"]
    TASK_FIELD_NUMBER: _ClassVar[int]
    task: str
    def __init__(self, task: _Optional[str] = ...) -> None: ...

class Certified(_message.Message):
    __slots__ = ["certificate", "transfer", "value"]
    CERTIFICATE_FIELD_NUMBER: _ClassVar[int]
    TRANSFER_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    certificate: bytes
    transfer: str
    value: str
    def __init__(self, value: _Optional[str] = ..., certificate: _Optional[bytes] = ..., transfer: _Optional[str] = ...) -> None: ...

class Copy(_message.Message):
    __slots__ = ["fingerprint", "node", "source", "ticket", "value"]
    FINGERPRINT_FIELD_NUMBER: _ClassVar[int]
    NODE_FIELD_NUMBER: _ClassVar[int]
    SOURCE_FIELD_NUMBER: _ClassVar[int]
    TICKET_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    fingerprint: bytes
    node: str
    source: str
    ticket: bytes
    value: str
    def __init__(self, node: _Optional[str] = ..., value: _Optional[str] = ..., fingerprint: _Optional[bytes] = ..., source: _Optional[str] = ..., ticket: _Optional[bytes] = ...) -> None: ...

class Declined(_message.Message):
    __slots__ = ["task", "why"]
    TASK_FIELD_NUMBER: _ClassVar[int]
    WHY_FIELD_NUMBER: _ClassVar[int]
    task: str
    why: str
    def __init__(self, task: _Optional[str] = ..., why: _Optional[str] = ...) -> None: ...

class Drop(_message.Message):
    __slots__ = ["node", "value"]
    NODE_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    node: str
    value: str
    def __init__(self, node: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...

class Earned(_message.Message):
    __slots__ = ["statement"]
    STATEMENT_FIELD_NUMBER: _ClassVar[int]
    statement: bytes
    def __init__(self, statement: _Optional[bytes] = ...) -> None: ...

class Enrol(_message.Message):
    __slots__ = ["key", "signature"]
    KEY_FIELD_NUMBER: _ClassVar[int]
    SIGNATURE_FIELD_NUMBER: _ClassVar[int]
    key: str
    signature: bytes
    def __init__(self, key: _Optional[str] = ..., signature: _Optional[bytes] = ...) -> None: ...

class Enrolled(_message.Message):
    __slots__ = ["key", "name", "owner"]
    KEY_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    OWNER_FIELD_NUMBER: _ClassVar[int]
    key: str
    name: str
    owner: str
    def __init__(self, name: _Optional[str] = ..., owner: _Optional[str] = ..., key: _Optional[str] = ...) -> None: ...

class Failure(_message.Message):
    __slots__ = ["details", "summary"]
    DETAILS_FIELD_NUMBER: _ClassVar[int]
    SUMMARY_FIELD_NUMBER: _ClassVar[int]
    details: str
    summary: str
    def __init__(self, summary: _Optional[str] = ..., details: _Optional[str] = ...) -> None: ...

class Halt(_message.Message):
    __slots__ = ["task", "worker"]
    TASK_FIELD_NUMBER: _ClassVar[int]
    WORKER_FIELD_NUMBER: _ClassVar[int]
    task: str
    worker: str
    def __init__(self, task: _Optional[str] = ..., worker: _Optional[str] = ...) -> None: ...

class Ignore(_message.Message):
    __slots__ = ["ignored", "transfer"]
    IGNORED_FIELD_NUMBER: _ClassVar[int]
    TRANSFER_FIELD_NUMBER: _ClassVar[int]
    ignored: _containers.RepeatedScalarFieldContainer[str]
    transfer: str
    def __init__(self, transfer: _Optional[str] = ..., ignored: _Optional[_Iterable[str]] = ...) -> None: ...

class Input(_message.Message):
    __slots__ = ["fingerprint", "value"]
    FINGERPRINT_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    fingerprint: bytes
    value: str
    def __init__(self, value: _Optional[str] = ..., fingerprint: _Optional[bytes] = ...) -> None: ...

class Join(_message.Message):
    __slots__ = ["endpoint", "hostname", "last_statement", "leftovers", "release", "slots", "traits"]
    ENDPOINT_FIELD_NUMBER: _ClassVar[int]
    HOSTNAME_FIELD_NUMBER: _ClassVar[int]
    LAST_STATEMENT_FIELD_NUMBER: _ClassVar[int]
    LEFTOVERS_FIELD_NUMBER: _ClassVar[int]
    RELEASE_FIELD_NUMBER: _ClassVar[int]
    SLOTS_FIELD_NUMBER: _ClassVar[int]
    TRAITS_FIELD_NUMBER: _ClassVar[int]
    endpoint: str
    hostname: str
    last_statement: bytes
    leftovers: bytes
    release: str
    slots: int
    traits: _containers.RepeatedCompositeFieldContainer[Trait]
    def __init__(self, release: _Optional[str] = ..., slots: _Optional[int] = ..., endpoint: _Optional[str] = ..., hostname: _Optional[str] = ..., traits: _Optional[_Iterable[_Union[Trait, _Mapping]]] = ..., leftovers: _Optional[bytes] = ..., last_statement: _Optional[bytes] = ...) -> None: ...

class Knock(_message.Message):
    __slots__ = []
    def __init__(self) -> None: ...

class Leave(_message.Message):
    __slots__ = []
    def __init__(self) -> None: ...

class Meet(_message.Message):
    __slots__ = ["link", "member", "secret"]
    LINK_FIELD_NUMBER: _ClassVar[int]
    MEMBER_FIELD_NUMBER: _ClassVar[int]
    SECRET_FIELD_NUMBER: _ClassVar[int]
    link: bool
    member: Member
    secret: bytes
    def __init__(self, member: _Optional[_Union[Member, _Mapping]] = ..., link: bool = ..., secret: _Optional[bytes] = ...) -> None: ...

class Member(_message.Message):
    __slots__ = ["endpoint", "key", "name"]
    ENDPOINT_FIELD_NUMBER: _ClassVar[int]
    KEY_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    endpoint: str
    key: str
    name: str
    def __init__(self, name: _Optional[str] = ..., endpoint: _Optional[str] = ..., key: _Optional[str] = ...) -> None: ...

class Message(_message.Message):
    __slots__ = ["abandon", "arrived", "began", "certificate_wanted", "certified", "copy", "declined", "drop", "earned", "enrol", "enrolled", "halt", "ignore", "join", "knock", "leave", "meet", "missed", "moved", "part", "piece", "probe", "probed", "pull", "run", "stop", "supply", "take", "unreachable", "voted", "welcome"]
    ABANDON_FIELD_NUMBER: _ClassVar[int]
    ARRIVED_FIELD_NUMBER: _ClassVar[int]
    BEGAN_FIELD_NUMBER: _ClassVar[int]
    CERTIFICATE_WANTED_FIELD_NUMBER: _ClassVar[int]
    CERTIFIED_FIELD_NUMBER: _ClassVar[int]
    COPY_FIELD_NUMBER: _ClassVar[int]
    DECLINED_FIELD_NUMBER: _ClassVar[int]
    DROP_FIELD_NUMBER: _ClassVar[int]
    EARNED_FIELD_NUMBER: _ClassVar[int]
    ENROLLED_FIELD_NUMBER: _ClassVar[int]
    ENROL_FIELD_NUMBER: _ClassVar[int]
    HALT_FIELD_NUMBER: _ClassVar[int]
    IGNORE_FIELD_NUMBER: _ClassVar[int]
    JOIN_FIELD_NUMBER: _ClassVar[int]
    KNOCK_FIELD_NUMBER: _ClassVar[int]
    LEAVE_FIELD_NUMBER: _ClassVar[int]
    MEET_FIELD_NUMBER: _ClassVar[int]
    MISSED_FIELD_NUMBER: _ClassVar[int]
    MOVED_FIELD_NUMBER: _ClassVar[int]
    PART_FIELD_NUMBER: _ClassVar[int]
    PIECE_FIELD_NUMBER: _ClassVar[int]
    PROBED_FIELD_NUMBER: _ClassVar[int]
    PROBE_FIELD_NUMBER: _ClassVar[int]
    PULL_FIELD_NUMBER: _ClassVar[int]
    RUN_FIELD_NUMBER: _ClassVar[int]
    STOP_FIELD_NUMBER: _ClassVar[int]
    SUPPLY_FIELD_NUMBER: _ClassVar[int]
    TAKE_FIELD_NUMBER: _ClassVar[int]
    UNREACHABLE_FIELD_NUMBER: _ClassVar[int]
    VOTED_FIELD_NUMBER: _ClassVar[int]
    WELCOME_FIELD_NUMBER: _ClassVar[int]
    abandon: Abandon
    arrived: About
    began: Began
    certificate_wanted: About
    certified: Certified
    copy: Copy
    declined: Declined
    drop: Drop
    earned: Earned
    enrol: Enrol
    enrolled: Enrolled
    halt: Halt
    ignore: Ignore
    join: Join
    knock: Knock
    leave: Leave
    meet: Meet
    missed: Missed
    moved: About
    part: Part
    piece: Piece
    probe: Probe
    probed: Probed
    pull: Pull
    run: Run
    stop: Stop
    supply: Supply
    take: Take
    unreachable: Unreachable
    voted: Voted
    welcome: Welcome
    def __init__(self, meet: _Optional[_Union[Meet, _Mapping]] = ..., part: _Optional[_Union[Part, _Mapping]] = ..., supply: _Optional[_Union[Supply, _Mapping]] = ..., take: _Optional[_Union[Take, _Mapping]] = ..., abandon: _Optional[_Union[Abandon, _Mapping]] = ..., copy: _Optional[_Union[Copy, _Mapping]] = ..., drop: _Optional[_Union[Drop, _Mapping]] = ..., probe: _Optional[_Union[Probe, _Mapping]] = ..., certified: _Optional[_Union[Certified, _Mapping]] = ..., run: _Optional[_Union[Run, _Mapping]] = ..., halt: _Optional[_Union[Halt, _Mapping]] = ..., stop: _Optional[_Union[Stop, _Mapping]] = ..., ignore: _Optional[_Union[Ignore, _Mapping]] = ..., earned: _Optional[_Union[Earned, _Mapping]] = ..., began: _Optional[_Union[Began, _Mapping]] = ..., voted: _Optional[_Union[Voted, _Mapping]] = ..., declined: _Optional[_Union[Declined, _Mapping]] = ..., arrived: _Optional[_Union[About, _Mapping]] = ..., moved: _Optional[_Union[About, _Mapping]] = ..., missed: _Optional[_Union[Missed, _Mapping]] = ..., unreachable: _Optional[_Union[Unreachable, _Mapping]] = ..., probed: _Optional[_Union[Probed, _Mapping]] = ..., certificate_wanted: _Optional[_Union[About, _Mapping]] = ..., pull: _Optional[_Union[Pull, _Mapping]] = ..., piece: _Optional[_Union[Piece, _Mapping]] = ..., enrol: _Optional[_Union[Enrol, _Mapping]] = ..., enrolled: _Optional[_Union[Enrolled, _Mapping]] = ..., knock: _Optional[_Union[Knock, _Mapping]] = ..., welcome: _Optional[_Union[Welcome, _Mapping]] = ..., join: _Optional[_Union[Join, _Mapping]] = ..., leave: _Optional[_Union[Leave, _Mapping]] = ...) -> None: ...

class Missed(_message.Message):
    __slots__ = ["route", "value", "why"]
    ROUTE_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    WHY_FIELD_NUMBER: _ClassVar[int]
    route: str
    value: str
    why: str
    def __init__(self, value: _Optional[str] = ..., route: _Optional[str] = ..., why: _Optional[str] = ...) -> None: ...

class Packet(_message.Message):
    __slots__ = ["messages", "refused", "session", "version"]
    MESSAGES_FIELD_NUMBER: _ClassVar[int]
    REFUSED_FIELD_NUMBER: _ClassVar[int]
    SESSION_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    messages: _containers.RepeatedCompositeFieldContainer[Message]
    refused: str
    session: int
    version: int
    def __init__(self, version: _Optional[int] = ..., session: _Optional[int] = ..., messages: _Optional[_Iterable[_Union[Message, _Mapping]]] = ..., refused: _Optional[str] = ...) -> None: ...

class Part(_message.Message):
    __slots__ = ["name"]
    NAME_FIELD_NUMBER: _ClassVar[int]
    name: str
    def __init__(self, name: _Optional[str] = ...) -> None: ...

class Piece(_message.Message):
    __slots__ = ["copy", "data", "offset"]
    COPY_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    copy: int
    data: bytes
    offset: int
    def __init__(self, copy: _Optional[int] = ..., offset: _Optional[int] = ..., data: _Optional[bytes] = ...) -> None: ...

class Probe(_message.Message):
    __slots__ = ["node", "peer"]
    NODE_FIELD_NUMBER: _ClassVar[int]
    PEER_FIELD_NUMBER: _ClassVar[int]
    node: str
    peer: str
    def __init__(self, node: _Optional[str] = ..., peer: _Optional[str] = ...) -> None: ...

class Probed(_message.Message):
    __slots__ = ["connected", "peer"]
    CONNECTED_FIELD_NUMBER: _ClassVar[int]
    PEER_FIELD_NUMBER: _ClassVar[int]
    connected: bool
    peer: str
    def __init__(self, peer: _Optional[str] = ..., connected: bool = ...) -> None: ...

class Pull(_message.Message):
    __slots__ = ["copy", "digest", "offset", "ticket", "value"]
    COPY_FIELD_NUMBER: _ClassVar[int]
    DIGEST_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    TICKET_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    copy: int
    digest: bytes
    offset: int
    ticket: bytes
    value: str
    def __init__(self, copy: _Optional[int] = ..., value: _Optional[str] = ..., digest: _Optional[bytes] = ..., offset: _Optional[int] = ..., ticket: _Optional[bytes] = ...) -> None: ...

class Run(_message.Message):
    __slots__ = ["fingerprint", "inputs", "task", "ticket", "work"]
    FINGERPRINT_FIELD_NUMBER: _ClassVar[int]
    INPUTS_FIELD_NUMBER: _ClassVar[int]
    TASK_FIELD_NUMBER: _ClassVar[int]
    TICKET_FIELD_NUMBER: _ClassVar[int]
    WORK_FIELD_NUMBER: _ClassVar[int]
    fingerprint: bytes
    inputs: _containers.RepeatedCompositeFieldContainer[Input]
    task: str
    ticket: bytes
    work: bytes
    def __init__(self, task: _Optional[str] = ..., fingerprint: _Optional[bytes] = ..., work: _Optional[bytes] = ..., inputs: _Optional[_Iterable[_Union[Input, _Mapping]]] = ..., ticket: _Optional[bytes] = ...) -> None: ...

class Stop(_message.Message):
    __slots__ = []
    def __init__(self) -> None: ...

class Supply(_message.Message):
    __slots__ = ["digest", "terms", "value"]
    DIGEST_FIELD_NUMBER: _ClassVar[int]
    TERMS_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    digest: bytes
    terms: Terms
    value: str
    def __init__(self, value: _Optional[str] = ..., terms: _Optional[_Union[Terms, _Mapping]] = ..., digest: _Optional[bytes] = ...) -> None: ...

class Take(_message.Message):
    __slots__ = ["fingerprint", "ignored", "terms", "value"]
    FINGERPRINT_FIELD_NUMBER: _ClassVar[int]
    IGNORED_FIELD_NUMBER: _ClassVar[int]
    TERMS_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    fingerprint: bytes
    ignored: _containers.RepeatedScalarFieldContainer[str]
    terms: Terms
    value: str
    def __init__(self, value: _Optional[str] = ..., fingerprint: _Optional[bytes] = ..., terms: _Optional[_Union[Terms, _Mapping]] = ..., ignored: _Optional[_Iterable[str]] = ...) -> None: ...

class Terms(_message.Message):
    __slots__ = ["consumers", "faulty_consumers", "faulty_producers", "producers", "transfer"]
    CONSUMERS_FIELD_NUMBER: _ClassVar[int]
    FAULTY_CONSUMERS_FIELD_NUMBER: _ClassVar[int]
    FAULTY_PRODUCERS_FIELD_NUMBER: _ClassVar[int]
    PRODUCERS_FIELD_NUMBER: _ClassVar[int]
    TRANSFER_FIELD_NUMBER: _ClassVar[int]
    consumers: _containers.RepeatedScalarFieldContainer[str]
    faulty_consumers: int
    faulty_producers: int
    producers: _containers.RepeatedScalarFieldContainer[str]
    transfer: str
    def __init__(self, transfer: _Optional[str] = ..., producers: _Optional[_Iterable[str]] = ..., consumers: _Optional[_Iterable[str]] = ..., faulty_producers: _Optional[int] = ..., faulty_consumers: _Optional[int] = ...) -> None: ...

class Trace(_message.Message):
    __slots__ = ["place", "text"]
    PLACE_FIELD_NUMBER: _ClassVar[int]
    TEXT_FIELD_NUMBER: _ClassVar[int]
    place: int
    text: str
    def __init__(self, place: _Optional[int] = ..., text: _Optional[str] = ...) -> None: ...

class Trait(_message.Message):
    __slots__ = ["name", "text"]
    NAME_FIELD_NUMBER: _ClassVar[int]
    TEXT_FIELD_NUMBER: _ClassVar[int]
    name: str
    text: str
    def __init__(self, name: _Optional[str] = ..., text: _Optional[str] = ...) -> None: ...

class Unreachable(_message.Message):
    __slots__ = ["peer", "value"]
    PEER_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    peer: str
    value: str
    def __init__(self, value: _Optional[str] = ..., peer: _Optional[str] = ...) -> None: ...

class Voted(_message.Message):
    __slots__ = ["failure", "outputs", "seconds", "task", "traces", "unchecked", "unlike"]
    FAILURE_FIELD_NUMBER: _ClassVar[int]
    OUTPUTS_FIELD_NUMBER: _ClassVar[int]
    SECONDS_FIELD_NUMBER: _ClassVar[int]
    TASK_FIELD_NUMBER: _ClassVar[int]
    TRACES_FIELD_NUMBER: _ClassVar[int]
    UNCHECKED_FIELD_NUMBER: _ClassVar[int]
    UNLIKE_FIELD_NUMBER: _ClassVar[int]
    failure: Failure
    outputs: bytes
    seconds: float
    task: str
    traces: _containers.RepeatedCompositeFieldContainer[Trace]
    unchecked: bytes
    unlike: str
    def __init__(self, task: _Optional[str] = ..., outputs: _Optional[bytes] = ..., failure: _Optional[_Union[Failure, _Mapping]] = ..., traces: _Optional[_Iterable[_Union[Trace, _Mapping]]] = ..., seconds: _Optional[float] = ..., unlike: _Optional[str] = ..., unchecked: _Optional[bytes] = ...) -> None: ...

class Welcome(_message.Message):
    __slots__ = ["python", "release", "session"]
    PYTHON_FIELD_NUMBER: _ClassVar[int]
    RELEASE_FIELD_NUMBER: _ClassVar[int]
    SESSION_FIELD_NUMBER: _ClassVar[int]
    python: str
    release: str
    session: int
    def __init__(self, session: _Optional[int] = ..., release: _Optional[str] = ..., python: _Optional[str] = ...) -> None: ...

class Work(_message.Message):
    __slots__ = ["classes", "commands", "files", "is_step", "key", "messages", "outputs", "parts", "plain", "sources", "task"]
    class Command(_message.Message):
        __slots__ = ["files", "time_limit_s", "words"]
        FILES_FIELD_NUMBER: _ClassVar[int]
        TIME_LIMIT_S_FIELD_NUMBER: _ClassVar[int]
        WORDS_FIELD_NUMBER: _ClassVar[int]
        files: _containers.RepeatedCompositeFieldContainer[Work.File]
        time_limit_s: float
        words: _containers.RepeatedScalarFieldContainer[bytes]
        def __init__(self, words: _Optional[_Iterable[bytes]] = ..., files: _Optional[_Iterable[_Union[Work.File, _Mapping]]] = ..., time_limit_s: _Optional[float] = ...) -> None: ...
    class File(_message.Message):
        __slots__ = ["content", "executable", "is_folder", "name"]
        CONTENT_FIELD_NUMBER: _ClassVar[int]
        EXECUTABLE_FIELD_NUMBER: _ClassVar[int]
        IS_FOLDER_FIELD_NUMBER: _ClassVar[int]
        NAME_FIELD_NUMBER: _ClassVar[int]
        content: Work.Form
        executable: bool
        is_folder: bool
        name: bytes
        def __init__(self, name: _Optional[bytes] = ..., content: _Optional[_Union[Work.Form, _Mapping]] = ..., executable: bool = ..., is_folder: bool = ...) -> None: ...
    class Form(_message.Message):
        __slots__ = ["data", "input"]
        DATA_FIELD_NUMBER: _ClassVar[int]
        INPUT_FIELD_NUMBER: _ClassVar[int]
        data: bytes
        input: str
        def __init__(self, data: _Optional[bytes] = ..., input: _Optional[str] = ...) -> None: ...
    class Frames(_message.Message):
        __slots__ = ["frames"]
        FRAMES_FIELD_NUMBER: _ClassVar[int]
        frames: _containers.RepeatedScalarFieldContainer[bytes]
        def __init__(self, frames: _Optional[_Iterable[bytes]] = ...) -> None: ...
    class Part(_message.Message):
        __slots__ = ["arguments", "data"]
        ARGUMENTS_FIELD_NUMBER: _ClassVar[int]
        DATA_FIELD_NUMBER: _ClassVar[int]
        arguments: _containers.RepeatedCompositeFieldContainer[Work.Form]
        data: Work.Form
        def __init__(self, data: _Optional[_Union[Work.Form, _Mapping]] = ..., arguments: _Optional[_Iterable[_Union[Work.Form, _Mapping]]] = ...) -> None: ...
    class SourcesEntry(_message.Message):
        __slots__ = ["key", "value"]
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    CLASSES_FIELD_NUMBER: _ClassVar[int]
    COMMANDS_FIELD_NUMBER: _ClassVar[int]
    FILES_FIELD_NUMBER: _ClassVar[int]
    IS_STEP_FIELD_NUMBER: _ClassVar[int]
    KEY_FIELD_NUMBER: _ClassVar[int]
    MESSAGES_FIELD_NUMBER: _ClassVar[int]
    OUTPUTS_FIELD_NUMBER: _ClassVar[int]
    PARTS_FIELD_NUMBER: _ClassVar[int]
    PLAIN_FIELD_NUMBER: _ClassVar[int]
    SOURCES_FIELD_NUMBER: _ClassVar[int]
    TASK_FIELD_NUMBER: _ClassVar[int]
    classes: bytes
    commands: _containers.RepeatedCompositeFieldContainer[Work.Command]
    files: _containers.RepeatedScalarFieldContainer[str]
    is_step: bool
    key: bytes
    messages: _containers.RepeatedCompositeFieldContainer[Work.Frames]
    outputs: _containers.RepeatedScalarFieldContainer[str]
    parts: _containers.RepeatedCompositeFieldContainer[Work.Part]
    plain: bool
    sources: _containers.ScalarMap[str, str]
    task: str
    def __init__(self, task: _Optional[str] = ..., outputs: _Optional[_Iterable[str]] = ..., parts: _Optional[_Iterable[_Union[Work.Part, _Mapping]]] = ..., classes: _Optional[bytes] = ..., is_step: bool = ..., files: _Optional[_Iterable[str]] = ..., plain: bool = ..., key: _Optional[bytes] = ..., commands: _Optional[_Iterable[_Union[Work.Command, _Mapping]]] = ..., messages: _Optional[_Iterable[_Union[Work.Frames, _Mapping]]] = ..., sources: _Optional[_Mapping[str, str]] = ...) -> None: ...
