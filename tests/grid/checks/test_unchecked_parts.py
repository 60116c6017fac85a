"""The way of `unchecked(x)` from a worker to the caller."""

from dataclasses import replace

import pytest

from nbart.errors import UsageError
from nbart.grid import current_worker, unchecked
from nbart.grid.engine.events import Vote
from nbart.grid.exchange import codec
from nbart.grid.exchange.messages import Voted
from nbart.grid.values.beside import MAX_CALL_BYTES
from nbart.grid.worker import hosting
from tests.grid.checks.lab import grid_of


def noted(number):
    return number, unchecked((number, current_worker()))


@pytest.fixture(scope="module", params=["without a cache", "with a cache"])
def grid(request, tmp_path_factory):
    cache = tmp_path_factory.mktemp("cache") if request.param == "with a cache" else None
    with grid_of(cache=cache) as grid:
        yield grid


@pytest.mark.mostly_long
def test_each_call_gets_its_own_part_however_it_was_made(grid):
    for _ in range(2):
        results = list(grid.map(noted, range(30), chunksize=8))
        results += [grid.submit(noted, 30).result(), grid.keep(noted, 31).fetch().result()]
        assert [(number, part) for number, (part, _) in results] == [(n, n) for n in range(32)]
        assert {worker for _, (_, worker) in results} <= set(grid.workers)


def test_a_later_call_cannot_take_such_a_result(grid):
    with pytest.raises(UsageError, match="for the caller alone"):
        grid.submit(len, grid.submit(noted, -1)).result()


def test_one_worker_that_sends_a_bad_part_spoils_no_result(grid, monkeypatch):
    def vote(*args, **keywords):
        voted = honest(*args, **keywords)
        return replace(voted, unchecked={0: b"?", 9: b"?"}) if args[3] == "w0" else voted

    honest = hosting.vote
    monkeypatch.setattr(hosting, "vote", vote)
    for number in (100, 101, 102) * 2:
        assert grid.submit(noted, number).result()[1] in {(number, "w1"), (number, "w2")}


def test_a_batch_with_more_parts_than_a_vote_carries_is_split(grid, monkeypatch):
    monkeypatch.setattr(hosting, "MAX_UNCHECKED_PARTS", 2)
    assert [it[1][0] for it in grid.map(noted, range(200, 203), chunksize=3)] == [200, 201, 202]


def test_a_part_that_is_too_long_is_dropped():
    sent = Voted("task1", Vote(), {}, unchecked={0: bytes(MAX_CALL_BYTES + 1), 1: b"part"})
    (heard,) = codec.decode(codec.encode(0, [sent]), "w0", [Voted]).messages
    assert heard.unchecked == {1: b"part"}
