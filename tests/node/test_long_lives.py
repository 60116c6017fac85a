"""A node that runs for long: quiet spells, many transfers, and jobs of very different sizes."""

import gc
import resource
import socket
import tempfile
import threading
import time
import weakref
from dataclasses import replace

import pytest

import nbart
from nbart.coding import stripes
from nbart.crypto.keys import PublicKey, SecretKey
from tests.lab import MIB, PATIENCE_S, until


@pytest.mark.parametrize(("hidden", "late"), [("c0", "p0"), ("p0", "c0"), ("observer", "c0")])
def test_a_node_without_an_endpoint_stays_in_reach_through_a_quiet_spell(
    make_lab, monkeypatch, hidden, late
):
    monkeypatch.setattr("nbart.net.transport.IDLE_LINK_S", 0.0)
    monkeypatch.setattr("nbart.net.transport.BEAT_S", 0.01)
    lab = make_lab(1, 1, 0, 0)
    lab.move(hidden, None)
    handles = lab.play_all(late)
    time.sleep(0.3)  # the quiet spell
    lab.check_complete(lab.finish(handles | {late: lab.play(late)}))


def test_a_finished_transfers_value_is_freed_without_a_collection(make_lab):
    lab = make_lab(1, 1, 0, 0)

    class Value(bytes):
        def __del__(self):
            freed.set()

    freed, nodes = threading.Event(), [lab.node(name) for name in lab.names]
    gc.disable()
    try:
        kept = nodes[0].produce(lab.terms(), Value(lab.value))
        consumed = nodes[1].consume(lab.terms())
        assert nodes[2].observe(lab.terms()).result(PATIENCE_S) == kept.result(PATIENCE_S)
        holder = weakref.ref(consumed._promise)
        del consumed
        until(lambda: freed.is_set() and holder() is None)
    finally:
        gc.enable()


def test_long_encodings_do_not_keep_another_transfer_from_its_value(make_lab, monkeypatch):
    lab, released, encode = make_lab(1, 1, 0, 0), threading.Event(), stripes.encode
    lab.play("p0")
    until(lambda: "produced" in lab.events("p0"))
    monkeypatch.setattr(stripes, "encode", lambda *job: released.wait() and encode(*job))
    node = lab.node("c0")
    for number in range(8):
        node.produce(lab.terms(f"long{number}", producers=["c0"], consumers=["p0"]), bytes(MIB))
    try:
        assert node.consume(lab.terms()).result(PATIENCE_S) == lab.value
    finally:
        released.set()


@pytest.mark.long
def test_a_late_member_hears_of_many_closed_transfers_without_asking_twice(make_lab, monkeypatch):
    lab = make_lab(3, 1, 1, 0)
    nodes, terms = [lab.node(name) for name in lab.names], [lab.terms(f"t{k}") for k in range(20)]
    for each in terms:
        nodes[0].produce(each, b"v"), nodes[1].produce(each, b"v"), nodes[3].consume(each)
    for handle in [nodes[4].observe(each, grace=0) for each in terms]:
        handle.result(PATIENCE_S)
    nodes[4].close(wait=False)
    lab.node("observer")
    monkeypatch.setattr("nbart.protocol.outbox.FIRST_RESEND_S", 1e6)
    handles = [nodes[2].produce(each, b"v") for each in terms]
    assert all("p2" in handle.result(PATIENCE_S).withheld_producers for handle in handles)


def test_terms_that_misplace_a_peer_do_not_cut_it_off_for_good(make_lab):
    lab = make_lab(1, 1, 0, 0)
    lab.move("c0", None)
    node, terms = lab.node("c0"), lab.terms()
    node.consume(lab.terms("before")).cancel()
    borrowed = PublicKey(SecretKey.generate().public.verify_key, lab.keys["p0"].public.curve_key)
    impostor = nbart.Member("impostor", "127.0.0.1:1", str(borrowed))
    node.consume(replace(terms, name="other", producers=[impostor]))
    lab.check_complete(lab.finish(lab.play_all("c0") | {"c0": lab.play("c0", node=node)}))


@pytest.mark.long
def test_a_burst_of_strangers_cannot_take_the_descriptors_that_a_transfer_needs(make_lab):
    lab = make_lab(1, 1, 0, 0, size=64 * MIB)
    process = lab.start(
        "c0", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (700, 700))
    )
    lab.play_all("c0")
    until(lab.draft_bytes)
    for _ in range(800):
        stranger = lab.stack.enter_context(socket.socket())
        stranger.setblocking(False)
        stranger.connect_ex(("127.0.0.1", lab.ports["c0"]))
    lab.check_complete(process.finish())


def test_a_node_with_temporary_state_leaves_no_draft_behind(tmp_path):
    with (
        nbart.Node() as a,
        nbart.Node() as b,
        nbart.Node() as c,
        tempfile.NamedTemporaryFile() as file,
    ):
        file.write(bytes(MIB)), file.seek(0)
        members = [a.member, b.member, c.member]
        terms = nbart.Terms("t", members, [c.member], a.member, 0, 0)
        handles = a.produce(terms, file), c.consume(terms, tmp_path / "copy")
        until(lambda: handles[1].progress().done_bytes)
        for handle in handles:
            handle.cancel()
    assert list(tmp_path.iterdir()) == []
