"""A loopback proxy that cuts connections at the worst moment: after Redis has acted, before the reply."""

import contextlib
import socket
import threading
from socketserver import BaseRequestHandler, ThreadingTCPServer


class ReplyDropper(ThreadingTCPServer):
    """Drops the reply to each script call that holds one of `words`, the first time that it sees the call."""

    daemon_threads = True
    block_on_close = False
    request_queue_size = 128

    def __init__(self, port, words):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.target = ("127.0.0.1", port)
        self.url = f"redis://127.0.0.1:{self.server_address[1]}/0"
        self.words = words
        self.dropped = set()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Handler(BaseRequestHandler):
    drop = False

    def handle(self):
        with contextlib.suppress(OSError), socket.create_connection(self.server.target) as redis:
            threading.Thread(target=self._pass_replies, args=(redis,), daemon=True).start()
            while data := self.request.recv(1 << 20):
                if data not in self.server.dropped and any(word in data for word in self.server.words):
                    self.server.dropped.add(data)
                    self.drop = True
                redis.sendall(data)
            redis.shutdown(socket.SHUT_RDWR)

    def _pass_replies(self, redis):
        with contextlib.suppress(OSError):
            while (data := redis.recv(1 << 20)) and not self.drop:
                self.request.sendall(data)
            self.request.shutdown(socket.SHUT_RDWR)
