"""Ways to break the design's rules, one at a time, by rewriting a line of the real code."""

import inspect
import sys
import textwrap

from nbart.model import statements
from nbart.protocol import gate, pacing
from nbart.protocol.consumer import Consumer
from nbart.protocol.downloads import Downloads
from nbart.protocol.evidence import Evidence
from nbart.protocol.fetch import Fetch
from nbart.protocol.grace import Grace, Workload
from nbart.protocol.keeper import Keeper
from nbart.protocol.late import LateConsumer
from nbart.protocol.machine import Machine
from nbart.protocol.observer import Observer
from nbart.protocol.outbox import Outbox
from nbart.protocol.participant import Participant
from nbart.protocol.producer import Producer
from nbart.protocol.stalls import Stalls
from nbart.protocol.votes import Votes
from nbart.sim.world import host

UNEARNED, BLAME, GO_ON = "No unearned reward", "No false blame", "Honest nodes go on"

# name: (the promise that must break, or a choice of some; then each edit)
# edit: (owner, function, old text, new text)
BREAKAGES = {
    "a quorum of F_P": (
        "NBART 1",
        (Votes, "agree_on", "> self._tolerated", ">= self._tolerated"),
    ),
    "a keeper that counts no chunks": (
        "Bounded keeping",
        (Keeper, "_read_on", "-= upload.reading", "-= 0"),
    ),
    "a late consumer that pulls only from its prodset": (
        "Late value",
        (LateConsumer, "_fetch_on", "else self._keepers", "else self._sources()"),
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
        (gate, "needs_sync", "Acknowledged | Ack", "Acknowledged"),
    ),
    "a delivery before the receipt is synced": (
        "NBART 2",
        (gate, "needs_sync", "Announce | Deliver | EndRole", "Announce | EndRole"),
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
        (Grace, "_wanted_by", "self.ends + left_s", "math.inf"),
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
        (Participant, "_flaw", "return str(error)", "pass"),
        (Consumer, "_on_message", "sender.role is Role.OBSERVER", "$ or hasattr(message, 'pairs')"),
    ),
    "an observer without its state is not told again": (
        "NBART",
        (Consumer, "_report", " or self._reporting.asked_again", ""),
    ),
    "a standby producer is waited for": (
        "Standby",
        (Observer, "_due_outcome", " or self._nothing_missing", ""),
    ),
    "a standby that is called is not waited for": (
        "Standby",
        (Observer, "_on", "self.standby = producers", "pass"),
    ),
    "the survivors of peeling start no grace period": (
        "Closing",
        (Observer, "_certify", "self.evidence.peeled and bool(judged.pairs)", "False"),
    ),
}

# These need a seed with slow nodes.
IN_TIME = "In time"
BREAKAGES_OF_TIME = {
    "Busy is ignored": (IN_TIME, (Observer, "_on_message", "Busy) and from_consumer", "$ and 0")),
    "Busy only just after a chunk": (
        IN_TIME,
        (
            Consumer,
            "_work",
            "and self._busy",
            "$ and self._fetch and self._awake == self._fetch._last_chunk",
        ),
        (Consumer, "_own_deadline", "and self._busy", "and False"),
    ),
    "no Busy for the surplus blocks": (
        IN_TIME,
        (Fetch, "senders", " or now < self._last_chunk + wait_s", ""),
    ),
    "an allowance for one transfer alone": (
        IN_TIME,
        (Workload, "of", "self._known_bytes[key] + self._unknown[key] * ", ""),
    ),
    "a third of the allowance": (
        IN_TIME,
        (Grace, "fix", "size / ", "size / 3 / "),
    ),
    "an allowance that grows with later transfers": (
        "Closing",
        (Observer, "_fix_allowances", "not self._grace.fixed", "True"),
    ),
    "a pause counts towards grace": (
        "Closing",
        (Stalls, "note_pause", "self._paused_s += seconds", "return"),
    ),
    "a pause counts towards patience": (
        GO_ON,
        (Participant, "_advance", "self._patience_ends", "self._last_news + self._patience_s"),
    ),
    "a producer that restarts hashes everything again": (
        IN_TIME,
        (Producer, "_on", "[self.node], signed)", "[self.node])"),
    ),
    "a block that never comes is waited for": (
        (IN_TIME, "NBART 4"),
        (pacing.Pacer, "_room", "self._began + STALL_S", "math.inf"),
    ),
}


# Where the usual shape would hide the breakage, or take many seeds to show it.
SHAPES = {
    "no Busy for the surplus blocks": {"producers": 5, "consumers": 1, "faulty_producers": 2},
    "a producer that restarts hashes everything again": {"consumers": 1},
    "a block that never comes is waited for": {"consumers": 1, "blocks": 1},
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
