"""An observer's answer to messages for transfers that it has closed and put away."""

import time
from collections import defaultdict
from dataclasses import dataclass, field

from nbart.errors import Error
from nbart.model.messages import Envelope, Mismatch
from nbart.model.names import Role
from nbart.store.certificates import load_certificate
from nbart.store.folder import StateFolder

MAX_QUESTIONS_PER_PEER = 256  # beyond that a member must ask again, as it will


@dataclass(frozen=True)
class Question:
    peer: bytes
    transfer: str
    terms_digest: bytes = field(compare=False)  # or one peer could ask the same in many ways
    sender_role: Role


@dataclass(frozen=True)
class Reply:
    question: Question
    envelope: Envelope | None
    cost_s: float  # which counts against the asker's share of the node


class Archive:
    def __init__(self, node: str, folder: StateFolder) -> None:
        self._node, self._folder = node, folder
        self._open: defaultdict[bytes, set[Question]] = defaultdict(set)  # by peer

    def accepts(self, question: Question) -> bool:
        """If so, `look_up` and then `settle` must follow."""
        asked = self._open[question.peer]
        if question in asked or len(asked) >= MAX_QUESTIONS_PER_PEER:
            return False
        if accepted := self._folder.has_certificate(question.transfer):
            asked.add(question)
        return accepted

    def look_up(self, question: Question) -> Reply:
        """Reads the disk, so it is not for the loop's thread."""
        began = time.thread_time()
        envelope = self._answer(question)
        return Reply(question, envelope, time.thread_time() - began)

    def _answer(self, question: Question) -> Envelope | None:
        try:
            certificate = load_certificate(self._folder.certificate(question.transfer))
        except Error:
            return None
        terms = certificate.terms
        if not certificate.closed or terms.observer != self._node:
            return None
        message = certificate if question.terms_digest == terms.digest else Mismatch(terms, False)
        roles = Role.OBSERVER, question.sender_role
        return Envelope(question.transfer, terms.digest, *roles, message)

    def settle(self, question: Question) -> None:
        self._open[question.peer].remove(question)
