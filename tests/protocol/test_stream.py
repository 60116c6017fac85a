from collections import deque
from random import Random

import pytest

from nbart.model.messages import Segment
from nbart.protocol import stream
from nbart.protocol.stream import Stream


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(stream, "PIECE_BYTES", 10)
    monkeypatch.setattr(stream, "WINDOW_BYTES", 5000)


def converse(ends, rng, seconds, loss=0.0, per_step=10, start=0):
    """What each end receives, and how many pieces were sent, over connections that reset."""
    ways, got, pieces = (deque(), deque()), ([], []), 0
    for step in range(start * 10, (start + seconds) * 10):
        for k, end in enumerate(ends):
            sent = end.due(step / 10)
            pieces += sum(bool(segment.data or segment.last) for segment in sent)
            ways[k].extend(sent)
            if rng.random() < loss:
                ways[k].clear()
            for _ in range(min(per_step, len(ways[1 - k]))):
                if (message := end.receive(ways[1 - k].popleft())) is not None:
                    got[k].append(message)
    return got, pieces


@pytest.mark.parametrize("seed", range(20))
def test_messages_arrive_in_order_and_once_whatever_is_lost(seed):
    rng, ends = Random(seed), (Stream(1), Stream(1))
    sent = [[rng.randbytes(rng.choice([0, 3, 10, 45])) for _ in range(40)] for _ in ends]
    for end, messages in zip(ends, sent, strict=True):
        for message in messages:
            end.queue(message)
    got, _ = converse(ends, rng, 200, loss=0.3)
    assert list(got) == sent[::-1]
    assert [end.acknowledged_bytes for end in ends] == [sum(map(len, each)) for each in sent]


def test_a_slow_connection_is_sent_no_piece_twice():
    ends = Stream(1), Stream(1)
    ends[0].queue(bytes(1000))
    got, pieces = converse(ends, Random(0), 100, per_step=1)
    assert (got[1], pieces) == ([bytes(1000)], 100)


def test_an_end_that_is_opened_anew_gets_whole_messages():
    sender = Stream(1)
    sender.queue(message := Random(0).randbytes(1000))
    assert converse((sender, Stream(1)), Random(0), 2, per_step=1)[0][1] == []
    assert converse((sender, Stream(2)), Random(0), 50, start=2)[0][1] == [message]


def test_a_message_without_end_is_not_kept(monkeypatch):
    monkeypatch.setattr(stream, "MAX_MESSAGE_BYTES", 100)
    end = Stream(1)
    assert not any(end.receive(Segment(1, 1, k, 0, False, bytes(10), k == 20)) for k in range(21))
    assert end.overflowed
