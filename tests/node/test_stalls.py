"""Pauses, stalled disks and long jobs cost no honest node its value or its reward."""

import signal
import threading
import time
from collections import Counter
from queue import SimpleQueue

import pytest

import nbart
from nbart.coding import stripes
from nbart.node.peers import Peers
from nbart.store.assembly import Assembly
from nbart.store.source import Source
from tests.lab import MIB, PATIENCE_S, until


@pytest.mark.mostly_long
@pytest.mark.parametrize("limit", [("--grace", "3"), ("--timeout", "4")])
def test_a_paused_observer_reads_what_came_meanwhile_before_it_closes(make_lab, limit):
    lab = make_lab(1, 2, 0, 1, size=10)
    lab.play("p0"), lab.play("c0")
    observer = lab.start("observer", *limit)
    until(lambda: "certified" in lab.events("observer"))
    observer.popen.send_signal(signal.SIGSTOP)
    ends = time.monotonic() + 4
    lab.play("c1").result(PATIENCE_S)
    until(lambda: time.monotonic() > ends)
    observer.popen.send_signal(signal.SIGCONT)
    lab.check_complete(observer.finish())


def test_a_disk_that_stalls_on_some_transfers_holds_up_no_other_and_loses_nothing(
    make_lab, monkeypatch
):
    monkeypatch.setattr("nbart.node.chunks.MAX_UNSTORED_BYTES", 4 * MIB)
    lab, released, store = make_lab(1, 1, 0, 0), threading.Event(), Assembly.store

    def stalling(self, job):
        assert job.layout.value_bytes == len(lab.value) or released.wait()
        return store(self, job)

    monkeypatch.setattr(Assembly, "store", stalling)
    nodes = {name: lab.node(name) for name in lab.names}
    stalled = [lab.terms(f"stalled{k}") for k in range(2)]
    try:
        handles = [nodes["c0"].consume(terms) for terms in stalled]
        served = [nodes["p0"].produce(terms, bytes(12 * MIB)) for terms in stalled]
        until(lambda: sum(handle.progress().done_bytes for handle in served) >= 16 * MIB)
        lab.check_complete(lab.finish({n: lab.play(n, node=node) for n, node in nodes.items()}))
        assert nodes["c0"]._loop._incoming._unstored_bytes <= 6 * MIB
    finally:
        released.set()
    assert [handle.result(PATIENCE_S) for handle in handles] == [bytes(12 * MIB)] * 2


def test_a_producer_that_is_hashing_large_values_serves_a_smaller_one(make_lab, monkeypatch):
    lab, released, encode = make_lab(1, 1, 0, 0), threading.Event(), stripes.encode

    def slow(digest, shape, layout, *rest):
        assert layout.value_bytes == len(lab.value) or released.wait()
        return encode(digest, shape, layout, *rest)

    monkeypatch.setattr(stripes, "encode", slow)
    node, large = lab.node("p0"), bytes(20 * MIB)
    try:
        for number in range(8):
            node.produce(lab.terms(f"large{number}"), large)
        lab.check_complete(lab.finish(lab.play_all("p0") | {"p0": lab.play("p0", node=node)}))
    finally:
        released.set()


def test_a_small_block_is_not_pulled_and_early_messages_need_no_greeting(make_lab, monkeypatch):
    lab, sent, send = make_lab(size=4096), Counter(), Peers.send_for

    def counting(self, roster, role, to, message):
        sent[roster.transfer, type(message).__name__] += 1
        send(self, roster, role, to, message)

    monkeypatch.setattr(Peers, "send_for", counting)
    monkeypatch.setattr("nbart.protocol.machine.GATHERS_PER_GREETING", 1e6)
    monkeypatch.setattr("nbart.protocol.outbox.FIRST_RESEND_S", 1e6)
    nodes = {name: lab.node(name) for name in lab.names}
    for transfer in ("warm", "t"):
        handles = {n: lab.play(n, lab.terms(transfer), node=nodes[n]) for n in lab.producers}
        until(lambda: sent[transfer, "Offer"] == 6)  # noqa: B023
        for name in (*lab.consumers, "observer"):
            handles[name] = lab.play(name, lab.terms(transfer), node=nodes[name])
        lab.check_complete(lab.finish(handles))
    assert sent["t", "Pull"] == sent["t", "Hello"] == 0


def test_an_observer_waits_for_no_standby_until_it_is_taken_back(lab):
    handles = lab.play_all("p2", "observer")
    node, ended = lab.node("observer"), threading.Event()
    node.observe(lab.terms(), grace=float("inf")).cancel()
    closing = node.observe(lab.terms(), grace=float("inf"))
    closing.on_ended(lambda handle: handle is closing and ended.set())
    until(lambda: closing.progress().waiting_for == ("p2",))
    closing.stand_by(["p2"])
    assert ended.wait(PATIENCE_S)
    verdict = lab.finish(handles | {"observer": closing})
    assert (verdict["outcome"], verdict["certified_producers"]) == ("timeout", ["p0", "p1"])


@pytest.mark.parametrize(
    ("standby", "why"),
    [(["c0"], "not a producer"), (["p0", "p1"], "faulty_producers = 1"), ("p0", "a list")],
)
def test_standbys_are_producers_and_no_more_than_may_be_faulty(lab, standby, why):
    with pytest.raises(nbart.UsageError, match=why):
        lab.node("observer").observe(lab.terms(), standby=standby)


def test_a_callback_sees_both_outcomes_and_cannot_stop_its_node_by_waiting(make_lab):
    lab, seen = make_lab(1, 1, 0, 0), SimpleQueue()

    def wait_for_the_close(handle):
        with pytest.raises(nbart.UsageError, match="cannot wait"):
            handle.certificate()
        seen.put("refused")

    lab.play("c0").on_done(wait_for_the_close)
    lab.play("p0").on_ended(lambda handle: seen.put(handle.result().outcome))
    assert seen.get(timeout=PATIENCE_S) == "refused"
    lab.play("observer")
    assert seen.get(timeout=PATIENCE_S) == "complete"


def test_a_node_can_be_started_again_while_its_last_life_is_still_stopping(make_lab, monkeypatch):
    monkeypatch.setattr("nbart.node.node.STOP_WAIT_S", 0)
    monkeypatch.setattr(Source, "close", lambda *_: time.sleep(0.5))  # a slow disk
    lab = make_lab(1, 1, 0, 0)
    node = lab.node("p0")
    lab.play("p0", node=node)
    node.close(wait=False)
    lab.check_complete(lab.finish(lab.play_all()))
