"""Proxies and certificates."""

import base64
import hashlib
import os
import socket
import ssl
import sys
from functools import partial

import pytest
import trustme
from cryptography import x509

from celeriac.messages import Message
from celeriac_tasks.providers import ProviderError
from celeriac_tasks.providers.wire import routes, transport
from tests.providers.proxies import Proxy, Server, read_head, relay
from tests.providers.replies import reply
from tests.providers.wire import HANG_UP, request_of

HOST = "model.test"
LOGIN = b"shop:open sesame"


@pytest.fixture(scope="module")
def authority():
    return trustme.CA()


@pytest.fixture(scope="module")
def tls(authority):
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert(HOST, "127.0.0.1").configure_cert(context)
    return context


@pytest.fixture(scope="module")
def secure_port(wire_server, tls):
    with Server(partial(relay, port=wire_server.server_port), tls) as server:
        yield server.port


@pytest.fixture(autouse=True)
def environment(monkeypatch, authority, tmp_path):
    """Every name is loopback, only the tests' authority is trusted, and nothing is left from another test."""
    for name in [name for name in os.environ if name.lower().endswith("_proxy") or "SSL_CERT" in name]:
        monkeypatch.delenv(name)
    resolve = socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", lambda host, *rest: resolve("127.0.0.1", *rest))
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
    routes._trust.cache_clear()
    yield
    routes._trust.cache_clear()
    transport.close_idle()


def failure(wire, **settings):
    with pytest.raises(ProviderError) as caught:
        wire.ask("openai", **settings)
    assert not wire.requests
    return caught.value


def test_long_request_and_reply_pass_through_tls_on_one_connection(wire, secure_port):
    text, url = "é" * 300_000, f"https://{HOST}:{secure_port}"
    for _ in range(2):
        request = request_of(Message("user", text))
        assert (
            wire.ask("openai", reply("openai", text=text), request=request, base_url=url).message.text == text
        )
        assert wire.last.body["messages"][-1]["content"] == text
    assert wire.requests[0].port == wire.requests[1].port
    assert wire.ask("openai", HANG_UP, reply("openai"), base_url=url).message.text == "Done."


def test_authority_may_be_in_a_folder(wire, secure_port, authority, monkeypatch, tmp_path):
    certificate = x509.load_pem_x509_certificate(authority.cert_pem.bytes())
    (tmp_path / "ca.pem").rename(tmp_path / f"{subject_hash(certificate):08x}.0")
    monkeypatch.delenv("SSL_CERT_FILE")
    monkeypatch.setenv("SSL_CERT_DIR", str(tmp_path))
    assert wire.ask("openai", reply("openai"), base_url=f"https://{HOST}:{secure_port}").finish == "stop"


def subject_hash(certificate):
    """The name under which OpenSSL looks for a certificate in a folder."""
    name = x509.Name(x509.NameAttribute(each.oid, each.value.lower()) for each in certificate.subject)
    return int.from_bytes(hashlib.sha1(name.public_bytes()[2:]).digest()[:4], "little")


@pytest.mark.parametrize("fault", ["unknown authority", "another name", "missing file"])
def test_certificate_that_cannot_be_trusted_is_fatal(wire, secure_port, monkeypatch, fault):
    if fault == "unknown authority":
        monkeypatch.delenv("SSL_CERT_FILE")
    elif fault == "missing file":
        monkeypatch.setenv("SSL_CERT_FILE", "no-such-file.pem")
    error = failure(
        wire, base_url=f"https://{'other.test' if fault == 'another name' else HOST}:{secure_port}"
    )
    assert error.kind == "fatal"
    assert ("SSL_CERT_FILE" if fault == "missing file" else "CERTIFICATE_VERIFY_FAILED") in str(error)


@pytest.mark.parametrize("login", [None, LOGIN])
@pytest.mark.parametrize(
    ("scheme", "kind", "asked"),
    [
        ("http", "http", f"POST http://{HOST}/chat/completions"),
        ("http", "https", f"POST http://{HOST}/chat/completions"),
        ("https", "http", f"CONNECT {HOST}:443"),
        ("https", "https", f"CONNECT {HOST}:443"),
        ("http", "socks5", f"SOCKS {HOST}:80"),
        ("https", "socks5h", f"SOCKS {HOST}:443"),
    ],
)
def test_calls_share_one_connection_through_a_proxy(
    wire, secure_port, tls, monkeypatch, scheme, kind, asked, login
):
    proxy = Proxy(secure_port if scheme == "https" else wire.server_port, login)
    with Server(proxy.socks if "socks" in kind else proxy.http, tls if kind == "https" else None) as server:
        address = f"{kind}://{'shop:open%20sesame@' if login else ''}127.0.0.1:{server.port}"
        monkeypatch.setenv("ALL_PROXY" if "socks" in kind else f"{scheme.upper()}_PROXY", address)
        for _ in range(2):
            assert wire.ask("openai", reply("openai"), base_url=f"{scheme}://{HOST}").message.text == "Done."
    assert proxy.asked == [asked]
    assert wire.last.headers["host"] == HOST
    assert asked.startswith("POST") or "proxy-authorization" not in wire.last.headers


@pytest.mark.parametrize(("kind", "words"), [("http", "407 Proxy Auth"), ("socks5", "refused the user name")])
def test_wrong_proxy_password_is_named_and_not_shown(wire, secure_port, monkeypatch, kind, words):
    proxy = Proxy(secure_port, LOGIN)
    with Server(proxy.http if kind == "http" else proxy.socks) as server:
        monkeypatch.setenv("HTTPS_PROXY", f"{kind}://shop:wrong-password@127.0.0.1:{server.port}")
        text = str(failure(wire, base_url=f"https://{HOST}"))
    assert words in text and "wrong-password" not in text


def test_proxy_login_is_not_shown_when_its_error_page_quotes_the_request(wire, monkeypatch):
    def refuse(client):
        (line,) = (line for line in read_head(client).splitlines() if line.startswith(b"proxy-auth"))
        page = b"No such user as " + line.split()[-1]
        client.sendall(b"HTTP/1.1 403 No\r\ncontent-length: %d\r\n\r\n%b" % (len(page), page))

    with Server(refuse) as server:
        monkeypatch.setenv("HTTP_PROXY", f"http://shop:quoted-password@127.0.0.1:{server.port}")
        text = str(failure(wire, base_url=f"http://{HOST}"))
    assert "No such user" in text and base64.b64encode(b"shop:quoted-password").decode() not in text


def test_refusal_before_the_end_of_a_long_request_is_read_through_tls(wire, tls):
    def refuse(client):
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # Or hanging up may drop the response.
        read_head(client)
        client.sendall(b"HTTP/1.1 413 Too Large\r\ncontent-length: 0\r\n\r\n")

    with Server(refuse, tls) as server:
        request = request_of(Message("user", "x" * 20_000_000))
        assert "HTTP 413" in str(failure(wire, base_url=f"https://{HOST}:{server.port}", request=request))


@pytest.mark.parametrize(("host", "no_proxy"), [(HOST, "other.test,.test"), ("127.0.0.1", "")])
def test_no_proxy_and_loopback_go_direct(wire, monkeypatch, host, no_proxy):
    proxy = Proxy(wire.server_port)
    with Server(proxy.http) as server:
        monkeypatch.setenv("HTTP_PROXY", f"127.0.0.1:{server.port}")
        monkeypatch.setenv("NO_PROXY", no_proxy)
        assert (
            wire.ask("openai", reply("openai"), base_url=f"http://{host}:{wire.server_port}").finish == "stop"
        )
    assert proxy.asked == []


@pytest.mark.parametrize(("kind", "words"), [("ftp", "proxy variables"), ("socks5", "httpx[socks]")])
def test_proxy_that_cannot_be_used_is_fatal(wire, monkeypatch, kind, words):
    monkeypatch.setitem(sys.modules, "socksio", None)
    monkeypatch.setenv("HTTP_PROXY", f"{kind}://127.0.0.1:{wire.server_port}")
    error = failure(wire, base_url=f"http://{HOST}:{wire.server_port}")
    assert error.kind == "fatal" and words in str(error)


@pytest.mark.parametrize("is_proxy", [False, True])
def test_silence_while_connecting_ends_at_the_connect_timeout(wire, monkeypatch, is_proxy):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        port = silent.getsockname()[1]
        if is_proxy:
            monkeypatch.setenv("HTTPS_PROXY", f"http://127.0.0.1:{port}")
        error = failure(wire, base_url=f"https://{HOST}:{port}", connect_timeout=0.05)
    assert (error.kind, error.source) == ("transient", "connection") and "connect_timeout" in str(error)
