"""The register as real nodes keep it."""

import shutil
import subprocess
import sys

from nbart.audit import audit, ledger
from tests.lab import PATIENCE_S

DYING_OBSERVER = """
import os, sys, nbart
from nbart.store.register import Register

Register._close = lambda *_: os._exit(9)
cluster = nbart.Cluster.load(sys.argv[1])
with cluster.node("observer") as node:
    node.observe(cluster.terms("t"), standby=["p1"]).stand_by(["p2"])
"""


def test_a_death_between_the_two_logs_is_mended_by_the_next_start(lab):
    lab.play_all("observer", "p2")
    died = subprocess.run([sys.executable, "-c", DYING_OBSERVER, lab.path], timeout=PATIENCE_S)
    own = lab.folder / "state" / "observer"
    (before,) = audit(lab.path, own)
    assert (died.returncode, before.confirmed, before.registered) == (9, True, False)

    lab.node("observer")

    (after,) = audit(lab.path, own)
    assert (after.passed, after.registered, after.standby) == (True, True, ("p2",))


def test_a_live_folder_gives_each_close_once_also_under_a_name_used_again(lab):
    nodes, state, paid = {name: lab.node(name) for name in lab.names}, lab.folder / "state", None
    nodes["observer"].observe(lab.terms("never"))
    for _ in range(2):
        lab.finish({name: lab.play(name, node=node) for name, node in nodes.items()})
        paid = ledger(lab.path, state, after=paid)
        assert (paid.counted, paid.findings, paid.rows[0].bytes) == (1, (), len(lab.value))
        lab.stack.close()
        for folder in state.glob("*/t"):
            shutil.rmtree(folder)
        nodes = {name: lab.node(name) for name in lab.names}
    assert paid.transfers[0].name_reused
