"""SIGHUP."""

import re
import signal

import psutil
import pytest

import nbart
from nbart.cli.ports import reserved_ports
from nbart.cluster import node_entry
from tests.lab import PATIENCE_S, until
from tests.service.services import listing, serve

SHUT_OUT = "does not admit this node's key"


def pair(lab, transfer, producer):
    roles = {"producers": [producer], "consumers": ["c0"], "observer": "c0"}
    return lab.terms(transfer, **roles, faulty_producers=0, faulty_consumers=0, blocks=1)


def remove_p2(lab):
    entry = node_entry(nbart.Cluster.load(lab.path).members["p2"])
    lab.edit(entry, "")
    lab.edit('"p1", "p2"]', '"p1", "c1"]')
    return entry


def shut_out(handle):
    return any(SHUT_OUT in warning for warning in handle.progress().warnings)


@pytest.mark.long
def test_a_removed_node_is_cut_off_until_it_is_put_back(lab):
    (service,) = serve(lab, "c0")
    node, p2 = service.connect(), lab.node("p2")
    terms, later = pair(lab, "t", "p2"), pair(lab, "later", "p2")
    consuming = node.consume(terms)
    producing = p2.produce(terms, b"value")
    assert consuming.result(PATIENCE_S) == b"value"
    entry = remove_p2(lab)
    service.reload()
    until(lambda: shut_out(producing))
    with pytest.raises(nbart.UsageError, match="p2, whose key was removed"):
        node.consume(later)

    service.kill(node=True, parent=True)  # the open role still names p2
    service.start()
    observing = node.observe(pair(lab, "other", "p1"))
    fresh = p2.produce(later, b"")
    until(lambda: shut_out(fresh))
    ports = {c.raddr.port for c in psutil.Process(service.node.pid).net_connections() if c.raddr}
    assert lab.ports["p2"] not in ports
    assert not observing.done()

    lab.edit("[terms]", f"{entry}\n[terms]")
    service.reload()
    assert node.observe(terms).result(PATIENCE_S).certified_producers == ("p2",)
    assert producing.result(PATIENCE_S).closed


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [("[terms]", "[terms", "cluster.toml"), ("OWN_PORT", "1", "c0 itself has changed")],
)
def test_a_file_with_an_error_changes_nothing_even_after_a_restart(lab, old, new, cause):
    (service,) = serve(lab, "c0")
    node, p2, terms = service.connect(), lab.node("p2"), pair(lab, "t", "p2")
    remove_p2(lab)
    lab.edit(old.replace("OWN_PORT", str(lab.ports["c0"])), new)
    assert cause in service.reload("not reloaded")["error"]
    service.kill(node=True)
    node.observe(terms), p2.produce(terms, b"value")
    assert node.consume(terms).result(PATIENCE_S) == b"value"


def test_new_defaults_and_a_new_endpoint_count_from_the_reload(lab):
    lab.move("c0", None)
    (service,) = serve(lab, "c0")
    node, terms = service.connect(), pair(lab, "t", "p2")
    consuming = node.consume(terms)
    (port,) = lab.stack.enter_context(reserved_ports(1))
    lab.move("p2", f"tcp://127.0.0.1:{port}")
    lab.path.write_text(
        re.sub(r"consumers = \[.*", 'consumers = ["c1", "p0"]', lab.path.read_text())
    )
    service.node.send_signal(signal.SIGHUP)  # the pid that `status` shows will do too
    until(lambda: service.log("reloaded"))
    refused = service.ask(consume={"terms": {"transfer": "u"}}).refused
    assert "c0 is not a consumer" in refused.message
    service.kill(node=True)
    lab.node("p2").produce(pair(lab, "t", "p2"), b"value")
    assert consuming.result(PATIENCE_S) == b"value"


def test_a_member_that_only_a_request_named_is_let_in_while_a_role_needs_it(lab):
    (service,) = serve(lab, "c0")
    node, guest = service.connect(), lab.stack.enter_context(nbart.Node("guest", bind=None))
    first, second = pair(lab, "first", guest.member), pair(lab, "second", guest.member)
    node.observe(first)
    consuming = node.consume(first)
    service.reload()
    assert guest.produce(first, b"value").result(PATIENCE_S) == consuming.certificate(PATIENCE_S)
    until(lambda: not listing(service, "open"))
    service.reload()
    producing = guest.produce(second, b"value", timeout=PATIENCE_S)
    until(lambda: shut_out(producing))
    node.observe(second), node.consume(second)
    assert producing.result().certified_producers == ("guest",)
