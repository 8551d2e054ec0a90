"""A TCP proxy on loopback that can lose a reply or hold back a request."""

import socket
import threading
from contextlib import suppress


class Proxy:
    """Faults strike the next request that contains `marker`."""

    def __init__(self, target_port, marker):
        self.target_port, self._marker = target_port, marker
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._sockets = [self._listener]
        self.port = self._listener.getsockname()[1]
        self.replies_to_drop = 0
        self.dropped = 0
        self.before_request = None  # called once, while the request is held back
        self.before_drop = None  # called once, after the server has answered

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        _hang_up(*self._sockets)
        for each in self._sockets:
            each.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                server = socket.create_connection(("127.0.0.1", self.target_port))
                self._sockets += [client, server]
                doomed = threading.Event()
                for pump in (self._forward_requests, self._forward_replies):
                    threading.Thread(
                        target=pump, args=(client, server, doomed), daemon=True
                    ).start()

    def _forward_requests(self, client, server, doomed):
        with suppress(OSError):
            while data := client.recv(1 << 20):
                if self._marker in data:
                    self._call_once("before_request")
                    if self.replies_to_drop:
                        self.replies_to_drop -= 1
                        doomed.set()
                server.sendall(data)
        _hang_up(client, server)

    def _forward_replies(self, client, server, doomed):
        with suppress(OSError):
            while data := server.recv(1 << 20):
                if doomed.is_set():
                    self.dropped += 1
                    self._call_once("before_drop")
                    break
                client.sendall(data)
        _hang_up(client, server)

    def _call_once(self, name):
        if hook := getattr(self, name):
            setattr(self, name, None)
            hook()


def _hang_up(*sockets):
    for each in sockets:
        with suppress(OSError):
            each.shutdown(socket.SHUT_RDWR)
