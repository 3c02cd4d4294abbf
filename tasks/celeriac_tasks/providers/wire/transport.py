"""Keep-alive HTTP for many threads.

One httpx client shared by hundreds of threads spends its time in the pool's lock, so each request
borrows a transport that holds a single connection. Redirects are not followed: they would take the key along.
"""

import ssl
import threading
import time
import urllib.request
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import httpx

from celeriac._support.forks import after_fork
from celeriac._support.redaction import keep_url_secret
from celeriac_tasks.providers.base import ProviderError

# Idle connections close well before NAT gateways forget them without a word.
_ONE_CONNECTION = httpx.Limits(max_connections=1, keepalive_expiry=60)
_STALE_WITHIN_SECONDS = 1.0
_INFLATE_STEP = 64 * 1024
_LOOPBACK = ("localhost", "127.0.0.1", "::1")

_idle: dict[tuple[str, bytes], list[httpx.HTTPTransport]] = {}
_tls_lock = threading.Lock()


def _forget_parents_connections() -> None:
    global _tls_lock
    _idle.clear()
    _tls_lock = threading.Lock()


after_fork(_forget_parents_connections)


def close_idle() -> None:
    """Close the connections that no request is using."""
    while _idle:
        for transport in _idle.popitem()[1]:
            transport.close()


@cache
def _tls(verifying: bool) -> ssl.SSLContext:
    # Loading the trusted certificates is slow, and plain HTTP never uses them.
    return httpx.create_ssl_context() if verifying else ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)


def _proxy_for(url: httpx.URL) -> str | None:
    if url.host in _LOOPBACK or urllib.request.proxy_bypass(url.netloc.decode()):
        return None
    proxies = urllib.request.getproxies()
    proxy = proxies.get(url.scheme) or proxies.get("all")
    if proxy and "://" not in proxy:
        proxy = f"http://{proxy}"
    keep_url_secret(proxy)
    return proxy


def _new_transport(url: httpx.URL) -> httpx.HTTPTransport:
    try:
        with _tls_lock:
            context = _tls(url.scheme == "https")
        return httpx.HTTPTransport(verify=context, limits=_ONE_CONNECTION, proxy=_proxy_for(url))
    except (OSError, ValueError, ImportError, httpx.InvalidURL) as error:
        raise ProviderError("fatal", f"check SSL_CERT_FILE and the proxy variables: {error}") from None


@contextmanager
def send(request: httpx.Request) -> Iterator[httpx.Response]:
    """Open a response. Its connection is used again if the body is read to the end."""
    idle = _idle.setdefault((request.url.scheme, request.url.netloc), [])
    try:
        transport, used = idle.pop(), True
    except IndexError:
        transport, used = _new_transport(request.url), False
    try:
        started = time.monotonic()
        try:
            response = transport.handle_request(request)
        except (httpx.ReadError, httpx.WriteError, httpx.RemoteProtocolError):
            # The server closed an idle connection just as we wrote to it, which is worth no back-off.
            if not used or time.monotonic() - started > _STALE_WITHIN_SECONDS:
                raise
            response = transport.handle_request(request)
        try:
            yield response
        finally:
            response.close()
    finally:
        idle.append(transport)


def chunks_of(response: httpx.Response) -> Iterator[bytes]:
    """The body in small pieces. httpx would inflate each compressed piece whole, whatever its size."""
    encoding = response.headers.get("content-encoding", "").strip().lower()
    if encoding in ("gzip", "x-gzip", "deflate"):
        return _inflate(response.iter_raw())
    if encoding in ("br", "zstd"):
        raise ProviderError("fatal", f"the reply is compressed with {encoding}; only gzip is supported")
    return response.iter_raw()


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
