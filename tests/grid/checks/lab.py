"""Grids whose workers are threads, each in a domain of its own, and calls that one lies about."""

import itertools
import sys

import cloudpickle

from nbart.grid import Grid, current_worker
from nbart.grid.exchange.copier import Copier
from nbart.grid.exchange.holdings import in_this_process
from tests.grid.scenes import PATIENT_S
from tests.grid.threads import Threads

cloudpickle.register_pickle_by_value(sys.modules[__name__])

NEVER = 1e-12  # as `check`, so that no spot check is drawn


def grid_of(count=3, **options):
    defaults = {"domain": lambda it: f"lab-{it.name}", "grace": PATIENT_S, "progress": False}
    return Grid(Threads(count), **defaults | options)


def by_worker(*results):
    return results[int(current_worker()[1:])]


def who(number):
    """Any two workers disagree on it, so its result shows who ran it alone."""
    return number, current_worker()


def earn_trust(grid):
    def streaks():
        return [it.streak for it in grid._driver.members.roll.standings().values()]

    for number in itertools.count(10):
        grid.options(check=1).submit(abs, number).result()
        if sum(it >= 10 for it in grid._driver.loop.call(streaks)) == len(grid.workers):
            return


def catch(grid, liar):
    """It lies in calls that are checked in full, until it is asked to run one."""
    before = len(grid.disputes())
    while len(grid.disputes()) == before:
        salt = grid.status().finished_calls  # so that no cache answers
        assert not grid.options(check=1).submit(lambda _: current_worker() == liar, salt).result()


def keep_bytes_back(grid, worker, monkeypatch):
    """It answers no request for a copy. Returns what it holds."""
    holdings, serve = in_this_process[grid._options.grid, worker], Copier.serve

    def serve_unless_it(copier, *args, **keywords):
        if copier._holdings is not holdings:
            serve(copier, *args, **keywords)

    monkeypatch.setattr(Copier, "serve", serve_unless_it)
    return holdings
