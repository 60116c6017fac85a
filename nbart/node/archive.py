"""An observer's answer to messages for transfers that it has closed and put away."""

from collections import defaultdict
from dataclasses import replace
from functools import partial

from nbart.errors import Error
from nbart.model.certificate import Certificate
from nbart.model.messages import Ack, Envelope, Hello, Mismatch
from nbart.model.names import Role
from nbart.node.run import Host
from nbart.store.certificates import load_certificate

MAX_LOOKUPS_PER_PEER = 256  # beyond that a member must ask again, as it will


class Archive:
    def __init__(self, node: str, host: Host) -> None:
        self._node, self._host = node, host
        self._lookups: defaultdict[bytes, set[tuple[str, Role]]] = defaultdict(set)  # by peer

    def answer(self, peer: bytes, envelope: Envelope) -> None:
        if (
            envelope.recipient_role is Role.OBSERVER
            and not isinstance(envelope.message, Ack | Mismatch)  # those are answers themselves
            and (envelope.transfer, envelope.sender_role) not in self._lookups[peer]
            and len(self._lookups[peer]) < MAX_LOOKUPS_PER_PEER
            and self._host.folder.has_certificate(envelope.transfer)
        ):
            self._lookups[peer].add((envelope.transfer, envelope.sender_role))
            address = replace(envelope, message=Hello())  # the message may be a megabyte
            self._host.pools.movers.submit(partial(self._look_up, peer, address), peer)

    def _look_up(self, peer: bytes, envelope: Envelope) -> None:
        try:
            certificate = load_certificate(self._host.folder.certificate(envelope.transfer))
        except Error:
            certificate = None
        self._host.pools.inbox.put(partial(self._reply, peer, envelope, certificate))

    def _reply(self, peer: bytes, asked: Envelope, certificate: Certificate | None) -> None:
        self._lookups[peer].remove((asked.transfer, asked.sender_role))
        if certificate and certificate.closed and certificate.terms.observer == self._node:
            terms = certificate.terms
            message = certificate if asked.terms_digest == terms.digest else Mismatch(terms, False)
            answer = Envelope(
                asked.transfer, terms.digest, Role.OBSERVER, asked.sender_role, message
            )
            self._host.post.send_to(peer, answer)
