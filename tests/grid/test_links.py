"""What a worker says on its link is data, and is checked."""

import json
import math
import pickle

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nbart.errors import Malformed
from nbart.grid import Grid
from nbart.grid.engine.events import Arrived
from nbart.grid.exchange import messages
from nbart.grid.worker.worker_node import nodes
from tests.grid.scenes import on, wait_for
from tests.grid.threads import Threads

WORDS = ["voted", "certificate", "arrived", "moved", "missed", "unreachable", "0" * 64]
plain = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(WORDS) | st.text(),
    lambda inner: st.lists(inner, max_size=5),
    max_leaves=8,
)


@settings(deadline=None, max_examples=60, derandomize=True)
@given(
    st.builds(lambda word, rest: [[word, *rest]], st.sampled_from(WORDS), st.lists(plain)) | plain
)
def test_any_message_is_either_read_or_refused(document):
    data = b"?" + json.dumps(document).encode()
    for decode in (lambda it: messages.decode_notices("w1", it), messages.decode_pull):
        try:
            read = decode(data)
        except Malformed:
            continue
        assert isinstance(read, list | messages.Pull)


def test_a_notice_speaks_only_for_its_sender_and_its_text_stays_text():
    data = messages.encode_notices([Arrived("task1", "w2")])
    assert messages.decode_notices("w1", data) == [Arrived("task1", "w1")]
    (missed,) = messages.decode_notices("w1", b'N[["missed", "task1", "w0", "\\u001b[2J\\n"]]')
    assert missed.why == r"\x1b[2J\n"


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


@pytest.mark.parametrize("start", [messages.ORDERS, messages.NOTICES])
def test_a_worker_that_sends_a_pickle_is_put_out_and_nothing_is_unpickled(tmp_path, caplog, start):
    before = set(nodes)
    with Grid(Threads(4), progress=False) as grid:
        (worker,) = (nodes[key] for key in nodes.keys() - before if key[1] == "w1")
        worker.exchange.links["driver"].send(start + pickle.dumps([Trap(tmp_path / "sprung")]))
        wait_for(lambda: grid.status().workers[1].state == "gone")
        assert grid.submit(abs, -1).result() == 1
    assert "w1 is put out of the grid" in caplog.text
    assert not (tmp_path / "sprung").exists()
