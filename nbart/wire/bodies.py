"""Each kind of message, to its protobuf fields and back. What is read has well-formed fields."""

from collections.abc import Mapping, Sized
from functools import lru_cache
from typing import Any

from nbart.crypto.hashes import DIGEST_BYTES
from nbart.crypto.signatures import SIGNATURE_BYTES, VERIFY_KEY_BYTES
from nbart.errors import Malformed
from nbart.model import messages as m
from nbart.model.certificate import Certificate
from nbart.model.limits import CHUNK_BYTES, MAX_OFFER_BYTES, MAX_PRODUCERS
from nbart.model.manifest import Manifest
from nbart.model.names import node_name
from nbart.wire import messages_pb2 as pb
from nbart.wire.certificates import certificate_fields, read_certificate, read_outline

_WITHOUT_FIELDS: dict[type, bytes] = {
    m.Hello: pb.Envelope(hello={}).SerializeToString(),
    m.Waiting: pb.Envelope(waiting={}).SerializeToString(),
    m.Busy: pb.Envelope(busy={}).SerializeToString(),
}
_TRAVELS_AS: dict[type, type] = {m.Offer: m.Summary, m.Fetching: m.Busy}


def write_body(message: m.Message) -> bytes:
    """An Envelope with the message alone."""
    if body := _WITHOUT_FIELDS.get(type(message)):
        return body
    name = _TRAVELS_AS.get(type(message), type(message)).__name__.lower()
    fields: dict[str, Any] = {name: _fields(message)}
    return pb.Envelope(**fields).SerializeToString()


def _fields(message: m.Message) -> dict[str, Any]:
    match message:
        case m.Chunk():
            return {"number": message.number, "share": message.share}
        case m.Offer(manifest, signature, chunk):
            summary = _fields(m.Summary(manifest, signature))
            return summary | {"block": chunk.payload, "seal": chunk.share}
        case m.Summary():
            return {"manifest": _manifest_fields(message.manifest), "signature": message.signature}
        case m.Fetching():
            return {"manifest": _manifest_fields(message.manifest), "summaries": message.summaries}
        case m.Report():
            return {
                "consumer": message.consumer,
                "manifest": _manifest_fields(message.manifest),
                "receipt": message.receipt,
                "summaries": message.summaries,
                "seals": message.seals,
                "dissents": {p: pb.Dissent(**vars(d)) for p, d in message.dissents.items()},
                "bad_blocks": message.bad_blocks,
                "signature": message.signature,
            }
        case Certificate():
            return certificate_fields(message)
        case m.Mismatch():
            return {"terms": vars(message.terms), "wants_answer": message.wants_answer}
        case _:
            return vars(message)


def _manifest_fields(manifest: Manifest) -> dict[str, Any]:
    return {
        "value_bytes": manifest.value_bytes,
        "codec": manifest.codec,
        "block_hashes": manifest.block_hashes,
        "receipt_key": manifest.receipt_key,
    }


def read_body(name: str, envelope: pb.Envelope, payload: m.Payload | None) -> m.Message:
    """`name` is that of the envelope's message."""
    match name:
        case "chunk" if payload is not None and len(payload) <= CHUNK_BYTES:
            chunk = envelope.chunk
            return m.Chunk(chunk.number, sized(chunk.share, SIGNATURE_BYTES), payload)
        case "pull":
            return m.Pull(envelope.pull.offset, envelope.pull.credit, envelope.pull.rewind)
        case "ack":
            return m.Ack(sized(envelope.ack.digest, DIGEST_BYTES), envelope.ack.signature)
        case "hello":
            return m.Hello()
        case "waiting":
            return m.Waiting()
        case "busy":
            return _read_busy(envelope.busy)
        case "sent":
            return m.Sent(envelope.sent.chunks)
        case "summary":
            return _read_summary(envelope.summary)
        case "report":
            return _read_report(envelope.report)
        case "alarm":
            return m.Alarm(node_name(envelope.alarm.consumer), envelope.alarm.signature)
        case "certificate":
            return read_certificate(envelope.transfer, envelope.certificate)
        case "mismatch":
            return m.Mismatch(read_outline(envelope.mismatch.terms), envelope.mismatch.wants_answer)
    raise Malformed("the envelope holds a chunk without a fitting payload")


def _read_busy(busy: pb.Busy) -> m.Busy:
    if not busy.HasField("manifest"):
        return m.Busy()
    if len(busy.summaries) > MAX_PRODUCERS:
        raise Malformed("the proof of a size lists too many producers")
    return m.Fetching(_read_manifest(busy.manifest), _read_signatures(busy.summaries))


def _read_summary(summary: pb.Summary) -> m.Summary:
    manifest = _read_manifest(summary.manifest)
    if not 0 < len(block := summary.block) <= MAX_OFFER_BYTES:
        return m.Summary(manifest, summary.signature)
    chunk = m.Chunk(0, sized(summary.seal, SIGNATURE_BYTES), block)
    return m.Offer(manifest, summary.signature, chunk)


def _read_manifest(manifest: pb.Manifest) -> Manifest:
    if len(manifest.block_hashes) > MAX_PRODUCERS:
        raise Malformed("the manifest lists too many blocks")
    hashes = tuple([sized(block_hash, DIGEST_BYTES) for block_hash in manifest.block_hashes])
    if len(manifest.codec) > DIGEST_BYTES:
        raise Malformed("the manifest's codec has too long a name")
    receipt_key = sized(manifest.receipt_key, VERIFY_KEY_BYTES)
    return _shared_manifest(manifest.value_bytes, manifest.codec, hashes, receipt_key)


# A manifest comes in every summary and report. As one object, it is hashed and held only once.
_shared_manifest = lru_cache(maxsize=256)(Manifest)


def _read_report(report: pb.Report) -> m.Report:
    lists: tuple[Sized, ...] = report.summaries, report.seals, report.dissents, report.bad_blocks
    if max(map(len, lists)) > MAX_PRODUCERS:
        raise Malformed("the report lists too many producers")
    return m.Report(
        node_name(report.consumer),
        _read_manifest(report.manifest),
        report.receipt,
        _read_signatures(report.summaries),
        _read_signatures(report.seals),
        {
            node_name(p): m.Dissent(
                dissent.manifest_digest, sized(dissent.signature, SIGNATURE_BYTES)
            )
            for p, dissent in report.dissents.items()
        },
        tuple(map(node_name, report.bad_blocks)),
        report.signature,
    )


def _read_signatures(by_producer: Mapping[str, bytes]) -> dict[str, bytes]:
    return {node_name(p): sized(by_producer[p], SIGNATURE_BYTES) for p in sorted(by_producer)}


def sized(field: bytes, length: int) -> bytes:
    if len(field) != length:
        raise Malformed(f"a field has {len(field)} bytes, and should have {length}")
    return field
