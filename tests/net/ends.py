"""Bare transports, which the test itself polls, so that it decides when each of them stalls."""

import os

import zmq
from zmq.utils import z85

from nbart.crypto.keys import SecretKey
from nbart.model.endpoint import Endpoint
from nbart.net.transport import Transport
from tests.lab import until


class End:
    def __init__(self, stack, bind, key, gate):
        self.key = key or SecretKey.generate()
        self.id = self.key.public.curve_key
        self.got, self.connected = [], []
        pipe = os.pipe()
        for fd in pipe:
            stack.callback(os.close, fd)
        self.transport = Transport(self.key, bind and Endpoint.parse(bind), pipe[0], gate)
        self.endpoint = self.transport.endpoint

    def dial(self, other, endpoint=None):
        other.transport.admit(self.id, None)
        self.transport.admit(other.id, endpoint or other.endpoint)
        self.transport.hold(other.id)

    def turn(self):
        news = self.transport.poll(0.0)
        self.connected += news.connected
        self.got += [(arrival.peer, arrival.frame) for arrival in news.arrivals]
        self.transport.flush()

    def skip(self, seconds):
        """As if it had run for this long."""
        self.transport._board.poller._now += seconds


class Ends:
    def __init__(self, stack):
        self.stack, self.running = stack, []
        self._context = zmq.Context()
        stack.callback(self._context.destroy, linger=0)
        stack.callback(lambda: [self.close(end) for end in list(self.running)])

    def new(self, bind="tcp://127.0.0.1:0", key=None, gate=None):
        self.running.append(End(self.stack, bind, key, gate))
        return self.running[-1]

    def pair(self):
        """Two that are connected. The first has dialled."""
        dialler, listener = self.new(None), self.new()
        dialler.dial(listener)
        self.until(lambda: listener.connected)
        return dialler, listener

    def close(self, end):
        self.running.remove(end)
        end.transport.close(0)

    def dealer(self, key, end, **options):
        """A plain ZeroMQ peer that `end` admits."""
        end.transport.admit(key.public.curve_key, None)
        sock = self._context.socket(zmq.DEALER)
        sock.curve_secretkey = z85.encode(key.curve_secret)
        sock.curve_publickey = z85.encode(key.public.curve_key)
        sock.curve_serverkey = z85.encode(end.id)
        for name, value in {"linger": 0, **options}.items():
            setattr(sock, name, value)
        sock.connect(str(end.endpoint))
        return sock

    def until(self, condition, only=None):
        def turn():
            for end in only or self.running:
                end.turn()
            return condition()

        return until(turn)

    def tell(self, sender, recipient, frame):
        """Say it again until it has arrived, as the protocol does."""

        def arrived():
            sender.transport.send(recipient.id, frame)
            return (sender.id, frame) in recipient.got

        self.until(arrived)
