"""A ZeroMQ pipeline, checked on a pool. See docs/pipelines.md.

    ventilator -> `relay` -> `batch` -> the engine -> `feeder` -> `program` -> the worker program
          sink <- `relay` <------------ `answers` <-------------------'

What the relay cannot get an answer for goes to `unanswered`.
"""
