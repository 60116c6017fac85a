"""Certificates on the wire, where sets of members are bitmasks."""

from collections.abc import Mapping
from itertools import compress
from typing import Any

from nbart.errors import Malformed
from nbart.model.certificate import Certificate, LogHead, Outcome, Pair
from nbart.model.limits import MAX_CONSUMERS, MAX_PRODUCERS
from nbart.model.names import node_name, to_mask
from nbart.model.reasons import Cause, Reason
from nbart.model.terms import Outline
from nbart.wire import messages_pb2 as pb

_Order = tuple[str, ...]
_BITS = [bytes(byte >> k & 1 for k in range(8)) for byte in range(256)]


def certificate_fields(certificate: Certificate) -> dict[str, Any]:
    terms = certificate.terms
    certified = Pair(certificate.certified_producers, certificate.certified_consumers)
    return {
        "terms": vars(terms),
        "outcome": str(certificate.outcome),
        "certified": _pair(certified, terms),
        "withheld_producers": _reasons(certificate.withheld_producers, terms.consumers),
        "withheld_consumers": _reasons(certificate.withheld_consumers, terms.producers),
        "pairs": [_pair(pair, terms) for pair in certificate.pairs],
        "manifest_digest": certificate.manifest_digest,
        "log_lines": certificate.log.lines,
        "log_hash": certificate.log.hash,
        "signature": certificate.signature,
    }


def _pair(pair: Pair, terms: Outline) -> dict[str, bytes]:
    return {
        "producers": _packed(terms.producers, pair.producers),
        "consumers": _packed(terms.consumers, pair.consumers),
    }


def _reasons(withheld: dict[str, Reason], others: _Order) -> dict[str, pb.Certificate.Reason]:
    return {
        name: pb.Certificate.Reason(cause=str(reason.cause), nodes=_packed(others, reason.nodes))
        for name, reason in withheld.items()
    }


def _packed(order: _Order, names: _Order) -> bytes:
    return to_mask(order, names).to_bytes(-(-len(order) // 8), "little")


def read_outline(outline: pb.Outline) -> Outline:
    if len(outline.producers) > MAX_PRODUCERS or len(outline.consumers) > MAX_CONSUMERS:
        raise Malformed("the terms list too many members")
    if any(len(set(names)) < len(names) for names in (outline.producers, outline.consumers)):
        raise Malformed("the terms list a member twice")
    return Outline(
        tuple(map(node_name, outline.producers)),
        tuple(map(node_name, outline.consumers)),
        node_name(outline.observer),
        outline.faulty_producers,
        outline.faulty_consumers,
        outline.blocks,
        outline.digest,
    )


def read_certificate(transfer: str, certificate: pb.Certificate) -> Certificate:
    terms = read_outline(certificate.terms)
    if len(certificate.pairs) > len(terms.producers) + len(terms.consumers):
        raise Malformed("the certificate names more pairs than members")
    certified = _read_pair(certificate.certified, terms)
    try:
        return Certificate(
            transfer,
            Outcome(certificate.outcome),
            certified.producers,
            certified.consumers,
            _read_reasons(certificate.withheld_producers, terms.producers, terms.consumers),
            _read_reasons(certificate.withheld_consumers, terms.consumers, terms.producers),
            tuple(_read_pair(pair, terms) for pair in certificate.pairs),
            terms,
            certificate.manifest_digest,
            LogHead(certificate.log_lines, certificate.log_hash),
            certificate.signature,
        )
    except ValueError:
        raise Malformed("the certificate has an unknown outcome or cause") from None


def _read_pair(pair: pb.Certificate.Pair, terms: Outline) -> Pair:
    return Pair(
        _unpacked(terms.producers, pair.producers), _unpacked(terms.consumers, pair.consumers)
    )


def _read_reasons(
    withheld: Mapping[str, pb.Certificate.Reason], members: _Order, others: _Order
) -> dict[str, Reason]:
    return {
        name: Reason(Cause(withheld[name].cause), _unpacked(others, withheld[name].nodes))
        for name in members
        if name in withheld
    }


def _unpacked(order: _Order, packed: bytes) -> _Order:
    bits = b"".join([_BITS[byte] for byte in packed[: -(-len(order) // 8)]])
    return tuple(compress(order, bits))
