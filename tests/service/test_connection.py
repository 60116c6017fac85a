"""`cluster.connect`."""

import asyncio
import io
import os
import time
from contextlib import ExitStack

import pytest

import nbart
from nbart.model.control import NamedTerms, Produce
from nbart.service import values
from tests.lab import MIB, PATIENCE_S, Lab, until
from tests.service.services import alone, listing, serve


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with ExitStack() as stack:
        yield serve(Lab(tmp_path_factory.mktemp("served"), stack), "p0")[0]


@pytest.mark.parametrize(
    "value", [b"", b"small", bytearray(b"m" * 100_000), b"l" * (5 * MIB)], ids=len
)
@pytest.mark.parametrize("as_stream", [False, True])
def test_a_value_of_any_size_goes_from_memory_to_memory_once(service, value, as_stream):
    terms = alone(service.lab, f"memory-{len(value)}-{as_stream}")
    with service.connect() as node:
        assert node.member == terms.observer
        consuming, observing = node.consume(terms), node.observe(terms)
        producing = node.produce(terms, io.BytesIO(value) if as_stream else value)
        assert isinstance(producing, nbart.Handle)
        assert consuming.result(PATIENCE_S) == value
    assert producing.result(0) == observing.result(0) == consuming.certificate(0)
    assert producing.result(0).certified_consumers == ("p0",)
    assert consuming.progress().state == "closed"
    assert listing(service, "kept") == listing(service, "spool") == listing(service, "open") == []
    with pytest.raises(nbart.AlreadyDelivered):
        service.connect().consume(terms).result(PATIENCE_S)


def test_handles_can_be_awaited(service, tmp_path):
    async def main():
        async with service.connect() as node:
            terms = alone(service.lab, "awaited")
            node.observe(terms), node.produce(terms, service.lab.file)
            return await node.consume(terms, tmp_path / "out")

    assert asyncio.run(main()).read_bytes() == service.lab.value


def test_a_cancelled_role_can_be_resumed_at_once(service):
    node, terms = service.connect(), alone(service.lab, "cancelled")
    first = node.consume(terms)
    assert first.progress().waiting_for == ("p0",)
    with pytest.raises(nbart.NotFinished, match="waiting for summaries from p0"):
        first.result(0.01)
    assert first.cancel()
    second = node.consume(terms)
    with pytest.raises(nbart.Cancelled):
        first.result(PATIENCE_S)
    node.observe(terms), node.produce(terms, b"value")
    assert second.result(PATIENCE_S) == b"value"


def test_an_exception_cancels_the_roles_and_detaching_leaves_them(service):
    terms = alone(service.lab, "left")
    with pytest.raises(ZeroDivisionError), service.connect() as node:
        node.produce(terms, b"value") and 1 / 0
    assert "left.producer" not in listing(service, "open")
    with service.connect() as node:
        handle = node.produce(terms, b"value")
        node.detach()
    with pytest.raises(nbart.NotFinished, match="goes on"):
        handle.result(0)
    with pytest.raises(nbart.UsageError, match="closed"):
        node.observe(terms)
    with service.connect() as node:
        node.observe(terms)
        assert node.consume(terms).result(PATIENCE_S) == b"value"


def test_closing_raises_an_error_that_nobody_has_seen(service):
    with pytest.raises(nbart.NotFinished, match="timed out"), service.connect() as node:
        node.produce(alone(service.lab, "unseen"), b"").expire()


def test_a_silent_pipe_is_read_no_longer_than_the_timeout(service, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(nbart.NotFinished, match="Nothing was signed"):
        service.connect().produce(alone(service.lab, "silent"), tmp_path / "pipe", timeout=0.01)


def test_a_second_request_waits_for_the_same_role_and_may_shorten_its_time(service):
    node, terms = service.connect(), alone(service.lab, "twice")
    first = node.observe(terms, grace=5)
    with pytest.raises(nbart.UsageError, match="already running as observer in twice"):
        node.observe(terms, grace=6)
    for handle in node.observe(terms, timeout=0.05), first:
        with pytest.raises(nbart.NotFinished, match="twice"):
            handle.certificate()


@pytest.mark.parametrize("how", ["stand_by", "excuse"])
def test_an_observer_can_be_told_whom_not_to_wait_for_and_remembers_it(service, how):
    lab, node = service.lab, service.connect()
    terms = lab.terms(how, consumers=["p0"], faulty_consumers=0, observer="p0")
    observing = node.observe(terms, grace=float("inf"))
    with pytest.raises(nbart.UsageError, match="'c0' is not a producer"):
        getattr(observing, how)(["c0"])
    getattr(observing, how)(["p2"])
    service.kill(node=True)
    node.consume(terms), node.produce(terms, b"value")
    with lab.node("p1") as other:
        other.produce(terms, b"value")
    assert observing.result(PATIENCE_S).certified_producers == ("p0", "p1")


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda node, terms: node.produce(terms, "text"), "cannot produce a str"),
        (lambda node, terms: node.produce("t", b""), "give nbart.Terms"),
        (lambda node, terms: node.produce(terms, b"", timeout="1"), "timeout must be a number"),
        (lambda node, terms: node.produce(terms, b"x" * MIB, patience=0), "patience must be"),
        (lambda node, terms: node.consume(terms, "/dev/stdout"), "it is a stream"),
        (lambda node, terms: node.consume(terms, unpack=True), "only into an output"),
        (lambda node, terms: node.observe(terms, standby="p0"), "give a list of names"),
    ],
)
def test_bad_arguments_are_refused_and_leave_nothing(service, call, cause):
    with service.connect() as node, pytest.raises(nbart.UsageError, match=cause):
        call(node, alone(service.lab, "bad"))
    assert listing(service, "spool") == []
    assert not [name for name in listing(service, "open") if name.startswith("bad.")]


def test_only_a_dead_clients_spool_is_swept(tmp_path):
    spool = tmp_path / "p0/.service/spool"
    spool.mkdir(parents=True)
    alive = values.Spooled(tmp_path / "p0")
    for name in ("dead", "accepted", "young"):
        (spool / name).touch()
    for path in (alive.path, spool / "dead", spool / "accepted"):
        os.utime(path, (time.time() - 3600,) * 2)
    values.sweep(spool, lambda: [Produce(NamedTerms("t"), spool / "accepted")])
    assert set(os.listdir(spool)) == {alive.path.name, "accepted", "young"}
    del alive
    until(lambda: len(os.listdir(spool)) == 2)
