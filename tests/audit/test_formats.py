"""docs/formats.md is enough to write another verifier, and files of format 1 stay readable."""

import gzip
import json
import re
from pathlib import Path

import pytest
from blake3 import blake3
from nacl.signing import SigningKey

from nbart.audit import audit, verify
from nbart.model.reasons import Cause
from nbart.store.log import EVENT_NAMES
from tests.audit.independent import H, M, R, Verifier, closing_lines, closing_statement, laid_out

VECTORS = Path(__file__).parent / "vectors"
CONTRACT = Path(__file__).parents[1] / "contract"
DOC = Path(__file__).parents[2] / "docs" / "formats.md"


def known_answers() -> dict[str, str]:
    cluster, log = (VECTORS / "cluster.toml").read_text(), (VECTORS / "observer.jsonl").read_bytes()
    verifier = Verifier(cluster, log)
    t, c, report = verifier.T, verifier.ed["c0"], verifier.entries[1]["report"]
    m, r, last = M(report["manifest"]), R(report), verifier.entries[-1]
    d = [blake3(b, key=H("block-key", t, i)).digest() for i, b in enumerate([b"hel", b"lo\0"])]
    answers = {
        '`H("example", 1, ["a"])`, before hashing': b"".join(
            map(laid_out, ["nbart/1/example", 1, ["a"]])
        ),
        '`H("example", 1, ["a"])`': H("example", 1, ["a"]),
        "ed(c)": c,
        "T": t,
        "d_0": d[0],
        "block hash 0": H("block", d[0]),
        "the receipt key": bytes(SigningKey(H("receipt", d)).verify_key),
        "M": m,
        "R": r,
        "summary": H("summary", t, m),
        "seal": H("seal", t, m, c),
        "receipt": H("consumed", t, m, c),
        "report": H("reported", t, r),
        "acknowledgement": H("acknowledged", t, r),
        "alarm": H("alarm", t, "c0"),
        "certificate": verifier.statement(json.loads((VECTORS / "certificate.json").read_text())),
        "the hash of the observer's line 1": verifier.entries[1]["previous"],
        "log, the observer's": H(
            "log", t, "observer", "observer", last["line"] - 1, last["previous"], last["time"]
        ),
    }
    cluster, register = (
        (CONTRACT / "register1" / name).read_text()
        for name in ("cluster.toml", "state/observer/.register")
    )
    first, second = closing_lines(cluster, register.encode())
    peeled = Verifier(
        (CONTRACT / "peeled1/cluster.toml").read_text(),
        gzip.decompress((CONTRACT / "peeled1/observer.jsonl.gz").read_bytes()),
    )
    answers |= {
        "the hash of the register's line 1": first["previous"],
        "closing line, on the register's line 7": closing_statement(second),
        "certificate, the peeled one": peeled.statement(peeled.entries[-2]["certificate"]),
    }
    cluster, register = (
        (CONTRACT / "pool1/pool" / name).read_text()
        for name in ("cluster.toml", "state/driver/.register")
    )
    pruned = closing_lines(cluster, register.encode())[0]
    statement = (CONTRACT / "pool1/worker/credit.txt").read_text().splitlines()[0]
    answers |= {
        "the hash of line 1 in the pool's register": pruned["previous"],
        "closing line, on that register's line 2": closing_statement(pruned),
        "certificate, the pruned one on that line": bytes.fromhex(pruned["certificate"]),
        "credit, on its line 3": H("credit", statement.rpartition(" ")[0]),
    }
    assert answers["block hash 0"].hex() == report["manifest"]["block_hashes"][0]
    assert answers["the receipt key"].hex() == report["manifest"]["receipt_key"]
    return {name: value.hex() for name, value in answers.items()}


def test_the_known_answers_in_the_docs_are_right():
    printed = re.findall(r"^\| (.+) \| `([0-9a-f]{64,})` \|$", DOC.read_text(), re.MULTILINE)
    assert dict(printed) == known_answers()


@pytest.mark.parametrize("name", ["producer.jsonl", "consumer.jsonl", "observer.jsonl"])
def test_the_second_verifier_accepts_the_vectors_and_only_those(name):
    cluster, log = (VECTORS / "cluster.toml").read_text(), (VECTORS / name).read_bytes()
    assert Verifier(cluster, log).entries[-1]["event"] == "log_signed"
    with pytest.raises(AssertionError):
        Verifier(cluster, log.replace(b'"time":"2', b'"time":"1', 1))


def test_files_of_format_1_still_pass():
    [result] = audit(VECTORS / "cluster.toml", VECTORS)
    assert (result.passed, result.confirmed, len(result.logs)) == (True, True, 3)
    assert result.certificate == verify(VECTORS / "cluster.toml", VECTORS / "certificate.json")
    assert result.certificate.certified_producers == ("p0", "p2")


def test_the_docs_list_every_event_and_every_cause():
    text = DOC.read_text()
    events = re.findall(r"^\| `(\w+)` \| (?:all|producer|consumer|observer)\b", text, re.MULTILINE)
    assert sorted(events) == sorted(EVENT_NAMES.values())
    assert [cause for cause in Cause if f"`{cause}`" not in text] == []


def test_every_line_serves_a_log_shipper():
    for path in VECTORS.glob("*.jsonl"):
        for line in map(json.loads, path.read_text(encoding="ascii").splitlines()):
            assert re.fullmatch(r"\d{4}-\d\d-\d\dT[\d:.]{15}Z", line["time"])
            assert (line["transfer"], line["role"]) == ("t1", path.stem)
            assert line["node"] in ("p0", "c0", "observer")
