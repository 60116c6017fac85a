"""A way to an `ipc://` endpoint that loses nothing when the peer exits.

If the peer closes a Unix socket while ZeroMQ's receive queue is full, ZeroMQ throws away all that
it has not yet read from that socket, and says nothing. A ventilator that sends its messages and
exits does just that. So ZeroMQ connects to a bridge, which passes the bytes on, and which stays
open until ZeroMQ has read them all.
"""

import shutil
import socket
import tempfile
import threading
from contextlib import suppress

_READ_BYTES = 2**16


class Bridge:
    def __init__(self, endpoint: str) -> None:
        path = endpoint.removeprefix("ipc://")
        self._peer = f"\0{path[1:]}" if path.startswith("@") else path
        # Not in TMPDIR, whose name may be too long for a socket's.
        self._folder = tempfile.mkdtemp(prefix="nbart-", dir="/tmp")
        self._listener = socket.create_server(f"{self._folder}/bridge", family=socket.AF_UNIX)
        self.endpoint = f"ipc://{self._folder}/bridge"
        threading.Thread(target=self._serve, name="nbart-bridge", daemon=True).start()

    def _serve(self) -> None:
        while self._listener.fileno() >= 0:
            # If the peer is not there, ZeroMQ sees its connection end, and connects again.
            with (
                suppress(OSError),
                self._listener.accept()[0] as near,
                socket.socket(socket.AF_UNIX) as far,
            ):
                far.connect(self._peer)
                inward = threading.Thread(target=_copy, args=(far, near), daemon=True)
                inward.start()
                _copy(near, far)
                with suppress(OSError):
                    while near.recv(_READ_BYTES):  # such as an answer to a gone peer's heartbeat
                        pass
                with suppress(OSError):
                    far.shutdown(socket.SHUT_RDWR)
                inward.join()

    def close(self) -> None:
        with self._listener, suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        shutil.rmtree(self._folder, ignore_errors=True)


def _copy(origin: socket.socket, target: socket.socket) -> None:
    with suppress(OSError):
        while data := origin.recv(_READ_BYTES):
            target.sendall(data)
    with suppress(OSError):
        target.shutdown(socket.SHUT_WR)
