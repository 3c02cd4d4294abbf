"""Keep-alive HTTP for many threads.

One httpx client shared by hundreds of threads spends its time in the pool's lock, so each request
borrows a transport that holds a single connection. Redirects are not followed: they would take the key along.
"""

import zlib
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import httpx

from celeriac._support.forks import after_fork
from celeriac_tasks.providers.base import ProviderError
from celeriac_tasks.providers.wire.connection import Connection

_INFLATE_STEP = 64 * 1024

_idle: dict[tuple[str, bytes], deque[Connection]] = {}
after_fork(_idle.clear)


def close_idle() -> None:
    """Close the connections that no request is using."""
    while _idle:
        idle = _idle.popitem()[1]
        while connection := _take(idle):
            connection.close()


def _take(idle: deque[Connection]) -> Connection | None:
    """The connection that was used last. Those that a burst left behind are closed once they expire."""
    with suppress(IndexError):  # Other threads take from it too.
        while idle[0].has_expired:
            idle.popleft().close()
        return idle.pop()
    return None


@contextmanager
def send(request: httpx.Request) -> Iterator[httpx.Response]:
    """Open a response. Its connection is used again if the body is read to the end."""
    idle = _idle.setdefault((request.url.scheme, request.url.netloc), deque())
    connection = _take(idle) or Connection(request.url)
    try:
        yield connection.handle_request(request)
    finally:
        if connection.release():
            idle.append(connection)


def chunks_of(response: httpx.Response) -> Iterator[bytes]:
    """The body in small pieces. httpx would inflate each compressed piece whole, whatever its size."""
    assert isinstance(response.stream, httpx.SyncByteStream)
    chunks = iter(response.stream)
    encoding = response.headers.get("content-encoding", "").strip().lower()
    if encoding in ("gzip", "x-gzip", "deflate"):
        return _inflate(chunks)
    if encoding in ("br", "zstd"):
        raise ProviderError("fatal", f"the reply is compressed with {encoding}; only gzip is supported")
    return chunks


def _inflate(chunks: Iterator[bytes]) -> Iterator[bytes]:
    inflater = zlib.decompressobj(zlib.MAX_WBITS | 32)
    for chunk in chunks:
        if inflater.eof:
            return
        try:
            while piece := inflater.decompress(chunk, _INFLATE_STEP):
                yield piece
                chunk = b"" if inflater.eof else inflater.unconsumed_tail
        except zlib.error as error:
            raise ProviderError("transient", f"the reply could not be decompressed: {error}") from None
