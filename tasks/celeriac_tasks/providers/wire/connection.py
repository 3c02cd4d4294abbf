"""An httpx transport that holds one connection, for one thread at a time."""

import time

import httpx

from celeriac_tasks.providers.wire.channels import READ_BYTES, Channel
from celeriac_tasks.providers.wire.http1 import Incoming, request_head
from celeriac_tasks.providers.wire.routes import Route

# Idle connections close well before NAT gateways forget them without a word.
_IDLE_SECONDS = 60
_STALE_WITHIN_SECONDS = 1.0
_FRAMING_HEADERS = (b"content-length", b"transfer-encoding")


class Connection(httpx.BaseTransport):
    """Connects on first use, and again whenever the server has hung up."""

    def __init__(self, url: httpx.URL) -> None:
        self._route = Route(url)
        self._host = url.netloc
        self._channel: Channel | None = None
        self._incoming: Incoming | None = None
        self._idle_since = 0.0

    @property
    def has_expired(self) -> bool:
        """Whether it has been idle for too long to be trusted."""
        return time.monotonic() - self._idle_since > _IDLE_SECONDS

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        """Send the request and read the response's head. Call `release` when done with its body."""
        timeouts: dict[str, float | None] = request.extensions["timeout"]
        body = request.read()
        head = self._head(request, len(body))
        pieces = (head + body,) if len(body) < READ_BYTES else (head, body)
        self._incoming = None
        if self._channel and not self.has_expired and self._channel.is_quiet():
            started = time.monotonic()
            try:
                self._incoming = _exchange(self._channel, pieces, timeouts)
            except (httpx.ReadError, httpx.RemoteProtocolError):
                # The server closed an idle connection just as we wrote to it, which is worth no back-off.
                if time.monotonic() - started > _STALE_WITHIN_SECONDS:
                    raise
        if not self._incoming:
            self.close()
            self._channel = self._route.open(timeouts["connect"])
            self._incoming = _exchange(self._channel, pieces, timeouts)
        return httpx.Response(self._incoming.status, headers=self._incoming.headers, stream=self._incoming)

    def release(self) -> bool:
        """End the exchange. Returns whether the connection stays open, as it does after a whole response."""
        incoming, self._incoming = self._incoming, None
        if incoming and incoming.frees_channel:
            self._idle_since = time.monotonic()
            return True
        self.close()
        return False

    def close(self) -> None:
        if self._channel:
            self._channel.close()
            self._channel = None

    def _head(self, request: httpx.Request, length: int) -> bytes:
        target, headers = request.url.raw_path, [(b"host", self._host)]
        for header in request.headers.raw:
            if (name := header[0].lower()) == b"host":
                headers[0] = header
            elif name not in _FRAMING_HEADERS:
                headers.append(header)
        headers.append((b"content-length", b"%d" % length))
        if self._route.is_forwarded:
            target = b"http://" + self._host + target
            headers += self._route.proxy_headers
        return request_head(request.method.encode(), target, headers)


def _exchange(channel: Channel, pieces: tuple[bytes, ...], timeouts: dict[str, float | None]) -> Incoming:
    try:
        for piece in pieces:
            channel.write(piece, timeouts["write"])
    except TimeoutError as error:
        raise httpx.WriteTimeout(str(error)) from error
    except OSError:
        pass  # A server may refuse a request and hang up before its end. The response says why.
    return Incoming(channel, timeouts["read"])
