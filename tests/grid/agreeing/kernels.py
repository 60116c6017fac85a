"""Writes results that depend on the BLAS kernel into a folder, and prints that kernel's name."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn import cluster, decomposition, linear_model, svm
from threadpoolctl import threadpool_info

from tests.grid.agreeing.outputs import output

draw = np.random.default_rng(1)
A, X = draw.random((120, 120)) + 10 * np.eye(120), draw.normal(size=(200, 12)) * range(1, 13)
y = X.sum(axis=1) + draw.normal(size=200)
RESULTS = {
    "solve": np.linalg.solve(A, A[0]),
    "floats": {"all": np.linalg.solve(A, A[0]).tolist(), "scalars": list((A @ A)[0])},
    "frame": pd.DataFrame(X.T @ X).describe(),
    "singular values": np.linalg.svd(A, compute_uv=False),
    "ridge": linear_model.Ridge().fit(X, y),
    "logistic": linear_model.LogisticRegression(solver="newton-cholesky").fit(X, y > 0),
    "pca": decomposition.PCA(3).fit(X),
    "k-means": cluster.KMeans(3, random_state=1).fit(X),
    "svm": svm.SVC().fit(X, y > 0),
}

if __name__ == "__main__":
    for name, result in RESULTS.items():
        Path(sys.argv[1], name).write_bytes(output(result))
    print({it.get("architecture") for it in threadpool_info()} - {None})
