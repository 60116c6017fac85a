"""The first register, ledger checkpoint and peeled log still open, whole. Never regenerate them."""

import gzip
import json
import shutil
from pathlib import Path

import pytest

import nbart
from nbart import audit
from tests.audit.independent import Verifier, closing_lines

FIXTURES = Path(__file__).parent


@pytest.fixture
def stored(tmp_path):
    shutil.copytree(FIXTURES / "register1", tmp_path, dirs_exist_ok=True)
    return tmp_path / "cluster.toml", tmp_path / "state"


def test_a_stored_register_still_closes_its_transfers(stored):
    cluster, state = stored
    results = list(audit.audit(cluster, state))
    assert [(r.passed, r.registered, r.standby) for r in results] == [
        (True, True, ()),
        (True, True, ("p2",)),
    ]
    lines = closing_lines(cluster.read_text(), (state / "observer/.register").read_bytes())
    assert [line["certificate"] for line in lines] == [r.certificate.digest.hex() for r in results]
    assert audit.verify(cluster, results[1].certificate, value=b"hello").closed


def test_a_stored_ledger_is_still_one_to_go_on_from(stored, tmp_path):
    totals = audit.ledger(*stored, after=tmp_path / "after-t1.json")
    assert [each.transfer for each in totals.transfers] == ["t2"]
    assert [(row.standby, row.bytes) for row in totals.rows[:3]] == [(0, 5), (0, 5), (1, 0)]
    earlier = json.loads((tmp_path / "after-t1.json").read_text())
    now = audit.ledger(*stored, until=totals.transfers[0].closed_at).document()
    assert now["checkpoint"] == earlier["checkpoint"]


def test_a_node_still_mends_a_stored_register_from_its_bookmark(stored):
    cluster, state = stored
    whole = (path := state / "observer/.register").read_bytes()
    unread = whole.index(b"\n")  # a start that read the first line would refuse it
    path.write_bytes(b"#" * unread + whole[unread:-100])
    nbart.Cluster.load(cluster).node("observer", bind="127.0.0.1:0").close()
    assert path.read_bytes()[unread:] == whole[unread:]


def test_a_stored_peeled_log_still_passes_both_verifiers(tmp_path):
    cluster, log = FIXTURES / "peeled1/cluster.toml", tmp_path / "observer.jsonl"
    log.write_bytes(gzip.decompress((FIXTURES / "peeled1/observer.jsonl.gz").read_bytes()))
    (result,) = audit.audit(cluster, log)
    (pair,) = result.certificate.pairs
    assert (result.passed, len(pair.producers), len(pair.consumers)) == (True, 52, 52)
    assert Verifier(cluster.read_text(), log.read_bytes()).peeled
