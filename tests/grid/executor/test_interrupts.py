"""Ctrl-C while a call is being made."""

import sys

import pytest

from nbart.grid import Grid
from tests.grid.scenes import wait_for
from tests.grid.threads import Threads


class CtrlC(BaseException):
    pass


@pytest.mark.timeout(60)
@pytest.mark.parametrize("method", ["submit", "keep"])
def test_ctrl_c_at_any_line_of_a_call_leaves_nothing_to_wait_for(method):
    def trace(frame, event, _):
        nonlocal left
        if not frame.f_code.co_filename.endswith("executor/executor.py"):
            return None
        if frame.f_code.co_name == "_drop":  # a finalizer, in which Python swallows any error
            return None
        if event == "line" and (left := left - 1) == 0:
            raise CtrlC
        return trace

    grid, errors, before = Grid(Threads(3), progress=False), [], sys.gettrace()
    try:
        for line in range(1, 100):
            left = line
            sys.settrace(trace)
            try:
                getattr(grid, method)(abs, -1)
                break
            except CtrlC as error:
                errors.append(error)  # as a notebook keeps it, with its frames
            finally:
                sys.settrace(before)
        assert len(errors) > 10
        wait_for(lambda: not grid.status().unfinished_calls)
    finally:
        grid.close()
