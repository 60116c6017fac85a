"""A second verifier, which follows docs/formats.md and imports nothing from nbart."""

import base64
import json
import tomllib
from collections import defaultdict
from itertools import combinations

from blake3 import blake3
from nacl.signing import VerifyKey


def laid_out(field) -> bytes:
    if isinstance(field, int):
        return field.to_bytes(8, "big")
    if isinstance(field, list):
        return laid_out(len(field)) + b"".join(map(laid_out, field))
    data = field.encode() if isinstance(field, str) else field
    return laid_out(len(data)) + data


def H(tag: str, *fields) -> bytes:
    return blake3(b"".join(map(laid_out, [f"nbart/1/{tag}", *fields]))).digest()


raw = bytes.fromhex


def ed25519_of(key: str) -> bytes:
    data = base64.urlsafe_b64decode(key.removeprefix("nbart1-public-") + "==")
    assert data[64:] == H("key-checksum", "public", data[:64])[:3]
    return data[:32]


def holds(key: bytes, message: bytes, signature: str) -> bool:
    try:
        return bool(VerifyKey(key).verify(message, raw(signature)))
    except Exception:
        return False


def M(manifest: dict) -> bytes:
    hashes, key = [*map(raw, manifest["block_hashes"])], raw(manifest["receipt_key"])
    return H("manifest", manifest["value_bytes"], manifest["codec"], hashes, key)


def R(report: dict) -> bytes:
    summaries, seals = (
        [[p, raw(signature)] for p, signature in sorted(report[key].items())]
        for key in ("summaries", "seals")
    )
    dissents = sorted(
        [p, raw(d["manifest_digest"]), raw(d["signature"])] for p, d in report["dissents"].items()
    )
    head = report["consumer"], M(report["manifest"]), raw(report["receipt"])
    return H("report", *head, summaries, seals, dissents, report["bad_blocks"])


def chained(log: bytes, tag: str = "line") -> list[dict]:
    entries, previous = [], bytes(32)
    for number, line in enumerate(log.splitlines(), 1):
        entry = json.loads(line)
        body = line.removesuffix(b',"hash":"%s"}' % entry["hash"].encode())
        assert (entry["line"], entry["format"]) == (number, 1)
        assert raw(entry["hash"]) == H(tag, previous, body)
        entries.append(entry | {"previous": previous})
        previous = raw(entry["hash"])
    return entries


def closing_statement(e: dict) -> bytes:
    what = e["transfer"], raw(e["terms"]), e["standby"], raw(e["certificate"]), e["value_bytes"]
    return H("register", e["node"], e["line"] - 1, e["previous"], e["time"], *what)


def closing_lines(cluster: str, register: bytes) -> list[dict]:
    """Checks a register that one key has signed."""
    nodes, open_now, closed = tomllib.loads(cluster)["nodes"], set(), []
    for e in chained(register, "register-line"):
        if e["event"] in ("opened", "resumed"):
            open_now.add(e["terms"])
        assert e["terms"] in open_now
        if e["event"] in ("stopped", "closed"):
            open_now.remove(e["terms"])
        if e["event"] == "closed":
            assert raw(e["key"]) == ed25519_of(nodes[e["node"]]["key"])
            assert holds(raw(e["key"]), closing_statement(e), e["signature"])
            closed.append(e)
    return closed


class Verifier:
    """Checks every signature in one log, and in an observer's each certificate. It asserts."""

    def __init__(self, cluster: str, log: bytes) -> None:
        nodes = tomllib.loads(cluster)["nodes"]
        self.entries = chained(log)
        self.ed = {name: ed25519_of(node["key"]) for name, node in nodes.items()}
        terms = self.entries[0]["terms"]
        self.P, self.C, self.observer = terms["producers"], terms["consumers"], terms["observer"]
        self.F_P, self.F_C = terms["faulty_producers"], terms["faulty_consumers"]
        self.B = terms["blocks"]
        roles = ([[name, nodes[name]["key"]] for name in names] for names in (self.P, self.C))
        observer = [self.observer, nodes[self.observer]["key"]]
        transfer = self.entries[0]["transfer"]
        self.T = H("terms", transfer, *roles, observer, self.F_P, self.F_C, self.B)
        assert raw(terms["digest"]) == self.T
        self.reports, self.rejected, self.alarms, self.votes = [], {}, set(), defaultdict(set)
        self.peeled, self.said = False, set()
        for entry in self.entries:
            self.check(entry)

    def signed(self, node: str, signature: str, tag: str, *fields) -> bool:
        return holds(self.ed[node], H(tag, self.T, *fields), signature)

    def check(self, e: dict) -> None:
        node = e["node"]
        if summary := e.get("summary"):
            producer, digest = e.get("producer", node), M(summary["manifest"])
            assert self.signed(producer, summary["signature"], "summary", digest)
            self.votes[digest].add(producer)
            self.latest = summary["manifest"]
        if report := e.get("report"):
            assert self.signed(report["consumer"], report["signature"], "reported", R(report))
        if certificate := e.get("certificate"):
            assert holds(
                self.ed[self.observer], self.statement(certificate), certificate["signature"]
            )
        match e["event"]:
            case "state_changed" if e["state"] == "gotHashes":
                self.agreed = self.latest
                assert len(self.votes[M(self.agreed)]) == self.F_P + 1
            case "block_verified":
                assert self.signed(e["producer"], e["seal"], "seal", M(self.agreed), self.ed[node])
            case "value_committed":
                assert self.has_receipt(node, self.agreed, e["receipt"])
            case "report_acknowledged":
                assert self.signed(self.observer, e["signature"], "acknowledged", R(report))
            case "report_received":
                assert self.well_formed(report)
                assert not self.flaw(report)
                self.reports.append(report)
                assert self.says(report) - self.said
                self.said |= self.says(report)
            case "peeled":
                assert not self.peeled
                self.peeled = True
            case "report_rejected":
                assert self.well_formed(report)
                assert report["consumer"] not in self.rejected
                self.rejected[report["consumer"]] = self.flaw(report)
            case "alarm_received":
                consumer = e["alarm"]["consumer"]
                assert self.signed(consumer, e["alarm"]["signature"], "alarm", consumer)
                self.alarms.add(consumer)
            case "certified":
                assert certificate["log"] == {"lines": e["line"] - 1, "hash": e["previous"].hex()}
                self.judge(certificate)
            case "log_signed":
                head = e["line"] - 1, e["previous"]
                assert self.signed(node, e["signature"], "log", e["role"], node, *head, e["time"])

    def statement(self, c: dict) -> bytes:
        withheld = (
            [[name, why["cause"], why["nodes"]] for name, why in sorted(c[key].items())]
            for key in ("withheld_producers", "withheld_consumers")
        )
        pairs = [[pair["producers"], pair["consumers"]] for pair in c["pairs"]]
        certified = c["certified_producers"], c["certified_consumers"]
        tail = raw(c["manifest_digest"]), c["log"]["lines"], raw(c["log"]["hash"])
        return H("certificate", self.T, c["outcome"], *certified, *withheld, pairs, *tail)

    def has_receipt(self, consumer: str, manifest: dict, receipt: str) -> bool:
        message = H("consumed", self.T, M(manifest), self.ed[consumer])
        return holds(raw(manifest["receipt_key"]), message, receipt)

    def well_formed(self, r: dict) -> bool:
        m, dissents = r["manifest"], r["dissents"].values()
        signatures = [*r["summaries"].values(), *r["seals"].values()]
        signatures += [dissent["signature"] for dissent in dissents]
        digests = [*m["block_hashes"], m["receipt_key"], *(d["manifest_digest"] for d in dissents)]
        return (
            r["consumer"] in self.C
            and {*r["summaries"], *r["seals"], *r["dissents"], *r["bad_blocks"]} <= set(self.P)
            and len(set(r["bad_blocks"])) == len(r["bad_blocks"])
            and (m["codec"], len(m["block_hashes"])) == ("zfec", len(self.P))
            and m["value_bytes"] <= 2**50
            and all(len(raw(signature)) == 64 for signature in signatures)
            and all(len(raw(digest)) == 32 for digest in digests)
            and len(raw(r["receipt"])) <= 64
        )

    def vouched_in(self, r: dict) -> set[str]:
        j, size = self.C.index(r["consumer"]), self.B + self.F_P
        prodset = {self.P[(j * size + k) % len(self.P)] for k in range(size)}
        return prodset & set(r["seals"]) | set(r["summaries"]) - prodset

    def says(self, r: dict) -> set[tuple]:
        """A report adds to the evidence if any of these is new."""
        c, m = r["consumer"], M(r["manifest"])
        if r["manifest"] != self.reports[0]["manifest"]:
            return {("another manifest",)}
        return {
            ("report", c),
            *(("vouch", c, p) for p in self.vouched_in(r)),
            *(("bad", c, p) for p in r["bad_blocks"]),
            *(("dissent", p) for p, d in r["dissents"].items() if raw(d["manifest_digest"]) != m),
        }

    def survivors(self, vouches: dict) -> tuple[set[str], set[str]]:
        left, before = (set(self.P), set(vouches)), None
        while left != before:
            producers, consumers = before = left
            least_p, least_c = len(self.P) - self.F_P, len(self.C) - self.F_C
            left = (
                {p for p in producers if sum(p in vouches[c] for c in consumers) >= least_c},
                {c for c in consumers if len(vouches[c] & producers) >= least_p},
            )
        return left

    def flaw(self, r: dict) -> tuple[str, list[str]] | None:
        m, c = M(r["manifest"]), r["consumer"]
        claims = [(p, s, "summary", m) for p, s in r["summaries"].items()]
        claims += [(p, s, "seal", m, self.ed[c]) for p, s in r["seals"].items()]
        for p, dissent in r["dissents"].items():
            claims.append((p, dissent["signature"], "summary", raw(dissent["manifest_digest"])))
        if forged := {claim[0] for claim in claims if not self.signed(*claim)}:
            return "forgery", [p for p in self.P if p in forged]
        if len(r["summaries"] | r["seals"]) <= self.F_P:
            return "invented_manifest", []
        return None if self.has_receipt(c, r["manifest"], r["receipt"]) else ("no_receipt", [])

    def judge(self, certificate: dict) -> None:
        reports = [r for r in self.reports if r["manifest"] == self.reports[0]["manifest"]]
        vouches = defaultdict(set)
        for r in reports:
            vouches[r["consumer"]] |= self.vouched_in(r)
        failed = len(reports) < len(self.reports) or len(self.alarms) > self.F_C
        producers, consumers = set(), set()
        if self.peeled and not failed:
            producers, consumers = self.survivors(vouches)
            assert (certificate["outcome"] != "open", len(certificate["pairs"])) == (True, 1)
        for group in () if failed or self.peeled else combinations(vouches, len(self.C) - self.F_C):
            common = set.intersection(*(vouches[c] for c in group))
            if len(common) >= len(self.P) - self.F_P:
                producers, consumers = producers | common, consumers | set(group)

        def of_producer(p: str) -> tuple[str, list[str]]:
            dissents = [(r["dissents"][p], M(r["manifest"])) for r in reports if p in r["dissents"]]
            if any(raw(dissent["manifest_digest"]) != m for dissent, m in dissents):
                return "other_manifest", []
            if accusers := {r["consumer"] for r in reports if p in r["bad_blocks"]}:
                return "bad_block", [c for c in self.C if c in accusers]
            if not any(p in r["summaries"] | r["seals"] for r in reports):
                return "silent", []
            lacking = [c for c in self.C if c in vouches and p not in vouches[c]]
            return "unvouched" if lacking else "no_pair", lacking

        def of_consumer(c: str) -> tuple[str, list[str]]:
            if c in self.rejected or c not in vouches:
                return self.rejected.get(c, ("silent", []))
            omitted = [p for p in self.P if p in producers - vouches[c]]
            return "omission" if omitted else "no_pair", omitted

        assert (certificate["outcome"] == "failed") <= failed
        for role, members, certified, why in (
            ("producers", self.P, producers, of_producer),
            ("consumers", self.C, consumers, of_consumer),
        ):
            assert certificate[f"certified_{role}"] == [n for n in members if n in certified]
            given = {
                n: (r["cause"], r["nodes"]) for n, r in certificate[f"withheld_{role}"].items()
            }
            due = {n: ("failed", []) if failed else why(n) for n in members if n not in certified}
            assert given == due
