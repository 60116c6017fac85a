"""What a worker says on its link is data, and is checked."""

import math
import pickle
import threading
from queue import SimpleQueue

import pytest

from nbart.errors import Malformed
from nbart.grid import Grid
from nbart.grid.engine.effects import Copy, Probe
from nbart.grid.engine.events import Arrived, Failure, Missed, Moved, Vote
from nbart.grid.exchange import codec
from nbart.grid.exchange.channel import Heard
from nbart.grid.exchange.holdings import fingerprint_of
from nbart.grid.exchange.messages import (
    CertificateWanted,
    Enrol,
    OtherVersion,
    Piece,
    Pull,
    Stop,
    TicketedCopy,
    Voted,
)
from nbart.grid.members.allowance import Allowance
from nbart.grid.worker.worker_node import nodes
from tests.grid import packets
from tests.grid.scenes import on, wait_for
from tests.grid.threads import Threads


@pytest.mark.parametrize("message", packets.SAMPLES, ids=lambda it: type(it).__name__)
def test_each_message_is_read_as_it_was_written(message):
    assert codec.decode(codec.encode(7, [message]), "w1", packets.ALL) == (7, [message])


def test_messages_that_share_packets_arrive_whole_and_in_order():
    sent = packets.SAMPLES[:-1] * 40
    read = [codec.decode(data, "w1", packets.ALL) for data in codec.packets(7, sent)]
    assert [message for packet in read for message in packet.messages] == sent
    assert {packet.session for packet in read} == {7}
    assert len(read) < 10


@pytest.mark.long
def test_any_bytes_are_read_or_refused_at_a_bounded_cost():
    worst = packets.fuzz(rounds=1500, seed=1)
    assert worst.read > 100
    assert worst.memory_bytes < 16 * 2**20


def test_a_notice_speaks_only_for_its_sender_and_its_text_stays_text():
    data = codec.encode(0, [Arrived("task1", "w2"), Missed("task1", "w2", "w0", "\x1b[2J\n")])
    assert codec.decode(data, "w1", packets.ALL).messages == [
        Arrived("task1", "w1"),
        Missed("task1", "w1", "w0", r"\x1b[2J\n"),
    ]


def test_a_vote_brings_only_so_much_text():
    vote = Vote((), Failure("x" * 10_000, "y" * 100_000))
    data = codec.encode(0, [Voted("task1", vote, dict.fromkeys(range(100), "\0" * 16_000))])
    (read,) = codec.decode(data, "w1", packets.ALL).messages
    assert sum(map(len, [*read.vote.failure, *read.traces.values()])) < 300_000


def test_a_message_of_a_kind_that_is_not_accepted_is_refused():
    with pytest.raises(Malformed, match="may not send"):
        codec.decode(codec.encode(0, [Stop()]), "w1", [Arrived])


def test_a_packet_of_another_version_is_not_read(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(codec, "VERSION", 2)
        data = codec.encode(0, [Stop()])
    assert codec.decode(data, "w1", packets.ALL).messages == [OtherVersion(2)]


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_a_result_that_is_outvoted_is_never_unpickled(tmp_path):
    with Grid(Threads(3), grace=math.inf, progress=False) as grid:
        kept = grid.keep(on(["w0"], lambda: Trap(tmp_path / "sprung"), int))
        assert grid.submit(on(["w0"], lambda _: Trap(tmp_path / "sprung"), abs), kept).result() == 0
        assert "w0" in kept.certificate().withheld_producers
    assert not (tmp_path / "sprung").exists()


def send_a_pickle(channel, tmp_path):
    channel.link.send(pickle.dumps([Trap(tmp_path / "sprung")]))


def give_orders(channel, _):
    channel.send([Stop()])


def chatter(channel, _):
    channel.send([Moved("task1", "w1")] * 40_000)


def ask_for_certificates(channel, _):
    channel.send([CertificateWanted(f"job{number}") for number in range(2000)])


def send_a_long_name(channel, _):
    channel.send([CertificateWanted("x" * 1_000_000)])


def draw_orders_by_false_arrivals(channel, _):
    channel.send([Arrived("nothing", "w1")] * 40_000)


def pull_without_end(channel, _):
    channel.send([Pull(number, "task1", bytes(32), 0) for number in range(100)])


@pytest.mark.mostly_long
@pytest.mark.parametrize(
    "misdeed",
    [
        send_a_pickle,
        give_orders,
        chatter,
        ask_for_certificates,
        send_a_long_name,
        draw_orders_by_false_arrivals,
        pull_without_end,
    ],
)
def test_a_worker_that_abuses_its_link_is_put_out_and_the_grid_goes_on(tmp_path, caplog, misdeed):
    before = set(nodes)
    with Grid(Threads(4), progress=False) as grid:
        (worker,) = (nodes[key] for key in nodes.keys() - before if key[1] == "w1")
        misdeed(worker.session.driver, tmp_path)
        wait_for(lambda: grid.status().workers[1].state == "gone")
        assert grid.submit(abs, -1).result() == 1
    assert "w1 is put out of the grid" in caplog.text
    assert not (tmp_path / "sprung").exists()


def test_an_invitation_cannot_have_its_signature_checked_without_end():
    allowance, asking = Allowance(0.0), Heard(None, 0, [Enrol(packets.KEY, bytes(64))], 200)
    assert all(allowance.spend(asking, 5.0 * turn) for turn in range(1000))
    assert not all(allowance.spend(asking, 5000.0) for _ in range(1000))


@pytest.fixture
def trio():
    """A grid in which w0 and w1 have a link, and its workers by name."""
    before = set(nodes)
    with Grid(Threads(3), progress=False) as grid:
        workers = {key[1]: nodes[key] for key in nodes.keys() - before}
        grid._driver.loop.post(grid._driver.members.probe, Probe("w0", "w1"))
        wait_for(lambda: "w1" in workers["w0"].exchange.channels)
        wait_for(lambda: "w0" in workers["w1"].exchange.channels)
        yield grid, workers


@pytest.mark.mostly_long
@pytest.mark.parametrize("traces", [dict.fromkeys(range(1024), "x"), {0: "x" * 250_000}])
def test_votes_with_many_tracebacks_at_one_moment_are_within_the_bounds(trio, caplog, traces):
    grid, workers = trio
    (channel := workers["w1"].session.driver).send([Voted("task0", Vote(()), traces)] * 10)
    wait_for(lambda: not channel.link.unsent_bytes or "put out" in caplog.text)
    assert grid.submit(abs, -1).result() == 1
    assert "put out" not in caplog.text


@pytest.mark.parametrize("source", ["driver", "w0"])
def test_a_worker_cannot_test_a_guess_at_a_result_by_pulling_it(trio, source):
    grid, workers = trio
    holder, guesser = (workers.get(source) or grid._driver).exchange, workers["w1"].exchange
    right = fingerprint_of(b"yes", raw=True)
    holder.holdings.put("task7", right.digest, b"yes", made=True)
    guesser.copier._tell = (told := SimpleQueue()).put
    guesser._loop.post(guesser.obey, TicketedCopy("w1", "task7", right, source, bytes(32)))
    assert isinstance(told.get(timeout=60), Missed)
    grid._driver.loop.post(grid._driver.members.copy, Copy("w1", "task7", right, source))
    wait_for(lambda: guesser.holdings.find("task7", right.digest) == b"yes")


@pytest.mark.mostly_long
@pytest.mark.parametrize(("count", "in_each"), [(1, 200), (2000, 1)])
def test_a_worker_cannot_pile_up_work_on_the_loop_of_another(trio, count, in_each):
    _, workers = trio
    victim, channel = workers["w0"].exchange, workers["w1"].exchange.channels["w0"]
    victim._loop.post((resume := threading.Event()).wait, 60)
    for _ in range(count):
        channel.send([Piece(0, 0, b"")] * in_each)
    wait_for(lambda: not channel.link.unsent_bytes)
    resume.set()
    assert victim._loop.call(lambda: "w1" not in victim.channels)


def test_a_pull_without_a_digest_does_not_get_what_the_source_has_computed(trio):
    grid, workers = trio
    right, puller = fingerprint_of(b"yes", raw=True), workers["w1"].exchange
    workers["w0"].exchange.holdings.put("task7", right.digest, b"yes", made=True)
    puller.copier.take = lambda _, piece: pieces.put(piece)
    pieces, ticket = SimpleQueue(), grid._driver.members.tickets.issue("w0", "w1", "task7")
    for digest, data in ((b"", b""), (right.digest, b"yes")):
        puller.channels["w0"].send([Pull(0, "task7", digest, 0, ticket)])
        assert pieces.get(timeout=60).data == data
