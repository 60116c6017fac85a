"""Ways to break the design's rules, one at a time, by rewriting a line of the real code."""

import inspect
import sys
import textwrap

from nbart.model import statements
from nbart.protocol.consumer import Consumer
from nbart.protocol.downloads import Downloads
from nbart.protocol.evidence import Evidence
from nbart.protocol.fetch import Fetch
from nbart.protocol.grace import Grace
from nbart.protocol.machine import Machine
from nbart.protocol.observer import Observer
from nbart.protocol.outbox import Outbox
from nbart.protocol.participant import Participant
from nbart.protocol.votes import Votes
from nbart.sim.world import host

UNEARNED, BLAME, GO_ON = "No unearned reward", "No false blame", "Honest nodes go on"

# name: (the promise that must break, then each edit as: owner, function, old text, new text)
BREAKAGES = {
    "a quorum of F_P": (
        "NBART 1",
        (Votes, "agree_on", "> self._tolerated", ">= self._tolerated"),
    ),
    "reports that overwrite": (
        "Evidence only grows",
        (Evidence, "holds", "self._vouched_in(report) <=", "self._vouched_in(report) =="),
        (Evidence, "merge", "self.vouches.setdefault", "self.vouches.pop(report.consumer, 0); $"),
    ),
    "no receipt check": (
        UNEARNED,
        (Evidence, "flaw", "not verify(report.manifest.receipt_key", "False and $"),
    ),
    "no terms in the signature": (
        BLAME,
        (statements, "summary", "roster.digest, ", ""),
    ),
    "the observer checks no producer's signature": (
        UNEARNED,
        (Evidence, "flaw", "not roster.keys[p].verify(said, sig)", "False"),
    ),
    "a report of a manifest that F_P signed": (
        "Closing",
        (Evidence, "flaw", "<= roster.shape.faulty_producers", "< roster.shape.faulty_producers"),
    ),
    "a summary in place of a seal": (
        UNEARNED,
        (Evidence, "_vouched_in", "report.summaries.keys() - prodset", "report.summaries.keys()"),
    ),
    "a producer's own summary as its dissent": (
        BLAME,
        (sys.modules[Evidence.__module__], "_dissenters_in", "!= agreed", "!= b''"),
    ),
    "only the greatest pair": (
        "Evidence only grows",
        (
            host,
            "qualifying_pairs",
            "in _without_redundant(found)",
            "in [*_without_redundant(found)][:1]",
        ),
    ),
    "no report after a late producer": (
        "NBART 6",
        (Consumer, "_report", "report.digest != self._acknowledged", "not self._acknowledged"),
    ),
    "no surplus blocks pulled": (
        "NBART 7",
        (Fetch, "advance", "producer in sealed and (", "not self._lacking or $"),
    ),
    "no hash check on a block": (
        GO_ON,
        (Fetch, "_check_block", " and self._manifest.lists(download.block, fingerprint)", ""),
    ),
    "any chunk, not only the next": (
        "No exceptions",
        (Downloads, "expects", "download.taken == number", "download.taken <= number"),
    ),
    "no recheck after a crash": (
        GO_ON,
        (Fetch, "on_result", " if self._manifest.lists(b, f)", ""),
    ),
    "an acknowledgement before the sync": (
        "Durability",
        (host, "needs_sync", "Acknowledged | Ack", "Acknowledged"),
    ),
    "a delivery before the receipt is synced": (
        "NBART 2",
        (host, "needs_sync", "Announce | Deliver | Stop", "Announce | Stop"),
    ),
    "no resending": (
        "NBART 5",
        (Outbox, "due", "    return sends", "    self._letters, self.deadline = {}, math.inf\n$"),
    ),
    "lost chunks are not asked for again": (
        "NBART 4",
        (Downloads, "note_sent", "rewind=True", "rewind=False"),
    ),
    "members are told before the close": (
        "Secret verdict",
        (Observer, "_on_message", "self.certificate and self.closed", "self.certificate"),
    ),
    "a close as soon as someone is certified": (
        "Closing",
        (Grace, "restart", "now + self._grace_s", "now"),
    ),
    "no bound on being busy": (
        "Closing",
        (Grace, "deadline", "self._ends + allowance_s", "math.inf"),
    ),
    "F_C alarms fail the transfer": (
        "Closing",
        (Observer, "_forced_outcome", "len(self.alarms) >", "self.alarms and len(self.alarms) >="),
    ),
    "F_P liars break the bounds": (
        GO_ON,
        (Votes, "contradict_all", "> self._tolerated", ">= max(1, self._tolerated)"),
    ),
    "one peer's other terms stop a node": (
        GO_ON,
        (Machine, "_on_other_terms", "tolerated.get(peer.role, 0)", "0"),
    ),
    "anyone's certificate closes": (
        "Genuine certificates",
        (Participant, "_on_message", "sender == self.roster.observer", "True"),
        (Participant, "_closes", "return False", "pass"),
        (Consumer, "_on_message", "sender.role is Role.OBSERVER", "$ or hasattr(message, 'pairs')"),
    ),
}


def rewrite(monkeypatch, owner, name, old, new):
    """Replace a function by a copy with one edit. In the new text, $ stands for the old."""
    function = getattr(owner, name)
    source = textwrap.dedent(inspect.getsource(function))
    assert source.count(old) == 1, f"{name} has changed: update this breakage"
    source = source.replace(old, new.replace("$", old))
    source = source.replace("super()", f"super({owner.__name__}, self)")
    defined = {}
    exec(source, function.__globals__, defined)
    monkeypatch.setattr(owner, name, defined[name])
