"""Sockets, admission and links. The only room that imports zmq.

A peer is its CURVE public key. What travels is a frame, and perhaps a payload in a second frame.
"""
