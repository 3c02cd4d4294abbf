"""Loopback proxies that lose or rewrite Redis's replies, or lose all that their open connections carry."""

import contextlib
import re
import socket
import threading
from socketserver import BaseRequestHandler, ThreadingTCPServer


class _Proxy(ThreadingTCPServer):
    daemon_threads = True
    block_on_close = False
    request_queue_size = 128

    def __init__(self, port, handler):
        super().__init__(("127.0.0.1", 0), handler)
        self.target = ("127.0.0.1", port)
        self.url = f"redis://127.0.0.1:{self.server_address[1]}/0"

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class ReplyDropper(_Proxy):
    """Drops the reply to each script call that holds one of `words`, the first time that it sees the call."""

    def __init__(self, port, words):
        super().__init__(port, _Handler)
        self.words = words
        self.dropped = set()


class Silencer(_Proxy):
    """Passes everything on, until `silence`."""

    def __init__(self, port):
        super().__init__(port, _SilenceHandler)
        self.era = 0

    def silence(self):
        """What is sent on the connections that are open vanishes, with no reset. Later ones work."""
        self.era += 1


class Rewriter(_Proxy):
    """Replaces each match of `pattern` in Redis's replies by `text`, padded to the same length."""

    def __init__(self, port, pattern, text):
        super().__init__(port, _RewriteHandler)
        self.rewrite = lambda data: re.sub(pattern, lambda found: text.ljust(len(found[0])), data)


class _RewriteHandler(BaseRequestHandler):
    def handle(self):
        with contextlib.suppress(OSError), socket.create_connection(self.server.target) as redis:
            threading.Thread(target=self._pass_replies, args=(redis,), daemon=True).start()
            while data := self.request.recv(1 << 20):
                redis.sendall(data)
            redis.shutdown(socket.SHUT_RDWR)

    def _pass_replies(self, redis):
        with contextlib.suppress(OSError):
            while data := redis.recv(1 << 20):
                self.request.sendall(self.server.rewrite(data))
            self.request.shutdown(socket.SHUT_RDWR)


class _SilenceHandler(BaseRequestHandler):
    def handle(self):
        self.era = self.server.era
        with contextlib.suppress(OSError), socket.create_connection(self.server.target) as redis:
            threading.Thread(target=self._pass, args=(redis, self.request), daemon=True).start()
            self._pass(self.request, redis)
            redis.shutdown(socket.SHUT_RDWR)

    def _pass(self, source, sink):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 20):
                if self.era == self.server.era:
                    sink.sendall(data)
            if self.era == self.server.era:
                sink.shutdown(socket.SHUT_RDWR)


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
