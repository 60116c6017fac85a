"""Deals out numbers to whoever connects: `python ventilator.py ENDPOINT COUNT`."""

import sys

import zmq

with zmq.Context() as context, context.socket(zmq.PUSH) as tasks:
    tasks.bind(sys.argv[1])
    for number in range(int(sys.argv[2])):
        tasks.send_string(str(number))
