"""`grid.joblib()`: joblib's calls, and so scikit-learn's, as a grid's. See docs/scikit-learn.md."""
