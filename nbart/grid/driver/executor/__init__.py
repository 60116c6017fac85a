"""`submit`, `keep` and `map`: from calls to tasks, and from values back to outcomes."""
