"""Producers that keep their blocks after the close, and consumers that come late."""

import shutil
import time

import pytest

import nbart
from nbart.audit import audit
from nbart.errors import AlreadyDelivered, UsageError
from nbart.protocol.keeper import MAX_COPIES
from nbart.store.kept import KeptFolder
from tests.lab import MIB, PATIENCE_S, run, until
from tests.service.services import serve

HOUR = 3600


def close_without_c1(lab, keep=HOUR):
    """Returns the producers' nodes. The observer and the value's file are gone."""
    nodes = {name: lab.node(name) for name in lab.producers}
    handles = {p: node.produce(lab.terms(), lab.file, keep=keep) for p, node in nodes.items()}
    observer = lab.node("observer")
    handles["observer"] = observer.observe(lab.terms(), grace=float("inf"))
    handles["observer"].excuse(consumers=["c1"])
    verdict = lab.finish(handles | {"c0": lab.play("c0")})
    assert verdict["certified_consumers"] == ["c0"]
    observer.close()
    lab.file.unlink()
    return nodes


def kept(lab, name):
    return KeptFolder(lab.folder / "state" / name)


def consume(lab, output=None):
    with lab.node("c1") as node:
        handle = node.consume(lab.terms(), output)
        return handle.result(PATIENCE_S), handle.certificate(PATIENCE_S)


@pytest.mark.mostly_long
@pytest.mark.parametrize("size", [0, 5 * MIB + 1])
def test_a_late_consumer_gets_the_value_once_past_a_liar_and_earns_nothing(make_lab, size):
    lab = make_lab(size=size)
    close_without_c1(lab)
    block = kept(lab, "p0").block("t")
    block.write_bytes(b"?" * block.stat().st_size)

    output, certificate = consume(lab, lab.output("c1"))

    assert output.read_bytes() == lab.value
    assert "c1" in certificate.withheld_consumers
    assert consume(lab, output) == (output, certificate)
    with pytest.raises(AlreadyDelivered):
        consume(lab)
    assert [result.passed for result in audit(lab.path, lab.folder / "state")] == [True]


@pytest.mark.long
def test_a_consumer_that_has_failed_gets_the_value_once_producers_are_asked_to_keep_it(lab):
    nodes = close_without_c1(lab, keep=None)
    lab.node("observer")
    with pytest.raises(nbart.TransferFailed, match="too few"), lab.node("c1", patience=2) as node:
        node.consume(lab.terms())
    for name in ("p1", "p2"):
        nodes[name].produce(lab.terms(), lab.value, keep=HOUR).result(PATIENCE_S)

    assert consume(lab)[0] == lab.value


def test_keeping_ends_in_its_time_or_when_told_and_leaves_nothing(make_lab):
    lab = make_lab(size=100)
    nodes = close_without_c1(lab)
    until_ms = kept(lab, "p0").note("t").until_ms
    assert until_ms / 1000 == pytest.approx(time.time() + HOUR, abs=PATIENCE_S)
    with pytest.raises(UsageError, match="keep must be a number"):
        nodes["p0"].produce(lab.terms(), lab.value, keep=-1)

    nodes["p0"].produce(lab.terms(), lab.value).result(PATIENCE_S)
    assert kept(lab, "p0").note("t").until_ms == until_ms
    nodes["p0"].produce(lab.terms(), lab.value, keep=2 * HOUR).result(PATIENCE_S)
    assert kept(lab, "p0").note("t").until_ms == pytest.approx(until_ms + HOUR * 1000, abs=1)

    nodes["p0"].produce(lab.terms(), lab.value, keep=0)
    soon_s = time.time() - (until_ms / 1000 - HOUR) + 0.5
    nodes["p1"].produce(lab.terms(), lab.value, keep=soon_s)
    for name in ("p0", "p1"):
        nodes[name].close()
        assert list(kept(lab, name).path.iterdir()) == []


def test_a_name_that_is_used_again_is_not_answered_with_the_old_value(lab):
    for name, node in close_without_c1(lab).items():
        node.close(wait=False)
        shutil.rmtree(lab.folder / "state" / name / "t")
    for name in lab.producers:
        node = lab.node(name)
        node._keeping.resume(lambda terms: terms)  # as a service does at its start
        node.produce(lab.terms(), b"another value")
    assert lab.node("c1").consume(lab.terms()).result(PATIENCE_S) == b"another value"


@pytest.mark.long
def test_a_consumer_cannot_make_a_producer_send_without_end(lab):
    close_without_c1(lab)
    lab.node("observer")

    def fetch_anew():
        shutil.rmtree(lab.folder / "state" / "c1", ignore_errors=True)
        return consume(lab)[0]

    # Any two of the three will do, so they last somewhat longer than each does.
    with pytest.raises(nbart.TransferFailed, match="too few"):
        [fetch_anew() for _ in range(2 * MAX_COPIES)]


@pytest.mark.long
def test_a_service_keeps_across_a_kill_and_a_command_stays_in_its_place(lab):
    (service,) = serve(lab, "p0")
    served, unserved = lab.start("p0", "--keep", "inf"), lab.start("p1", "--keep", HOUR)
    observer = lab.node("observer")
    closing = observer.observe(lab.terms(), standby=["p2"])
    closing.excuse(consumers=["c1"])
    lab.play("c0")
    assert served.finish(0) == closing.result(PATIENCE_S).verdict()
    until(lambda: "this command stays" in unserved.stderr)
    observer.close()
    lab.file.unlink()
    shutil.rmtree(lab.folder / "state" / "p0" / "t")  # as pruning would
    service.kill(node=True, parent=True)
    service.start()
    service.ready()

    late = lab.start("c1")

    assert late.finish(1) == closing.result().verdict()
    assert lab.output("c1").read_bytes() == lab.value
    assert "\n    its block is kept for late consumers until" in run("status", lab.path).stdout
