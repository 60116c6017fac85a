"""What happens to an unchecked part in a graph does not depend on how the graph is cut."""

import pytest
from dask import bag, delayed

from nbart.errors import UsageError
from nbart.grid import JobFailed, current_worker, once, unchecked
from nbart.grid.graphs.parts import take
from nbart.grid.values.definitions import StandIn


def noted(number):
    return number, unchecked(f"{current_worker():<{3000 + number}}")


@pytest.mark.long
def test_a_task_cannot_take_such_a_result_though_both_run_in_one_call(grid):
    with pytest.raises(UsageError, match="for the caller alone"):
        grid.compute(delayed(lambda result: result[0])(delayed(noted)(1)))


def test_a_task_on_the_driver_cannot_take_it_either(grid):
    written = []
    with pytest.raises(UsageError, match="for the caller alone"):
        grid.compute(delayed(once(written.append))(delayed(noted)(1)))
    assert written == []


def test_the_chunks_of_a_collection_may_have_such_parts(grid):
    (results,) = grid.compute(bag.from_sequence(range(3), npartitions=3).map(noted))
    assert [number for number, _ in results] == [0, 1, 2]


def test_a_task_can_take_a_result_whose_marked_part_was_left_out(grid):
    assert grid.compute(delayed(abs)(delayed(lambda: noted(-1)[0])())) == (1,)


def test_the_bound_is_for_each_task_and_its_neighbours_can_be_taken(grid):
    numbers = [delayed(abs)(-n) for n in range(40)]
    marked = [delayed(noted)(n) for n in range(40)]
    *results, total = grid.compute(*marked, delayed(sum)(numbers))
    assert [number for number, _ in results] == list(range(40))
    assert {worker.strip() for _, worker in results} <= set(grid.workers)
    assert total == 780


def test_a_task_can_take_a_result_from_a_bundle_that_has_such_a_part(grid):
    bundle = grid.keep(lambda: ["", noted(1), "checked"])
    assert grid.submit(getattr, StandIn(take, (bundle, {7: 2})), "results").result() == {
        7: "checked"
    }
    with pytest.raises(UsageError, match="for the caller alone"):
        grid.submit(len, StandIn(take, (bundle, {7: 1}))).result()


def test_a_writer_a_run_and_a_mapreduce_job_cannot_take_a_future_with_such_a_part(grid):
    future = grid.submit(noted, 1)
    with pytest.raises(UsageError, match="for the caller alone"):
        grid.compute(delayed(once(len))(future))
    with pytest.raises(JobFailed, match="for the caller alone"):
        grid.run(lambda found: repr(found).encode(), future)
    with pytest.raises(JobFailed, match="for the caller alone"):
        grid.mapreduce(lambda found: [(0, type(found[1]) is str)], lambda _, it: sum(it), [future])
