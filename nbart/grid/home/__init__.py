"""A home: the folder in which a grid's keys, logs and standings outlast a run."""
