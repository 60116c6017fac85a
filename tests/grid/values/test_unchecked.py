"""Parts of a result that travel beside the vote."""

import copy
import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from nbart.errors import Error, UsageError
from nbart.grid import scratch, unchecked, values
from nbart.grid.exchange import outcomes
from nbart.grid.values import beside, plain
from nbart.grid.values.definitions import StandIn
from nbart.grid.worker import inputs, replica
from nbart.grid.worker.context import current_worker
from nbart.grid.worker.work import Part, Work

both_forms = pytest.mark.parametrize("is_plain", [False, True])


def run(folder, function, rows=((),), worker="w0", is_plain=False, arguments=()):
    part = Part(values.ship((function, list(rows), {}))[0], arguments)
    report = replica.run(Work("task", ("out",), (part,), plain=is_plain), {}, folder, worker)
    assert report.outputs, report.failure
    return report


def read(report, folder, parts, is_plain=False, place=0, calls=1):
    content = report.outputs[0].content
    entry = outcomes.entries(content, calls)[place]
    return outcomes.read(
        content, entry, {}, lambda: folder / "got", plain=is_plain, unchecked=parts
    )


def test_outside_a_worker_it_gives_its_argument():
    assert unchecked(thing := object()) is thing


@both_forms
def test_workers_agree_whatever_the_parts_are_and_the_caller_gets_them(tmp_path, is_plain):
    def timed():
        name, twice = unchecked(unchecked(current_worker())), unchecked([current_worker()])
        return {"x": (1, name), "more": [twice, twice, unchecked(np.arange(3))]}

    one, other = (run(tmp_path, timed, worker=it, is_plain=is_plain) for it in ("w0", "w11"))
    assert one.outputs == other.outputs
    got = read(one, tmp_path, [other.unchecked[0]], is_plain)
    assert got["x"] == (1, "w11")
    assert got["more"][0] is got["more"][1] == ["w11"]
    assert got["more"][2].tolist() == [0, 1, 2]


@pytest.mark.parametrize("part", [None, 0, -3, "", 0.5])
@both_forms
def test_the_whole_result_may_be_unchecked(tmp_path, part, is_plain):
    report = run(tmp_path, lambda: unchecked(part), is_plain=is_plain)
    assert read(report, tmp_path, [report.unchecked[0]], is_plain) == part


def test_a_part_may_be_an_attribute_be_copied_and_come_with_files(tmp_path):
    def fit():
        (scratch() / "log").write_text("done")
        return copy.deepcopy(SimpleNamespace(seconds=unchecked(0.5), log=scratch() / "log"))

    report = run(tmp_path, fit)
    got = read(report, tmp_path, [b"", report.unchecked[0]])
    assert (got.seconds, got.log.read_text()) == (0.5, "done")


@both_forms
def test_a_liars_parts_are_passed_over(tmp_path, is_plain):
    report = run(tmp_path, lambda: [unchecked(1), unchecked(2)], is_plain=is_plain)
    lies = [b"", b"junk", pickle.dumps([3, 4]), *map(plain.dumps, ([3], "ab", [3, "4" * 5000]))]
    assert read(report, tmp_path, [*lies, report.unchecked[0]], is_plain) == [1, 2]
    with pytest.raises(Error, match="unchecked part"):
        read(report, tmp_path, lies, is_plain)


def test_a_part_that_upsets_a_constructor_is_passed_over(tmp_path):
    report = run(tmp_path, lambda: StandIn(float, (unchecked("1.5"),)))
    assert read(report, tmp_path, [plain.dumps(["no"]), report.unchecked[0]]) == 1.5


@both_forms
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: unchecked("x" * 5000), "more than 4,096 bytes"),
        (lambda: unchecked(SimpleNamespace()), "not plain data.*SimpleNamespace"),
        (lambda: unchecked([unchecked(1)]), "unchecked already"),
        (lambda: unchecked(scratch()), "no files"),
        (lambda: 1 if unchecked(0) else 2, "can only be returned"),
        (lambda: unchecked(0) == 0, "can only be returned"),
        (lambda: str(unchecked(0)), "can only be returned"),
        (lambda: {unchecked(0)}, "can only be returned"),
        (lambda: np.array(unchecked([1.0, 2.0])), "can only be returned"),
        (lambda: pd.DataFrame({"a": [1, 2]}).assign(t=unchecked([3, 4])), "can only be returned"),
        (lambda: pd.DataFrame({"a": [1, 2], "t": unchecked(np.ones(2))}), "can only be returned"),
    ],
)
def test_misuse_fails_that_call_alone(tmp_path, is_plain, make, message):
    rows = [(make,), (lambda: unchecked(7),)]
    report = run(tmp_path, lambda f: f(), rows, is_plain=is_plain)
    assert list(report.unchecked) == [1]
    with pytest.raises(UsageError, match=message):
        raise read(report, tmp_path, [], is_plain, 0, 2)
    assert read(report, tmp_path, [report.unchecked[1]], is_plain, 1, 2) == 7


def test_a_frame_may_hold_unchecked_cells(tmp_path):
    def frame():
        return pd.DataFrame({"a": [1, 2], "t": [unchecked(3), unchecked(4)]}).assign(
            u=unchecked("x")
        )

    report = run(tmp_path, frame)
    assert read(report, tmp_path, [report.unchecked[0]]).to_dict("list") == frame().to_dict("list")


@both_forms
def test_an_exception_keeps_its_type_and_loses_its_unchecked_part(tmp_path, is_plain):
    def fail():
        raise ValueError("slow", unchecked(current_worker()))

    error = read(run(tmp_path, fail, is_plain=is_plain), tmp_path, [], is_plain)
    assert (type(error), error.args) == (ValueError, ("slow", "unchecked(...)"))


def test_the_bound_is_for_each_call_however_many_are_in_the_batch(tmp_path):
    report = run(tmp_path, lambda: unchecked("x" * 4000), [()] * 1024)
    assert report.failure is None
    assert len(report.unchecked) == 1024
    assert max(map(len, report.unchecked.values())) <= beside.MAX_CALL_BYTES


@both_forms
def test_only_the_later_call_that_takes_such_a_result_fails(tmp_path, is_plain):
    earlier = run(tmp_path, lambda: {"t": unchecked(1)}, is_plain=is_plain).outputs[0].content
    rows = [([StandIn(inputs.argument, (0,))],), ([1, 2],)]
    report = run(tmp_path, len, rows, is_plain=is_plain, arguments=(earlier,))
    with pytest.raises(UsageError, match="a later call cannot take it"):
        raise read(report, tmp_path, [], is_plain, 0, 2)
    assert read(report, tmp_path, [], is_plain, 1, 2) == 2
