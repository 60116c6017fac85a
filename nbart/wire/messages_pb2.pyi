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

class Ack(_message.Message):
    __slots__ = ["digest", "signature"]
    DIGEST_FIELD_NUMBER: _ClassVar[int]
    SIGNATURE_FIELD_NUMBER: _ClassVar[int]
    digest: bytes
    signature: bytes
    def __init__(self, digest: _Optional[bytes] = ..., signature: _Optional[bytes] = ...) -> None: ...

class Alarm(_message.Message):
    __slots__ = ["consumer", "signature"]
    CONSUMER_FIELD_NUMBER: _ClassVar[int]
    SIGNATURE_FIELD_NUMBER: _ClassVar[int]
    consumer: str
    signature: bytes
    def __init__(self, consumer: _Optional[str] = ..., signature: _Optional[bytes] = ...) -> None: ...

class Busy(_message.Message):
    __slots__ = ["manifest", "summaries"]
    class SummariesEntry(_message.Message):
        __slots__ = ["key", "value"]
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: bytes
        def __init__(self, key: _Optional[str] = ..., value: _Optional[bytes] = ...) -> None: ...
    MANIFEST_FIELD_NUMBER: _ClassVar[int]
    SUMMARIES_FIELD_NUMBER: _ClassVar[int]
    manifest: Manifest
    summaries: _containers.ScalarMap[str, bytes]
    def __init__(self, manifest: _Optional[_Union[Manifest, _Mapping]] = ..., summaries: _Optional[_Mapping[str, bytes]] = ...) -> None: ...

class Certificate(_message.Message):
    __slots__ = ["certified", "log_hash", "log_lines", "manifest_digest", "outcome", "pairs", "signature", "terms", "withheld_consumers", "withheld_producers"]
    class Pair(_message.Message):
        __slots__ = ["consumers", "producers"]
        CONSUMERS_FIELD_NUMBER: _ClassVar[int]
        PRODUCERS_FIELD_NUMBER: _ClassVar[int]
        consumers: bytes
        producers: bytes
        def __init__(self, producers: _Optional[bytes] = ..., consumers: _Optional[bytes] = ...) -> None: ...
    class Reason(_message.Message):
        __slots__ = ["cause", "nodes"]
        CAUSE_FIELD_NUMBER: _ClassVar[int]
        NODES_FIELD_NUMBER: _ClassVar[int]
        cause: str
        nodes: bytes
        def __init__(self, cause: _Optional[str] = ..., nodes: _Optional[bytes] = ...) -> None: ...
    class WithheldConsumersEntry(_message.Message):
        __slots__ = ["key", "value"]
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: Certificate.Reason
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[Certificate.Reason, _Mapping]] = ...) -> None: ...
    class WithheldProducersEntry(_message.Message):
        __slots__ = ["key", "value"]
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: Certificate.Reason
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[Certificate.Reason, _Mapping]] = ...) -> None: ...
    CERTIFIED_FIELD_NUMBER: _ClassVar[int]
    LOG_HASH_FIELD_NUMBER: _ClassVar[int]
    LOG_LINES_FIELD_NUMBER: _ClassVar[int]
    MANIFEST_DIGEST_FIELD_NUMBER: _ClassVar[int]
    OUTCOME_FIELD_NUMBER: _ClassVar[int]
    PAIRS_FIELD_NUMBER: _ClassVar[int]
    SIGNATURE_FIELD_NUMBER: _ClassVar[int]
    TERMS_FIELD_NUMBER: _ClassVar[int]
    WITHHELD_CONSUMERS_FIELD_NUMBER: _ClassVar[int]
    WITHHELD_PRODUCERS_FIELD_NUMBER: _ClassVar[int]
    certified: Certificate.Pair
    log_hash: bytes
    log_lines: int
    manifest_digest: bytes
    outcome: str
    pairs: _containers.RepeatedCompositeFieldContainer[Certificate.Pair]
    signature: bytes
    terms: Outline
    withheld_consumers: _containers.MessageMap[str, Certificate.Reason]
    withheld_producers: _containers.MessageMap[str, Certificate.Reason]
    def __init__(self, terms: _Optional[_Union[Outline, _Mapping]] = ..., outcome: _Optional[str] = ..., certified: _Optional[_Union[Certificate.Pair, _Mapping]] = ..., withheld_producers: _Optional[_Mapping[str, Certificate.Reason]] = ..., withheld_consumers: _Optional[_Mapping[str, Certificate.Reason]] = ..., pairs: _Optional[_Iterable[_Union[Certificate.Pair, _Mapping]]] = ..., manifest_digest: _Optional[bytes] = ..., log_lines: _Optional[int] = ..., log_hash: _Optional[bytes] = ..., signature: _Optional[bytes] = ...) -> None: ...

class Chunk(_message.Message):
    __slots__ = ["number", "share"]
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    SHARE_FIELD_NUMBER: _ClassVar[int]
    number: int
    share: bytes
    def __init__(self, number: _Optional[int] = ..., share: _Optional[bytes] = ...) -> None: ...

class Dissent(_message.Message):
    __slots__ = ["manifest_digest", "signature"]
    MANIFEST_DIGEST_FIELD_NUMBER: _ClassVar[int]
    SIGNATURE_FIELD_NUMBER: _ClassVar[int]
    manifest_digest: bytes
    signature: bytes
    def __init__(self, manifest_digest: _Optional[bytes] = ..., signature: _Optional[bytes] = ...) -> None: ...

class Envelope(_message.Message):
    __slots__ = ["ack", "alarm", "busy", "certificate", "chunk", "hello", "mismatch", "pull", "recipient_role", "report", "sender_role", "sent", "summary", "terms_digest", "transfer", "waiting"]
    ACK_FIELD_NUMBER: _ClassVar[int]
    ALARM_FIELD_NUMBER: _ClassVar[int]
    BUSY_FIELD_NUMBER: _ClassVar[int]
    CERTIFICATE_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    HELLO_FIELD_NUMBER: _ClassVar[int]
    MISMATCH_FIELD_NUMBER: _ClassVar[int]
    PULL_FIELD_NUMBER: _ClassVar[int]
    RECIPIENT_ROLE_FIELD_NUMBER: _ClassVar[int]
    REPORT_FIELD_NUMBER: _ClassVar[int]
    SENDER_ROLE_FIELD_NUMBER: _ClassVar[int]
    SENT_FIELD_NUMBER: _ClassVar[int]
    SUMMARY_FIELD_NUMBER: _ClassVar[int]
    TERMS_DIGEST_FIELD_NUMBER: _ClassVar[int]
    TRANSFER_FIELD_NUMBER: _ClassVar[int]
    WAITING_FIELD_NUMBER: _ClassVar[int]
    ack: Ack
    alarm: Alarm
    busy: Busy
    certificate: Certificate
    chunk: Chunk
    hello: Hello
    mismatch: Mismatch
    pull: Pull
    recipient_role: Role
    report: Report
    sender_role: Role
    sent: Sent
    summary: Summary
    terms_digest: bytes
    transfer: str
    waiting: Waiting
    def __init__(self, transfer: _Optional[str] = ..., terms_digest: _Optional[bytes] = ..., sender_role: _Optional[_Union[Role, str]] = ..., recipient_role: _Optional[_Union[Role, str]] = ..., hello: _Optional[_Union[Hello, _Mapping]] = ..., waiting: _Optional[_Union[Waiting, _Mapping]] = ..., busy: _Optional[_Union[Busy, _Mapping]] = ..., summary: _Optional[_Union[Summary, _Mapping]] = ..., pull: _Optional[_Union[Pull, _Mapping]] = ..., chunk: _Optional[_Union[Chunk, _Mapping]] = ..., sent: _Optional[_Union[Sent, _Mapping]] = ..., report: _Optional[_Union[Report, _Mapping]] = ..., alarm: _Optional[_Union[Alarm, _Mapping]] = ..., certificate: _Optional[_Union[Certificate, _Mapping]] = ..., ack: _Optional[_Union[Ack, _Mapping]] = ..., mismatch: _Optional[_Union[Mismatch, _Mapping]] = ...) -> None: ...

class Hello(_message.Message):
    __slots__ = []
    def __init__(self) -> None: ...

class Manifest(_message.Message):
    __slots__ = ["block_hashes", "codec", "receipt_key", "value_bytes"]
    BLOCK_HASHES_FIELD_NUMBER: _ClassVar[int]
    CODEC_FIELD_NUMBER: _ClassVar[int]
    RECEIPT_KEY_FIELD_NUMBER: _ClassVar[int]
    VALUE_BYTES_FIELD_NUMBER: _ClassVar[int]
    block_hashes: _containers.RepeatedScalarFieldContainer[bytes]
    codec: str
    receipt_key: bytes
    value_bytes: int
    def __init__(self, value_bytes: _Optional[int] = ..., codec: _Optional[str] = ..., block_hashes: _Optional[_Iterable[bytes]] = ..., receipt_key: _Optional[bytes] = ...) -> None: ...

class Mismatch(_message.Message):
    __slots__ = ["terms", "wants_answer"]
    TERMS_FIELD_NUMBER: _ClassVar[int]
    WANTS_ANSWER_FIELD_NUMBER: _ClassVar[int]
    terms: Outline
    wants_answer: bool
    def __init__(self, terms: _Optional[_Union[Outline, _Mapping]] = ..., wants_answer: bool = ...) -> None: ...

class Outline(_message.Message):
    __slots__ = ["blocks", "consumers", "digest", "faulty_consumers", "faulty_producers", "observer", "producers"]
    BLOCKS_FIELD_NUMBER: _ClassVar[int]
    CONSUMERS_FIELD_NUMBER: _ClassVar[int]
    DIGEST_FIELD_NUMBER: _ClassVar[int]
    FAULTY_CONSUMERS_FIELD_NUMBER: _ClassVar[int]
    FAULTY_PRODUCERS_FIELD_NUMBER: _ClassVar[int]
    OBSERVER_FIELD_NUMBER: _ClassVar[int]
    PRODUCERS_FIELD_NUMBER: _ClassVar[int]
    blocks: int
    consumers: _containers.RepeatedScalarFieldContainer[str]
    digest: bytes
    faulty_consumers: int
    faulty_producers: int
    observer: str
    producers: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, producers: _Optional[_Iterable[str]] = ..., consumers: _Optional[_Iterable[str]] = ..., observer: _Optional[str] = ..., faulty_producers: _Optional[int] = ..., faulty_consumers: _Optional[int] = ..., blocks: _Optional[int] = ..., digest: _Optional[bytes] = ...) -> None: ...

class Packet(_message.Message):
    __slots__ = ["envelopes", "segments", "version"]
    ENVELOPES_FIELD_NUMBER: _ClassVar[int]
    SEGMENTS_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    envelopes: _containers.RepeatedCompositeFieldContainer[Envelope]
    segments: _containers.RepeatedCompositeFieldContainer[Segment]
    version: int
    def __init__(self, version: _Optional[int] = ..., envelopes: _Optional[_Iterable[_Union[Envelope, _Mapping]]] = ..., segments: _Optional[_Iterable[_Union[Segment, _Mapping]]] = ...) -> None: ...

class Pull(_message.Message):
    __slots__ = ["credit", "offset", "rewind"]
    CREDIT_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    REWIND_FIELD_NUMBER: _ClassVar[int]
    credit: int
    offset: int
    rewind: bool
    def __init__(self, offset: _Optional[int] = ..., credit: _Optional[int] = ..., rewind: bool = ...) -> None: ...

class Report(_message.Message):
    __slots__ = ["bad_blocks", "consumer", "dissents", "manifest", "receipt", "seals", "signature", "summaries"]
    class DissentsEntry(_message.Message):
        __slots__ = ["key", "value"]
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: Dissent
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[Dissent, _Mapping]] = ...) -> None: ...
    class SealsEntry(_message.Message):
        __slots__ = ["key", "value"]
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: bytes
        def __init__(self, key: _Optional[str] = ..., value: _Optional[bytes] = ...) -> None: ...
    class SummariesEntry(_message.Message):
        __slots__ = ["key", "value"]
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: bytes
        def __init__(self, key: _Optional[str] = ..., value: _Optional[bytes] = ...) -> None: ...
    BAD_BLOCKS_FIELD_NUMBER: _ClassVar[int]
    CONSUMER_FIELD_NUMBER: _ClassVar[int]
    DISSENTS_FIELD_NUMBER: _ClassVar[int]
    MANIFEST_FIELD_NUMBER: _ClassVar[int]
    RECEIPT_FIELD_NUMBER: _ClassVar[int]
    SEALS_FIELD_NUMBER: _ClassVar[int]
    SIGNATURE_FIELD_NUMBER: _ClassVar[int]
    SUMMARIES_FIELD_NUMBER: _ClassVar[int]
    bad_blocks: _containers.RepeatedScalarFieldContainer[str]
    consumer: str
    dissents: _containers.MessageMap[str, Dissent]
    manifest: Manifest
    receipt: bytes
    seals: _containers.ScalarMap[str, bytes]
    signature: bytes
    summaries: _containers.ScalarMap[str, bytes]
    def __init__(self, consumer: _Optional[str] = ..., manifest: _Optional[_Union[Manifest, _Mapping]] = ..., receipt: _Optional[bytes] = ..., summaries: _Optional[_Mapping[str, bytes]] = ..., seals: _Optional[_Mapping[str, bytes]] = ..., dissents: _Optional[_Mapping[str, Dissent]] = ..., bad_blocks: _Optional[_Iterable[str]] = ..., signature: _Optional[bytes] = ...) -> None: ...

class Segment(_message.Message):
    __slots__ = ["data", "last", "number", "opening", "rewind", "taken", "their_opening"]
    DATA_FIELD_NUMBER: _ClassVar[int]
    LAST_FIELD_NUMBER: _ClassVar[int]
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    OPENING_FIELD_NUMBER: _ClassVar[int]
    REWIND_FIELD_NUMBER: _ClassVar[int]
    TAKEN_FIELD_NUMBER: _ClassVar[int]
    THEIR_OPENING_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    last: bool
    number: int
    opening: int
    rewind: bool
    taken: int
    their_opening: int
    def __init__(self, opening: _Optional[int] = ..., their_opening: _Optional[int] = ..., number: _Optional[int] = ..., taken: _Optional[int] = ..., rewind: bool = ..., data: _Optional[bytes] = ..., last: bool = ...) -> None: ...

class Sent(_message.Message):
    __slots__ = ["chunks"]
    CHUNKS_FIELD_NUMBER: _ClassVar[int]
    chunks: int
    def __init__(self, chunks: _Optional[int] = ...) -> None: ...

class Summary(_message.Message):
    __slots__ = ["block", "manifest", "seal", "signature"]
    BLOCK_FIELD_NUMBER: _ClassVar[int]
    MANIFEST_FIELD_NUMBER: _ClassVar[int]
    SEAL_FIELD_NUMBER: _ClassVar[int]
    SIGNATURE_FIELD_NUMBER: _ClassVar[int]
    block: bytes
    manifest: Manifest
    seal: bytes
    signature: bytes
    def __init__(self, manifest: _Optional[_Union[Manifest, _Mapping]] = ..., signature: _Optional[bytes] = ..., block: _Optional[bytes] = ..., seal: _Optional[bytes] = ...) -> None: ...

class Waiting(_message.Message):
    __slots__ = []
    def __init__(self) -> None: ...

class Role(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = []
