"""Gathers squares, and counts the wrong ones: `python sink.py ENDPOINT COUNT`."""

import sys

import zmq

with zmq.Context() as context, context.socket(zmq.PULL) as results:
    results.bind(sys.argv[1])
    squares = dict(map(int, results.recv_multipart()) for _ in range(int(sys.argv[2])))

wrong = sum(square != number**2 for number, square in squares.items())
print(f"{len(squares)} numbers, {wrong} wrong")
