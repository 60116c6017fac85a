"""Pruning a transfer whose producers keep their blocks for late consumers."""

import json

import pytest

from nbart import NotFinished, audit
from nbart.audit.pruning import prune
from tests.lab import PATIENCE_S
from tests.node.test_keeping import close_without_c1, consume, kept


def test_after_pruning_a_consumer_can_still_come_late_and_a_producer_can_stop_keeping(make_lab):
    lab = make_lab(size=100)
    state, paid = lab.folder / "state", lab.folder / "paid.json"
    with lab.node("c1") as node, pytest.raises(NotFinished):
        node.consume(lab.terms(), timeout=0).certificate(PATIENCE_S)
    assert (state / "c1/t").is_dir()
    nodes = close_without_c1(lab, keep=float("inf"))
    paid.write_text(json.dumps(audit.ledger(lab.path, state).document()))

    prune(lab.path, paid)

    assert not (state / "observer/t").exists()
    assert consume(lab)[0] == lab.value
    for name, node in nodes.items():
        node.produce(lab.terms(), lab.value, keep=0).result(PATIENCE_S)
        node.close()
        assert kept(lab, name).note("t") is None
    assert prune(lab.path, paid).in_use == {}
    assert list(state.glob("*/t")) == []
