"""Plain PUSH and PULL sockets, for the programs of a pipeline, which know nothing of nbart.

`ends` has the relay's two, and `program` those at which `nbart work` meets a worker program.
"""
