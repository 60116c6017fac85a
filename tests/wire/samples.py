"""One envelope of every kind."""

from nbart.model import messages as m
from nbart.model.certificate import Certificate, LogHead, Outcome, Pair
from nbart.model.manifest import Manifest
from nbart.model.names import Role
from nbart.model.reasons import Cause, Reason
from nbart.model.terms import Outline

DIGEST, SIGNATURE, PAYLOAD = bytes(range(32)), bytes(range(64)), b"payload"
MANIFEST = Manifest(14, "zfec", (DIGEST,) * 3, DIGEST)
OUTLINE = Outline(("p0", "p1", "p2"), ("c0", "c1"), "observer", 1, 1, 2, DIGEST)
CERTIFICATE = Certificate(
    "t",
    Outcome.GRACE,
    ("p0", "p2"),
    ("c1",),
    {"p1": Reason(Cause.BAD_BLOCK, ("c1",))},
    {"c0": Reason(Cause.OMISSION, ("p0", "p2"))},
    (Pair(("p0", "p2"), ("c1",)),),
    OUTLINE,
    DIGEST,
    LogHead(5, DIGEST),
    SIGNATURE,
)
DISSENTS = {"p1": m.Dissent(DIGEST, SIGNATURE)}
MESSAGES = [
    m.Hello(),
    m.Waiting(),
    m.Busy(),
    m.Summary(MANIFEST, SIGNATURE),
    m.Pull(3, 8, rewind=True),
    m.Chunk(3, SIGNATURE, PAYLOAD),
    m.Sent(4),
    m.Report(
        "c0",
        MANIFEST,
        SIGNATURE,
        {"p0": SIGNATURE},
        {"p2": SIGNATURE},
        DISSENTS,
        ("p1",),
        SIGNATURE,
    ),
    m.Alarm("c0", SIGNATURE),
    CERTIFICATE,
    m.Ack(DIGEST, SIGNATURE),
    m.Mismatch(OUTLINE, wants_answer=True),
    m.Fetching(MANIFEST, {"p0": SIGNATURE}),
]
ENVELOPES = [m.Envelope("t", DIGEST, Role.CONSUMER, Role.OBSERVER, message) for message in MESSAGES]
