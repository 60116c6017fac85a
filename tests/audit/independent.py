"""A second verifier, which follows docs/formats.md and imports nothing from nbart.

It takes one register, under one key, and no transfer from before that register.
"""

import base64
import json
import sqlite3
import tomllib
from collections import Counter, defaultdict
from contextlib import closing
from fractions import Fraction
from itertools import combinations
from pathlib import Path
from urllib.parse import unquote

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


def chained(log: bytes) -> list[dict]:
    entries, previous = [], bytes(32)
    for number, line in enumerate(log.splitlines(), 1):
        entry = json.loads(line)
        body = line.removesuffix(b',"hash":"%s"}' % entry["hash"].encode())
        assert (entry["line"], entry["format"]) == (number, 1)
        assert raw(entry["hash"]) == H("line", previous, body)
        entries.append(entry | {"previous": previous})
        previous = raw(entry["hash"])
    return entries


def closing_statement(e: dict) -> bytes:
    what = e["transfer"], raw(e["terms"]), e["standby"], raw(e["certificate"]), e["value_bytes"]
    return H("register", e["node"], e["line"] - 1, e["previous"], e["time"], *what)


def hex_of(text: str) -> str:
    return base64.urlsafe_b64decode(text + "==").hex()


def read_statement(text: str, key: bytes) -> dict:
    body, _, signature = text.rpartition(" ")
    assert holds(key, H("credit", body), hex_of(signature))
    names = "format line time node transfer certificate task calls credit seconds checked earners"
    s = dict(zip(names.split(), body.split(" "), strict=True))
    listed = [earner.split(":", 2) for earner in s["earners"].split(",")]
    earners = {name: (raw(hex_of(key)), unquote(owner)) for name, key, owner in listed}
    assert (s["format"], len(earners)) == ("credit1", len(listed))
    numbers = {name: Fraction(s[name]) for name in ("line", "calls", "credit", "seconds")}
    return s | numbers | {"certificate": hex_of(s["certificate"]), "earners": earners}


def compact_fields(event: str, text: str, key: bytes) -> dict:
    if event == "credit":
        return read_statement(text, key)
    line, time, node, transfer, *rest = text.split(" ")
    e = {"line": int(line), "time": time, "node": node, "transfer": transfer}
    if event == "closed":
        standby, certificate, value_bytes, tag, signature = rest
        assert hex_of(tag) == key[:6].hex()
        e |= {"certificate": hex_of(certificate), "value_bytes": int(value_bytes)}
        e |= {"key": key.hex(), "signature": hex_of(signature)}
    else:
        terms, standby = rest
        e["terms"] = hex_of(terms)
    return e | {"standby": [] if standby == "-" else standby.split(",")}


def register_lines(register: bytes, key: bytes):
    *lines, last = register.split(b"\n")
    previous = bytes(32)
    for number, line in enumerate(lines + [last] * last.endswith(b'"}'), 1):
        if b"\0" in line:
            return
        e = json.loads(line)
        if e["format"] == 1:
            digest = H("register-line", previous, line.rpartition(b',"hash":"')[0])
            assert e["hash"] == digest.hex()
        else:
            (_, version), (event, text) = e.items()
            digest = H("register-line", previous, line.rpartition(b" ")[0])
            text, _, check = text.rpartition(" ")
            assert (version, hex_of(check)) == (2, digest[:6].hex())
            e = compact_fields(event, text, key) | {"event": event, "hash": digest.hex()}
        assert e["line"] == number
        yield e | {"previous": previous}
        previous = digest


def closing_lines(cluster: str, register: bytes) -> list[dict]:
    """Checks a register. A closing line that has a statement of credit gets it as `statement`."""
    file, open_now, closed = tomllib.loads(cluster), {}, {}
    observer = file["terms"]["observer"]
    key = ed25519_of(file["nodes"][observer]["key"])
    for e in register_lines(register, key):
        assert e["node"] == observer
        if e["event"] == "credit":
            line = closed[e["certificate"]]
            assert (line["time"], line["transfer"]) == (e["time"], e["transfer"])
            assert line.setdefault("statement", e) is e
            continue
        if e["event"] in ("opened", "resumed"):
            open_now[e["transfer"]] = e["terms"]
        assert e.setdefault("terms", open_now[e["transfer"]]) == open_now[e["transfer"]]
        if e["event"] in ("stopped", "closed"):
            del open_now[e["transfer"]]
        if e["event"] == "closed":
            assert raw(e["key"]) == key
            assert holds(key, closing_statement(e), e["signature"])
            closed[e["certificate"]] = e
    return list(closed.values())


def terms_digest(nodes: dict, transfer: str, terms: dict) -> bytes:
    roles = ([[n, nodes[n]["key"]] for n in terms[role]] for role in ("producers", "consumers"))
    observer = [terms["observer"], nodes[terms["observer"]]["key"]]
    bounds = terms["faulty_producers"], terms["faulty_consumers"], terms["blocks"]
    return H("terms", transfer, *roles, observer, *bounds)


def certificate_digest(T: bytes, c: dict) -> bytes:
    withheld = (
        [[name, why["cause"], why["nodes"]] for name, why in sorted(c[key].items())]
        for key in ("withheld_producers", "withheld_consumers")
    )
    pairs = [[pair["producers"], pair["consumers"]] for pair in c["pairs"]]
    certified = c["certified_producers"], c["certified_consumers"]
    tail = raw(c["manifest_digest"]), c["log"]["lines"], raw(c["log"]["hash"])
    return H("certificate", T, c["outcome"], *certified, *withheld, pairs, *tail)


def pruned_certificate(record: Path, transfer: str, observer: str) -> dict:
    query = """SELECT verdict, manifest_digest, log_lines, log_hash
        FROM pruned JOIN verdicts USING (id) WHERE transfer = ?"""
    with closing(sqlite3.connect(record)) as db:
        assert db.execute("PRAGMA user_version").fetchall() == [(1,)]
        ((verdict, manifest, lines, log_hash),) = db.execute(query, [transfer])
    outcome, P, C, F_P, F_C, B, withheld, pairs = json.loads(verdict)
    terms = {"producers": P, "consumers": C, "observer": observer, "blocks": B}
    c = {
        "terms": terms | {"faulty_producers": F_P, "faulty_consumers": F_C},
        "outcome": outcome,
        "pairs": [
            {"producers": [P[k] for k in x], "consumers": [C[k] for k in y]} for x, y in pairs
        ],
        "manifest_digest": manifest.hex(),
        "log": {"lines": lines, "hash": log_hash.hex()},
    }
    for role, causes in zip(("producers", "consumers"), withheld, strict=True):
        c[f"certified_{role}"] = [name for name in terms[role] if name not in causes]
        c[f"withheld_{role}"] = {n: {"cause": w[0], "nodes": w[1:]} for n, w in causes.items()}
    return c


def closing_certificate(cluster: str, folder: Path, line: dict) -> dict:
    """From the transfer's log, or from the record of pruned transfers."""
    if (log := folder / line["transfer"] / "observer.jsonl").exists():
        *_, certified, signed = Verifier(cluster, log.read_bytes()).entries
        assert (signed["event"], signed["time"]) == ("log_signed", line["time"])
        c = certified["certificate"]
    else:
        c = pruned_certificate(folder / ".pruned", line["transfer"], line["node"])
    T = terms_digest(tomllib.loads(cluster)["nodes"], line["transfer"], c["terms"])
    assert (T.hex(), certificate_digest(T, c).hex()) == (line["terms"], line["certificate"])
    return c


def earned(statement: dict) -> dict:
    unchecked = statement["calls"] * (statement["checked"] == "unchecked")
    return {key: statement[key] for key in ("calls", "credit", "seconds")} | {
        "unchecked": unchecked
    }


def ledger(home: Path, since: str = "", until: str = "9", after: dict | None = None):
    """The sums by node and role, and the checkpoint. Times are spelt as in a register."""
    cluster = (home / "cluster.toml").read_text()
    file, sums = tomllib.loads(cluster), defaultdict(Counter)
    folder = home / "state" / file["terms"]["observer"]
    lines = closing_lines(cluster, (folder / ".register").read_bytes())
    settled = {e["line"] for e in lines if e["time"] < since}
    paid = set(settled)  # the closing lines whose statements are settled
    if after:
        (mark,) = after["registers"]
        assert any((e["line"], e["hash"]) == (mark["line"], mark["hash"]) for e in lines)
        settled = {e["line"] for e in lines if e["line"] <= mark["line"]} - set(mark["skipped"])
        paid = {
            e["line"]
            for e in lines
            if e["line"] in settled and "statement" in e
            if e["statement"]["line"] < mark["line"]
            or e["certificate"] in after.get("credited", [])
        }
    for e in lines:
        if e["line"] not in settled and since <= e["time"] < until:
            settled.add(e["line"])
            add_verdict(sums, e, closing_certificate(cluster, folder, e))
        if e["line"] in settled - paid and "statement" in e:
            certified = closing_certificate(cluster, folder, e)["certified_producers"]
            for name, (key, _) in e["statement"]["earners"].items():
                assert name in certified
                assert key == ed25519_of(file["nodes"][name]["key"])[:6]
                sums[name, "producer"].update(earned(e["statement"]))
    last = [e for e in lines if e["time"] < until][-1]
    skipped = [e["line"] for e in lines if e["line"] <= last["line"] and e["line"] not in settled]
    mark = {
        "observer": last["node"],
        "line": last["line"],
        "hash": last["hash"],
        "skipped": skipped,
    }
    credited = [
        e["certificate"]
        for e in lines
        if e["line"] in settled
        and e.get("statement", e)["line"] > last["line"]
        and "statement" in e
    ]
    checkpoint = {"registers": [mark], "unregistered": []}
    return dict(sums), checkpoint | ({"credited": credited} if credited else {})


def add_verdict(sums: dict, line: dict, c: dict) -> None:
    blameless = ("silent", "unvouched", "no_pair", "omission", "failed")
    for role in ("producer", "consumer"):
        for name in c["terms"][f"{role}s"]:
            why, row = c[f"withheld_{role}s"].get(name), sums[name, role]
            if why is None:
                row.update(joined=1, certified=1, bytes=line["value_bytes"])
            elif role == "producer" and name in line["standby"] and why["cause"] in blameless:
                row.update(joined=1, standby=1)
            else:
                row.update(joined=1, withheld=1)


def own_credit(statements: str, pool_key: str, worker: str) -> Counter:
    """What a worker's file proves."""
    sums = Counter()
    for text in set(filter(None, statements.splitlines())):
        statement = read_statement(text, ed25519_of(pool_key))
        assert worker in statement["earners"]
        sums.update(earned(statement))
    return sums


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
        self.T = terms_digest(nodes, self.entries[0]["transfer"], terms)
        assert raw(terms["digest"]) == self.T
        self.reports, self.rejected, self.alarms, self.votes = [], {}, set(), defaultdict(set)
        self.peeled, self.abandoned, self.said = False, False, set()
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
            case "abandoned":
                assert not any("certificate" in it for it in self.entries[: e["line"]])
                self.abandoned = True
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
        return certificate_digest(self.T, c)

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
            assert certificate["outcome"] != "open"
            assert len(certificate["pairs"]) == (not self.abandoned)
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

        if self.abandoned:
            assert (failed, producers, certificate["pairs"]) == (False, set(), [])
            assert certificate["outcome"] == "failed"
        assert (certificate["outcome"] == "failed") <= (failed or self.abandoned)
        for role, members, certified, why in (
            ("producers", self.P, producers, of_producer),
            ("consumers", self.C, consumers, of_consumer),
        ):
            assert certificate[f"certified_{role}"] == [n for n in members if n in certified]
            given = {
                n: (r["cause"], r["nodes"]) for n, r in certificate[f"withheld_{role}"].items()
            }
            due = {n: ("failed", []) if failed else why(n) for n in members if n not in certified}
            assert given == (dict.fromkeys(members, ("no_pair", [])) if self.abandoned else due)
