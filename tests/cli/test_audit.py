import json

import pytest

from tests.audit.commands import nbart
from tests.audit.runs import Site, lines_of, run


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path, run("t1", p1="corrupt-block"), run("t2"))


def test_a_sound_job_passes_and_prints_each_verdict_and_timeline(site):
    result = nbart("audit", site.cluster, site.state)
    assert result.exit_code == 0
    assert "withheld from producer p1: its block failed its hash" in result.stdout
    assert "closed 2023-11-14 22:13:20 UTC; a value of 7 bytes" in result.stdout
    assert "terms: 5 producers (1 may lie), 3 consumers (1 may lie), 4 blocks" in result.stdout
    assert "c0        init 0.000, gotHashes 0.00" in result.stdout
    assert result.stdout.endswith("2 transfers: 2 complete\n")


def test_json_is_one_document_that_holds_the_live_verdicts(site):
    result = nbart("audit", site.cluster, site.state, "--json", "--html", site.folder / "a.html")
    first, second = json.loads(result.stdout)["transfers"]
    assert first.items() >= run("t1", p1="corrupt-block").observer.certificate.verdict().items()
    assert (second["transfer"], second["log"], second["confirmed"]) == ("t2", "complete", True)
    assert second["logs"][-1]["path"] == str(site.log(transfer="t2"))
    assert second["timeline"][0]["time"] == "2023-11-14T22:13:20.000000Z"
    assert "2 transfers" in (site.folder / "a.html").read_text()


def test_each_status_has_its_exit_code(site):
    lines = lines_of(run("t2"))
    proof = ["--certificate", site.certificate(transfer="t2")]
    for kept, options, status, code in [
        (lines, proof, "complete", 0),
        (lines[:2], [], "open", 3),
        (lines[:2], proof, "truncated", 1),
        (lines[:1] + lines[2:], [], "tampered", 1),
    ]:
        result = nbart("audit", site.cluster, site.loose(kept), *options, "--json")
        [verdict] = json.loads(result.stdout)["transfers"]
        assert (verdict["log"], result.exit_code) == (status, code)
        assert verdict["closed"] == (code == 0)


def test_brief_prints_only_the_fault_with_its_line(site):
    lines = lines_of(run("t2"))
    site.log(transfer="t2").write_bytes(b"".join(lines[:2] + lines[3:]))
    result = nbart("audit", site.cluster, site.state, "--brief")
    heading, fault, totals = result.stdout.splitlines()
    assert heading.startswith("transfer t2: tampered")
    assert "observer.jsonl is tampered at line 3: it says it is line 4" in fault
    assert (totals, result.exit_code) == ("2 transfers: 1 complete, 1 tampered", 1)


def test_a_forged_certificate_fails_the_audit_of_a_sound_log(site):
    forged = site.loose(site.certificate().read_bytes().replace(b"grace", b"timeout"), "c.json")
    result = nbart("audit", site.cluster, site.log(), "--certificate", forged)
    assert result.exit_code == 1
    assert "c.json is not valid: the certificate is not what observer signed" in result.stdout
    assert result.stdout.endswith("1 transfer: 1 complete; 1 bad certificate\n")


def test_a_damaged_register_fails_the_audit_and_is_no_transfer(tmp_path):
    site = Site(tmp_path).observe(run())
    site.register.write_text(site.register.read_text().replace('":', '": '))
    result = nbart("audit", site.cluster, site.state, "--brief", "--html", tmp_path / "a.html")
    for text in (result.stdout, (tmp_path / "a.html").read_text()):
        assert ".register is tampered at line 1: it has only been reformatted" in text
    assert (result.exit_code, result.stdout.splitlines()[-1]) == (1, "1 transfer: 1 complete")


def test_a_file_that_is_no_log_is_bad_usage(site):
    result = nbart("audit", site.cluster, site.cluster, "--json")
    assert (result.exit_code, result.stdout) == (2, "")
    assert "cluster.toml is not an nbart log" in result.stderr


def test_a_file_name_cannot_drive_the_terminal(site):
    result = nbart("audit", site.cluster, site.loose(lines_of(run())[:2], "\x1b[2J\nx.jsonl"))
    assert "\\x1b[2J\\nx.jsonl is open" in result.stdout


def test_the_page_never_replaces_evidence(site):
    before = site.log().read_bytes(), site.cluster.read_bytes()
    for target in (site.log(), site.cluster, site.folder, site.folder / "no" / "a.html"):
        result = nbart("audit", site.cluster, site.state, "--html", target)
        assert (result.exit_code, result.stdout) == (2, "")
    assert (site.log().read_bytes(), site.cluster.read_bytes()) == before
