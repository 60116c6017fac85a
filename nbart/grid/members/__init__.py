"""The driver's side of its workers: how they join, and what passes between them and it.

`Members` is the same for every grid. A `Recruiter` brings the workers: a backend's, or a pool's.
"""
