"""What a worker says on its link is data, and is checked."""

import math
import pickle

import pytest

from nbart.errors import Malformed
from nbart.grid import Grid
from nbart.grid.engine.events import Arrived, Failure, Missed, Moved, Vote
from nbart.grid.exchange import codec
from nbart.grid.exchange.messages import CertificateWanted, OtherVersion, Pull, Stop, Voted
from nbart.grid.worker.worker_node import nodes
from tests.grid import packets
from tests.grid.scenes import on, wait_for
from tests.grid.threads import Threads


@pytest.mark.parametrize("message", packets.SAMPLES, ids=lambda it: type(it).__name__)
def test_each_message_is_read_as_it_was_written(message):
    assert codec.decode(codec.encode(7, [message]), "w1", packets.ALL) == (7, [message])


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


def pull_without_end(channel, _):
    channel.send([Pull(number, "task1", bytes(32), 0) for number in range(100)])


@pytest.mark.parametrize(
    "misdeed",
    [send_a_pickle, give_orders, chatter, ask_for_certificates, send_a_long_name, pull_without_end],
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


def test_a_peer_cannot_pull_a_value_whose_digest_it_does_not_know():
    before, pieces = set(nodes), []
    with Grid(Threads(3), progress=False) as grid:
        delivery = grid.run(bytes, 10, producers=["w0"], consumers=["w0"])
        (worker,) = (nodes[key] for key in nodes.keys() - before if key[1] == "w0")

        class Thief:
            unacknowledged = 0

            def send(self, sent, counted):
                pieces.extend(sent)

        worker.exchange.channels["thief"] = Thief()
        worker.exchange.hear_copy("thief", Pull(0, delivery._value, b"", 0))
    assert [piece.data for piece in pieces] == [b""]
