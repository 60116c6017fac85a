"""The way from the caller to the engine, and back.

    caller's thread   `executor` makes a `Call`, which has a `GridFuture`
    engine's loop     the `Queue` puts calls in a `Batch`, which is one task of the engine
    results' thread   `arrivals` reads the agreed value, and each call resolves its future

Whatever the caller waits for is a GridFuture: a call of `submit` or `keep`, a fetch, a stretch of
`map` or a job. So that is the one way to wait, to cancel and to fail.
"""
