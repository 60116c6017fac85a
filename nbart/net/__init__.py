"""Sockets, admission and links. The only room that imports zmq.

A peer is its CURVE public key. What travels is a frame, and perhaps a payload in a second frame.

Start with `transport.py`, which is all that a node calls. Under it, `switchboard.py` keeps the
`listener` and each `dial` going, and reads them into the `intake`, where peers take turns.
"""
