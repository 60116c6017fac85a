"""What `map` takes from its caller at once, so that later changes do not reach its calls."""

import threading
from functools import partial

import numpy as np
import pytest

from nbart import UsageError

COUNT = 12


def test_each_map_of_a_loop_sees_the_variables_of_its_own_turn(grid):
    class Model:
        offset = 0

    def scaled(settings, table, n):
        return n * factor + Model.offset + settings["turn"] + int(table[-1])

    settings, table, found = {}, np.zeros(20_000), []
    for factor in (1, 2, 3):
        Model.offset = settings["turn"] = table[-1] = factor
        found.append(grid.map(partial(scaled, settings), [table] * COUNT, range(COUNT)))
    assert [list(it) for it in found] == [[(n + 3) * it for n in range(COUNT)] for it in (1, 2, 3)]


def test_an_object_that_the_function_and_an_item_both_hold_stays_one(grid):
    missing = object()
    found = grid.map(lambda it: it is missing, [1, missing, object()] * 2, chunksize=2)
    assert list(found) == [False, True, False] * 2


def test_the_function_and_the_items_may_each_hold_results_and_large_arrays(grid):
    def total(kept, ones, row):
        return kept + row[0] + int(ones.sum() + row[1].sum())

    function = partial(total, grid.keep(int, 100), np.ones(10_000))
    rows = [(grid.submit(int, n), np.full(10_000, 2.0)) for n in range(3)]
    assert list(grid.map(function, rows, chunksize=2)) == [30_100, 30_101, 30_102]


@pytest.mark.long
def test_what_does_not_pickle_fails_when_its_result_is_taken(grid):
    found = grid.map(id, [threading.Lock()] * 2)
    with pytest.raises(UsageError, match="cannot be sent"):
        next(found)
