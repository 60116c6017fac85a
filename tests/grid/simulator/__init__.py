"""The grid's real engine, with its workers, transfers, caller and clock made up from a seed.

`python -m tests.grid.simulator --help` runs many seeds, or tells the story of one.
"""
