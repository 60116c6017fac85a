import array
import asyncio
import io
import os
import pickle
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

import nbart
from nbart.model.limits import CHUNK_BYTES, MAX_OFFER_BYTES
from nbart.store.source import SMALL_BYTES
from tests.lab import PATIENCE_S, until


@pytest.fixture
def nodes():
    with ExitStack() as stack:
        started = [nbart.Node(f"n{k}") for k in range(4)]
        for node in started:
            stack.callback(node.close, wait=False)
        yield started


def start(nodes, number, value=None):
    """A transfer in which every node has one role or two, and which ones turns with the number."""
    turned = nodes[number % 4 :] + nodes[: number % 4]
    producers, consumers, observer = turned[:3], turned[2:], turned[0]
    members = [n.member for n in producers], [n.member for n in consumers], observer.member
    terms = pickle.loads(pickle.dumps(nbart.Terms(f"t{number}", *members, 1, 1)))
    value = value_of(number) if value is None else value
    for node in producers:
        node.produce(terms, value() if callable(value) else value)
    return [node.consume(terms) for node in consumers], observer.observe(terms)


def value_of(number):
    return random.Random(number).randbytes(number * 997)


@pytest.mark.long
def test_one_node_runs_fifty_transfers_at_once_from_threads(nodes):
    with ThreadPoolExecutor(50) as pool:
        transfers = list(pool.map(lambda number: start(nodes, number), range(50)))
    for number, (consumed, observed) in enumerate(transfers):
        assert [handle.result(PATIENCE_S) for handle in consumed] == [value_of(number)] * 2
        assert observed.result(PATIENCE_S).outcome == "complete"


@pytest.mark.long
def test_one_node_runs_fifty_transfers_at_once_from_asyncio(nodes):
    async def one(number):
        consumed, observed = start(nodes, number)
        assert await asyncio.gather(*consumed) == [value_of(number)] * 2
        return (await observed).outcome

    async def main():
        async with nodes[0], nodes[1], nodes[2], nodes[3]:
            return await asyncio.gather(*map(one, range(50)))

    assert asyncio.run(main()) == ["complete"] * 50


@pytest.mark.mostly_long
@pytest.mark.parametrize("length", [0, 1, 2, 3, *(2 * CHUNK_BYTES + step for step in (-1, 0, 1))])
def test_a_value_arrives_whole_on_either_side_of_a_boundary(make_lab, length):
    lab = make_lab(size=length)
    # Without p0, each consumer must decode the first block.
    consumed = lab.play_all("p0", "observer")
    for name in lab.consumers:
        assert consumed[name].result(PATIENCE_S).read_bytes() == lab.value


@pytest.mark.parametrize("length", [SMALL_BYTES, SMALL_BYTES + 1, 5 * MAX_OFFER_BYTES + 1])
def test_blocks_ride_along_or_are_pulled_from_wherever_the_value_is_held(make_lab, length):
    lab = make_lab(producers=6, consumers=1, f_c=0, size=length)
    terms, forms = lab.terms(), [lab.file, lab.value, lab.file, lab.value]
    for name, value in zip(lab.producers, [io.BytesIO(lab.value), *forms, lab.file], strict=True):
        lab.node(name).produce(terms, value)
    closing = lab.node("observer").observe(terms)
    assert lab.node("c0").consume(terms).result(PATIENCE_S) == lab.value
    assert closing.result(PATIENCE_S).outcome == "complete"


def test_a_buffer_or_a_stream_is_taken_as_it_is_at_the_call(nodes):
    numbers = array.array("d", range(100_000))
    expected = numbers.tobytes()
    from_buffer, _ = start(nodes, 0, numbers)
    numbers[-1] = -1
    from_stream, _ = start(nodes, 1, lambda: io.BytesIO(expected))
    assert from_buffer[0].result(PATIENCE_S) == from_stream[0].result(PATIENCE_S) == expected


def test_text_is_not_guessed_to_be_a_path_or_a_value(lab):
    with pytest.raises(nbart.UsageError, match=r"cannot produce a str. Give bytes"):
        lab.node("p0").produce(lab.terms(), "value.bin")


def test_a_consumer_has_its_value_before_the_close(lab):
    handles = lab.play_all("observer")
    assert handles["c0"].result(PATIENCE_S) == lab.output("c0")
    assert (handles["c0"].done(), handles["c0"].ended(), handles["p0"].done()) == (
        True,
        False,
        False,
    )
    until(lambda: handles["c0"].progress().waiting_for == ("observer",))
    assert handles["c0"].progress().done_bytes == len(lab.value)


def test_a_result_that_times_out_says_for_whom_and_the_transfer_goes_on(lab):
    handle = lab.play("c0")
    with pytest.raises(TimeoutError, match="waiting for summaries from p0, p1 and p2") as raised:
        handle.result(timeout=0.01)
    assert isinstance(raised.value, nbart.Error)
    lab.check_complete(lab.finish(lab.play_all("c0") | {"c0": handle}))


def test_a_cancelled_await_leaves_the_transfer_running(lab):
    handle = lab.play("c0")
    with pytest.raises(TimeoutError):
        asyncio.run(asyncio.wait_for(handle, 0.01))
    lab.check_complete(lab.finish(lab.play_all("c0") | {"c0": handle}))


def test_a_cancelled_role_can_be_started_again_at_once(lab):
    node = lab.node("c0")
    first = lab.play("c0", node=node)
    with pytest.raises(nbart.UsageError, match="already running as consumer"):
        lab.play("c0", node=node)
    assert first.cancel()
    second = lab.play("c0", node=node)
    with pytest.raises(nbart.Cancelled):
        first.result(PATIENCE_S)
    lab.check_complete(lab.finish(lab.play_all("c0") | {"c0": second}))
    assert not second.cancel()


def test_leaving_with_waits_for_the_close(lab):
    lab.play_all("p0")
    with lab.node("p0") as node:
        handle = node.produce(lab.terms(), lab.value)
    assert "p0" in handle.result(0).certified_producers


def test_an_exception_stops_the_node_at_once_and_frees_it(lab):
    with pytest.raises(ZeroDivisionError), lab.node("c0") as node:  # noqa: PT012
        handle = node.consume(lab.terms())
        raise ZeroDivisionError
    with pytest.raises(nbart.Cancelled):
        handle.result(PATIENCE_S)
    with pytest.raises(nbart.UsageError, match="closed"):
        node.consume(lab.terms())


def test_leaving_with_raises_an_error_that_nobody_has_seen(lab):
    with pytest.raises(nbart.NotFinished, match="timed out"), lab.node("p0") as node:
        node.produce(lab.terms(), lab.value, timeout=0)


def test_a_member_that_hears_nothing_runs_out_of_patience(lab):
    with pytest.raises(nbart.NotFinished, match="no word from the observer"):
        lab.play("c0", patience=0.1).result(PATIENCE_S)


def test_more_open_transfers_than_the_limit_are_refused(lab, monkeypatch):
    monkeypatch.setattr("nbart.node.registry.MAX_OPEN_ROLES", 2)
    node = lab.node("c0")
    for transfer in "ab":
        node.consume(lab.terms(transfer))
    with pytest.raises(nbart.UsageError, match="the limit"):
        node.consume(lab.terms("c"))


def test_a_host_name_is_resolved(lab):
    lab.edit("127.0.0.1", "localhost")
    lab.check_complete(lab.finish(lab.play_all()))


def test_a_closed_node_leaves_no_thread_descriptor_or_folder(tmp_path):
    program = """
import os, threading, nbart
def transfer():
    with nbart.Node() as a, nbart.Node() as b:
        terms = nbart.Terms("t", [a.member], [b.member], a.member, 0, 0)
        a.produce(terms, bytes(2_000_000)), a.observe(terms), b.consume(terms)
    return len(os.listdir("/dev/fd")), [t for t in threading.enumerate() if "nbart" in t.name]
first, second = transfer(), transfer()
assert first == second and not second[1], (first, second)
"""
    subprocess.run(
        [sys.executable, "-c", program], check=True, env=os.environ | {"TMPDIR": str(tmp_path)}
    )
    assert list(tmp_path.iterdir()) == []


def test_importing_nbart_configures_nothing_and_loads_no_dependency():
    program = """
import logging, signal, sys, nbart
assert not {"zmq", "structlog", "nacl", "click"} & set(sys.modules)
nbart.Node().close()
import structlog
assert not structlog.is_configured() and not logging.root.handlers
assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
