"""Opens a channel to a server: directly or through the environment's proxy, and with TLS where it is due."""

import base64
import ssl
import threading
import urllib.request
from functools import cache

import httpx

from celeriac._support.forks import after_fork
from celeriac._support.redaction import keep_secret, keep_url_secret
from celeriac_tasks.providers.base import ProviderError
from celeriac_tasks.providers.wire.channels import Channel, Tcp, Tls
from celeriac_tasks.providers.wire.http1 import Headers, Incoming, request_head

_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_PORTS = {"http": 80, "https": 443, "socks5": 1080, "socks5h": 1080}

_trust_lock = threading.Lock()


def _renew_lock() -> None:
    global _trust_lock
    _trust_lock = threading.Lock()


after_fork(_renew_lock)


class Route:
    """The way to one server."""

    def __init__(self, url: httpx.URL) -> None:
        self._url = url
        try:
            self._proxy = proxy = _proxy_for(url)
            self._socks = bool(proxy and proxy.url.scheme.startswith("socks"))
            if self._socks:
                import socksio  # noqa: F401
            with _trust_lock:  # Loading the trusted certificates is slow, so one thread does it.
                self._trust = _trust(for_proxy=False) if url.scheme == "https" else None
                self._proxy_trust = _trust(for_proxy=True) if proxy and proxy.url.scheme == "https" else None
        except ImportError:
            raise ProviderError("fatal", "a SOCKS proxy needs socksio: pip install 'httpx[socks]'") from None
        except (OSError, ValueError, httpx.InvalidURL) as error:
            raise ProviderError("fatal", f"check SSL_CERT_FILE and the proxy variables: {error}") from None
        self.is_forwarded = bool(proxy) and not self._socks and not self._trust
        """Whether the proxy reads each request, which then has the whole URL and `proxy_headers`."""
        self.proxy_headers: Headers = []
        if proxy and proxy.raw_auth:
            login = base64.b64encode(b":".join(proxy.raw_auth))
            keep_secret(login.decode())  # A proxy's error page may quote the request.
            self.proxy_headers = [(b"proxy-authorization", b"Basic " + login)]

    def open(self, timeout: float | None) -> Channel:
        """Connect. The timeout is for each wait."""
        first = self._proxy.url if self._proxy else self._url
        channel: Channel | None = None
        try:
            try:
                channel = Tcp(*_address(first), timeout)
                if self._proxy_trust:
                    channel = Tls(channel, self._proxy_trust, _address(first)[0], timeout)
                if self._proxy and self._socks:
                    _ask_socks(channel, self._proxy, self._url, timeout)
                elif self._proxy and not self.is_forwarded:
                    self._ask_for_tunnel(channel, timeout)
                return Tls(channel, self._trust, _address(self._url)[0], timeout) if self._trust else channel
            except BaseException:
                if channel:
                    channel.close()
                raise
        except (TimeoutError, httpx.ReadTimeout) as error:
            raise httpx.ConnectTimeout(str(error)) from error
        except (OSError, UnicodeError) as error:  # The second is for a name that no host can have.
            raise httpx.ConnectError(str(error)) from error

    def _ask_for_tunnel(self, channel: Channel, timeout: float | None) -> None:
        target = _authority(self._url).encode()
        channel.write(request_head(b"CONNECT", target, [(b"host", target), *self.proxy_headers]), timeout)
        if (status := Incoming(channel, timeout).status) >= 300:
            raise httpx.ProxyError(f"the proxy answered {status} {httpx.codes.get_reason_phrase(status)}")


def _ask_socks(channel: Channel, proxy: httpx.Proxy, url: httpx.URL, timeout: float | None) -> None:
    from socksio import ProtocolError, socks5

    state = socks5.SOCKS5Connection()

    def answer() -> object:
        channel.write(state.data_to_send(), timeout)
        try:
            return state.receive_data(channel.read(timeout))
        except ProtocolError as error:
            raise httpx.ProxyError(f"the proxy does not speak SOCKS5: {error}") from None

    methods = socks5.SOCKS5AuthMethod
    method = methods.USERNAME_PASSWORD if proxy.raw_auth else methods.NO_AUTH_REQUIRED
    state.send(socks5.SOCKS5AuthMethodsRequest([method]))
    if answer() != socks5.SOCKS5AuthReply(method):
        raise httpx.ProxyError(f"the SOCKS proxy {'takes no' if proxy.raw_auth else 'needs a'} password")
    if proxy.raw_auth:
        state.send(socks5.SOCKS5UsernamePasswordRequest(*proxy.raw_auth))
        if answer() != socks5.SOCKS5UsernamePasswordReply(success=True):
            raise httpx.ProxyError("the SOCKS proxy refused the user name and password")
    state.send(socks5.SOCKS5CommandRequest.from_address(socks5.SOCKS5Command.CONNECT, _address(url)))
    if (
        isinstance(reply := answer(), socks5.SOCKS5Reply)
        and reply.reply_code != socks5.SOCKS5ReplyCode.SUCCEEDED
    ):
        raise httpx.ProxyError(f"the SOCKS proxy answered {reply.reply_code.name}")


def _address(url: httpx.URL) -> tuple[str, int]:
    return url.raw_host.decode(), url.port or _PORTS[url.scheme]


def _authority(url: httpx.URL) -> str:
    host, port = _address(url)
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


@cache
def _trust(*, for_proxy: bool) -> ssl.SSLContext:
    """A proxy's certificate may come from the system's authorities too, as a company's often does."""
    context = httpx.create_ssl_context(trust_env=not for_proxy)
    if for_proxy:
        context.load_default_certs()
    context.set_alpn_protocols(["http/1.1"])
    return context


def _proxy_for(url: httpx.URL) -> httpx.Proxy | None:
    if url.host in _LOOPBACK or urllib.request.proxy_bypass(url.netloc.decode()):
        return None
    proxies = urllib.request.getproxies()
    if not (proxy := proxies.get(url.scheme) or proxies.get("all")):
        return None
    if "://" not in proxy:
        proxy = f"http://{proxy}"
    keep_url_secret(proxy)
    return httpx.Proxy(proxy)
