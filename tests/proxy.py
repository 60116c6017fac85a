"""A TCP proxy on loopback that mistreats the connections through it."""

import socket
import struct
import threading
import time
from contextlib import suppress


class Proxy:
    """`fate(n)` gives what befalls connection n ("reset", "stall" or None) after how many bytes."""

    def __init__(self, target_port, fate=lambda number: (None, 0), bytes_per_s=None):
        self.passed_bytes = 0
        self.fates = []
        self._target_port, self._fate, self._rate = target_port, fate, bytes_per_s
        self._server = socket.create_server(("127.0.0.1", 0))
        self.endpoint = f"tcp://127.0.0.1:{self._server.getsockname()[1]}"
        self._sockets = [self._server]
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        number = 0
        with suppress(OSError):
            while client := self._server.accept()[0]:
                try:
                    server = socket.create_connection(("127.0.0.1", self._target_port))
                except OSError:
                    client.close()
                    continue
                self._sockets += [client, server]
                fate, number = self._fate(number), number + 1
                for ends in ((client, server), (server, client)):
                    threading.Thread(target=self._pump, args=(*ends, *fate), daemon=True).start()

    def _pump(self, source, sink, fate, budget):
        with suppress(OSError):
            while data := source.recv(65536):
                budget -= len(data)
                if fate and budget < 0:
                    self.fates.append(fate)
                    if fate == "stall":
                        return
                    break
                sink.sendall(data)
                self.passed_bytes += len(data)
                time.sleep(len(data) / self._rate if self._rate else 0)
        for end in (source, sink):
            with suppress(OSError):
                end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                end.shutdown(socket.SHUT_RD)
            end.close()

    def close(self):
        for sock in self._sockets:
            with suppress(OSError):
                sock.shutdown(socket.SHUT_RDWR)
            sock.close()


def behind_proxy(lab, name, **options):
    """Make the others reach a node through a proxy. Returns it, and where the node must bind."""
    proxy = Proxy(lab.ports[name], **options)
    lab.stack.callback(proxy.close)
    lab.move(name, proxy.endpoint)
    return proxy, f"tcp://127.0.0.1:{lab.ports[name]}"
