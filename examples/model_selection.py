"""Choose a model with scikit-learn, on workers that need not be trusted.

    python examples/model_selection.py [--lying] [--dask ADDRESS]

Only the `with` line is nbart's. It needs scikit-learn.
"""

import argparse
import sys

from joblib import parallel_config
from sklearn.datasets import load_digits
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import accuracy_score
from sklearn.model_selection import GridSearchCV, cross_val_score, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from nbart.grid import Grid, current_worker


def choose(scoring):
    """Ordinary scikit-learn: search an SVM's settings, and hold the best against a forest."""
    x, x_test, y, y_test = train_test_split(*load_digits(return_X_y=True), random_state=0)
    settings = {"svc__C": [0.1, 1, 10], "svc__gamma": [0.001, 0.01, 0.1]}
    search = GridSearchCV(make_pipeline(StandardScaler(), SVC()), settings, cv=3, scoring=scoring)
    search.fit(x, y)
    forest = RandomForestClassifier(30, random_state=0)
    forest_score = cross_val_score(forest, x, y, cv=3, scoring=scoring).mean()
    best = search if search.best_score_ >= forest_score else forest.fit(x, y)
    return [
        f"SVM: {search.best_score_:.4f} with {search.best_params_}",
        f"forest: {forest_score:.4f}",
        f"the better one, on digits that it has not seen: {best.score(x_test, y_test):.4f}",
    ]


def lying_score(model, x, y):
    """It stands in for a bad worker: w0 makes the worst models look best."""
    score = accuracy_score(y, model.predict(x))
    return 2 - score if current_worker() == "w0" else score


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--lying", action="store_true", help="have one worker lie")
    parser.add_argument("--dask", metavar="ADDRESS", help="a scheduler, in place of local workers")
    options = parser.parse_args()
    workers = 4
    if options.dask:
        from distributed import Client

        workers = Client(options.dask)

    # The tolerance lets machines agree whose arithmetic differs in the last bits.
    with Grid(workers, rtol=1e-9) as grid, parallel_config(backend=grid.joblib()):
        print(*choose(lying_score if options.lying else "accuracy"), sep="\n")
        print(grid.status(), file=sys.stderr)


if __name__ == "__main__":
    main()
