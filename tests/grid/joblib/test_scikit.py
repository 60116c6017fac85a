"""scikit-learn on a grid with a liar, against scikit-learn alone."""

import math
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from joblib import parallel_config
from sklearn.datasets import load_iris
from sklearn.ensemble import RandomForestClassifier
from sklearn.exceptions import FitFailedWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score, cross_validate
from sklearn.pipeline import Pipeline
from sklearn.tree import DecisionTreeClassifier, ExtraTreeRegressor
from sklearn.utils import check_random_state

from examples import model_selection
from nbart.grid import Grid, current_worker
from nbart.grid.joblib import scikit
from tests.grid.scenes import PATIENT_S, wait_for
from tests.grid.threads import Threads

X, Y = load_iris(return_X_y=True)


@pytest.fixture(scope="module")
def grid():
    with Grid(Threads(3), grace=PATIENT_S, progress=False) as grid:
        yield grid


def both(grid, program):
    done = grid.status().finished_calls
    with parallel_config(backend=grid.joblib()):
        checked = program()
    assert grid.status().finished_calls > done
    return checked, program()


def test_a_search_gives_its_own_table_although_a_worker_lies_and_a_fit_fails():
    def score(model, x, y):
        return model.score(x, y) + (current_worker() == "w0")

    def program():
        search = GridSearchCV(DecisionTreeClassifier(random_state=0), {"max_depth": [-1, 1, 3]})
        with pytest.warns((FitFailedWarning, UserWarning)) as warned:
            search.set_params(scoring=score, cv=3).fit(X, Y)
        assert "'max_depth' parameter" in str(warned[0].message)
        return search.cv_results_

    # As a standby, w0 might be asked for none of the fits in which it lies.
    with Grid(Threads(3), standby=False, grace=PATIENT_S, progress=False) as grid:
        checked, alone = both(grid, program)
        wait_for(grid.disputes)
        assert [it.name for it in grid.status().workers if it.outvoted] == ["w0"]
    assert checked.keys() == alone.keys()
    for name in checked:
        if name.endswith("_time"):
            assert checked[name].dtype == float
            assert (checked[name] >= 0).all()
        else:
            np.testing.assert_equal(checked[name], alone[name])


def test_a_forest_has_the_same_trees(grid):
    def program():
        forest = RandomForestClassifier(10, random_state=0, oob_score=False).fit(X, Y)
        return forest.predict_proba(X), forest.feature_importances_

    np.testing.assert_equal(*both(grid, program))


@pytest.mark.long
def test_a_search_within_a_cross_validation_comes_back_fitted(grid):
    def program():
        search = GridSearchCV(LogisticRegression(max_iter=500), {"C": [0.1, 1]}, cv=2)
        search.set_params(estimator__random_state=0)
        found = cross_validate(search, X, Y, cv=2, return_estimator=True)
        return found["test_score"], [it.best_estimator_.coef_ for it in found["estimator"]]

    np.testing.assert_equal(*both(grid, program))


@pytest.mark.long
def test_models_without_a_seed_agree_and_differ_from_fit_to_fit():
    x, y = np.random.default_rng(0).random((2, 200, 3))
    by_candidate = GridSearchCV(
        Pipeline([("model", LogisticRegression(random_state=0))]),
        {"model": [ExtraTreeRegressor()]},
        cv=2,
        scoring="r2",
        refit=False,
    )
    np.random.seed(1)
    with Grid(3, progress=False) as grid, parallel_config(backend=grid.joblib()):
        one, other = (cross_val_score(ExtraTreeRegressor(), x, y) for _ in range(2))
        assert np.isfinite(by_candidate.fit(x, y).best_score_)
        assert not any(it.outvoted for it in grid.status().workers)
    assert not set(one) & set(other)
    assert np.random.random() == np.random.RandomState(1).random()


def test_fits_without_a_seed_agree_on_threads_that_draw_in_turns():
    turns, drawn = threading.Barrier(2, timeout=PATIENT_S), []

    def fit():
        with scikit.seeded(bytes(range(16))):
            turns.wait()
            drawn.append(check_random_state(None).random())
            turns.wait()

    before = check_random_state(None)
    with ThreadPoolExecutor(2) as threads:
        list(threads.map(lambda _: fit(), range(2)))
    assert drawn[0] == drawn[1]
    assert check_random_state(None) is before is np.random.random.__self__


def test_a_search_is_refitted_on_the_driver_where_a_model_is_no_result(grid, monkeypatch):
    def program():
        forest = RandomForestClassifier(3, random_state=0)
        return GridSearchCV(forest, {"max_depth": [1, 3]}, cv=2).fit(X, Y).predict_proba(X)

    monkeypatch.setattr(grid._driver, "options", replace(grid._driver.options, plain=True))
    done = grid.status().finished_calls
    np.testing.assert_equal(*both(grid, program))
    assert grid.status().finished_calls == done + 4


@pytest.mark.parametrize("seed", [None, 0])
def test_a_search_is_given_a_seed_if_its_splitter_or_a_candidate_lacks_one(seed):
    model, splitter = ExtraTreeRegressor(random_state=0), KFold(shuffle=True, random_state=seed)
    candidates = [{"model": [ExtraTreeRegressor(random_state=seed)]}]
    for search in (
        GridSearchCV(model, {}, cv=splitter),
        GridSearchCV(Pipeline([("model", model)]), candidates, cv=KFold()),
    ):
        assert bool(scikit.seed_for([search], {})) == (seed is None)


def test_seeds_follow_from_the_drivers_generator(monkeypatch):
    def first_seed(number):
        monkeypatch.setattr(scikit, "_draws", iter([0]))
        np.random.seed(number)
        return scikit.seed_for([ExtraTreeRegressor()], {})

    assert first_seed(1) == first_seed(1) != first_seed(2)
    assert scikit.seed_for([ExtraTreeRegressor(random_state=0), X], {}) == b""


@pytest.mark.parametrize("lie", ["soon", None, -1.0, math.inf, [1.0]], ids=repr)
def test_a_lie_in_the_unchecked_parts_cannot_fail_a_search(lie):
    safe = scikit.made_safe({"fit_time": lie, "score_time": 0.5, "fit_error": (lie,)})
    assert math.isnan(safe["fit_time"])
    assert (safe["score_time"], type(safe["fit_error"])) == (0.5, str)


def test_a_failed_fits_traceback_brings_no_terminal_codes_into_the_warning():
    safe = scikit.made_safe({"fit_error": ("one\n\x1b[2Jtwo\r",)})
    assert safe["fit_error"] == "one\n\\x1b[2Jtwo\\r"


@pytest.mark.long
def test_the_example_chooses_what_it_would_alone_although_a_worker_lies():
    command = [sys.executable, model_selection.__file__, "--lying"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines() == model_selection.choose("accuracy")
    assert "w0 was outvoted in _fit_and_score" in done.stderr
