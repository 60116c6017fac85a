"""A peer that speaks ZMTP with CURVE (RFC 23, 25 and 26) by hand, to send what libzmq won't."""

import socket
import struct

from nacl.public import Box, PrivateKey, PublicKey
from nacl.secret import SecretBox

from tests.lab import PATIENCE_S

MORE, COMMAND = 1, 2
PING = b"\x04PING\0\0"


def _metadata(kind, **others):
    return b"".join(
        bytes([len(name)]) + name.encode() + len(value).to_bytes(4) + value
        for name, value in {"Socket-Type": kind, **others}.items()
    )


def _framed(flags, body):
    if len(body) < 256:
        return bytes([flags, len(body)]) + body
    return bytes([flags | 2]) + len(body).to_bytes(8) + body


class RawPeer:
    def __init__(self, sock, is_server):
        sock.settimeout(PATIENCE_S)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket, self._reader = sock, sock.makefile("rb")
        self._prefix = b"CurveZMQMESSAGE" + (b"S" if is_server else b"C")
        self._nonce, self._box = 0, None
        self._short_term = PrivateKey.generate()
        mechanism = b"CURVE".ljust(20, b"\0") + bytes([is_server])
        sock.sendall((b"\xff" + bytes(8) + b"\x7f\x03\x00" + mechanism).ljust(64, b"\0"))
        self._reader.read(64)

    @classmethod
    def dial(cls, port, key, server_key, wait=True, **metadata):
        peer = cls(socket.create_connection(("127.0.0.1", port)), is_server=False)
        mine, first = (
            bytes(peer._short_term.public_key),
            Box(peer._short_term, PublicKey(server_key)),
        )
        peer._send(
            4,
            b"\x05HELLO\x01\x00"
            + bytes(72)
            + mine
            + peer._seal(first, b"CurveZMQHELLO---", bytes(64)),
        )
        welcome = peer._receive()[8:]
        welcome = first.decrypt(welcome[16:], b"WELCOME-" + welcome[:16])
        theirs, cookie = PublicKey(welcome[:32]), welcome[32:]
        peer._box = Box(peer._short_term, theirs)
        vouch = Box(PrivateKey(key.curve_secret), theirs).encrypt(
            mine + server_key, b"VOUCH---" + bytes(16)
        )
        body = (
            key.public.curve_key + bytes(16) + vouch.ciphertext + _metadata(b"DEALER", **metadata)
        )
        peer._send(4, b"\x08INITIATE" + cookie + peer._seal(peer._box, b"CurveZMQINITIATE", body))
        assert not wait or peer._receive().startswith(b"\x05READY")
        return peer

    @classmethod
    def accept(cls, server, key):
        peer = cls(server.accept()[0], is_server=True)
        theirs = PublicKey(peer._receive()[80:112])
        body = bytes(peer._short_term.public_key) + bytes(16 + 64 + SecretBox.MACBYTES)
        welcome = Box(PrivateKey(key.curve_secret), theirs).encrypt(body, b"WELCOME-" + bytes(16))
        peer._send(4, b"\x07WELCOME" + bytes(16) + welcome.ciphertext)
        assert peer._receive().startswith(b"\x08INITIATE")
        peer._box = Box(peer._short_term, theirs)
        peer._send(
            4, b"\x05READY" + peer._seal(peer._box, b"CurveZMQREADY---", _metadata(b"ROUTER"))
        )
        assert peer._receive().startswith(b"\x07MESSAGE")  # its ping: it has accepted the handshake
        return peer

    def send_raw(self, data):
        self._socket.sendall(data)

    def send(self, *frames):
        """Each is its flags and its body. They leave in one write."""
        bodies = [
            b"\x07MESSAGE" + self._seal(self._box, self._prefix, bytes([flags]) + body)
            for flags, body in frames
        ]
        self._socket.sendall(b"".join(_framed(0, body) for body in bodies))

    def reset(self):
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.__exit__()

    def is_cut_before(self, total_bytes, frame_bytes):
        """Send one message of ever more frames."""
        try:
            for _ in range(total_bytes // frame_bytes):
                self.send((MORE, bytes(frame_bytes)))
        except ConnectionError:
            return True
        return False

    def _seal(self, box, prefix, plain):
        self._nonce += 1
        nonce = self._nonce.to_bytes(8)
        return nonce + box.encrypt(plain, prefix + nonce).ciphertext

    def _send(self, flags, body):
        self._socket.sendall(_framed(flags, body))

    def _receive(self):
        flags = self._reader.read(1)[0]
        return self._reader.read(int.from_bytes(self._reader.read(8 if flags & 2 else 1)))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._reader.close()
        self._socket.close()
