import json

import pytest

from tests.lab import run, until


def status(lab):
    rows = json.loads(run("status", lab.path, "--json").stdout)["transfers"]
    return {row["node"]: row for row in rows}


def test_status_shows_what_each_transfer_has_and_whom_it_waits_for(make_lab):
    lab = make_lab(5, 1, 1, 0)
    assert status(lab) == {}
    handles = lab.play_all("p2", "p3", "p4", "c0")
    consumer = lab.start("c0")
    until(lambda: status(lab).get("c0", {}).get("done_bytes", 0) >= len(lab.value) / 2)
    assert status(lab)["observer"]["waiting_for"] == ["c0"]
    consumer.kill()
    line = "t  consumer c0 (not running): gotHashes, 585.9 KiB of 1.1 MiB, waiting for summ"
    assert line in run("status", lab.path).stdout
    lab.finish(handles | lab.play_all(*handles))
    assert {(row["state"], row["running"]) for row in status(lab).values()} == {("closed", False)}


@pytest.mark.long
def test_a_stopped_role_of_a_running_node_is_not_running(lab):
    handle = lab.play("c0")
    until(lambda: status(lab).get("c0", {}).get("running"))
    handle.cancel()
    until(lambda: not status(lab)["c0"]["running"])
    assert status(lab)["c0"]["waiting_for"] == lab.producers
