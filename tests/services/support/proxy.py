"""A TCP proxy on loopback, which can be cut or pointed at another server."""

import socket
import threading
from contextlib import suppress

from nncusum_stream.cli.embedded import HOST


class Proxy:
    """A Proxy forwards new connections to the port `target`. Open ones stay where they are."""

    def __init__(self, target):
        self.target = target
        self._is_cut = False
        self._open = set()
        self.heard = None  # set it to a list to capture what clients send
        self._listener = socket.create_server((HOST, 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        """Drop all traffic without closing any connection."""
        self._is_cut = True

    def mend(self):
        self._hang_up()
        self._is_cut = False

    def close(self):
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self._hang_up()

    def _hang_up(self):
        for end in list(self._open):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                threading.Thread(target=self._serve, args=[client], daemon=True).start()

    def _serve(self, client):
        with suppress(OSError), client, socket.create_connection((HOST, self.target)) as server:
            self._open |= {client, server}
            back = threading.Thread(target=self._forward, args=[server, client, False], daemon=True)
            back.start()
            self._forward(client, server, True)
            back.join()
            self._open -= {client, server}

    def _forward(self, source, sink, from_client):
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(1 << 16):
                if from_client and self.heard is not None:
                    self.heard.append(data)
                if not self._is_cut:
                    sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)
