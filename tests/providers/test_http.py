"""Responses byte by byte, as servers and gateways of any quality send them."""

import select
import socket
import threading
from types import SimpleNamespace

import httpx
import pytest

from celeriac.messages import Message
from celeriac_tasks.providers import ProviderError
from celeriac_tasks.providers.wire import channels, connection, transport
from tests.providers.proxies import Server, read_head, read_request
from tests.providers.replies import reply
from tests.providers.wire import request_of

BODY = b"".join(reply("openai").body)
OK = b"HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\n"
SIZED = OK + b"Content-Length: %d\r\n\r\n%b" % (len(BODY), BODY)
LENGTH = b"Content-Length: %d" % len(BODY)
CHUNKED = OK + b"Transfer-Encoding: chunked\r\n\r\n"
CHUNKS = b"%x\r\n%b\r\n0\r\n\r\n" % (len(BODY), BODY)
GOOD = {
    "sized": SIZED,
    "ended by hanging up": OK.replace(b"1.1", b"1.0") + b"\r\n" + BODY,
    "after interim responses": b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Hints\r\ncontent-encoding: br\r\n\r\n"
    + SIZED,
    "extensions and trailers": CHUNKED
    + b"%x;a=b\r\n%b\r\n0\r\ncontent-encoding: br\r\n\r\n" % (len(BODY), BODY),
    "space after a size": CHUNKED + CHUNKS.replace(b"\r\n", b" \r\n", 1),
    "both framings": OK + b"content-length: 5\r\ntransfer-encoding: chunked\r\n\r\n" + CHUNKS,
    "bare line feeds": SIZED.replace(b"\r\n", b"\n"),
    "length twice": SIZED.replace(b"\r\n", b"\r\n%b\r\n" % LENGTH.lower(), 1),
    "length twice in a line": SIZED.replace(LENGTH, b"%b, %d" % (LENGTH, len(BODY))),
    "length twice after an interim one": b"HTTP/1.1 100 Continue\r\ncontent-length: 0\r\n\r\n"
    + SIZED.replace(LENGTH, LENGTH + b"\n" + LENGTH),
    "tab after chunked": CHUNKED.replace(b"chunked", b"chunked\t")
    + b"".join(b"1\r\n%c\r\n" % byte for byte in BODY)
    + b"0\r\n\r\n",
    "later version": SIZED.replace(b"1.1", b"1.2", 1),
    "offer to upgrade": SIZED.replace(b"\r\n", b"\r\nupgrade: h2\r\nconnection: upgrade\r\n", 1),
    "no reason": SIZED.replace(b" OK", b"", 1),
    "folded header": SIZED.replace(b"\r\n", b"\r\nx-note: one\r\n two\r\n", 1),
}
BAD = {
    "nothing": (b"", "hung up without a response"),
    "not HTTP": (b"-ERR unknown command\r\n", "not valid HTTP"),
    "upgrade": (b"HTTP/1.1 101 Switching\r\nconnection: upgrade\r\nupgrade: h2c\r\n\r\n", "not valid HTTP"),
    "short body": (SIZED[:-200], "before the end"),
    "short chunk": (CHUNKED + CHUNKS[:-200], "before the end"),
    "two lengths": (SIZED.replace(b"\r\n", b"\r\ncontent-length: 5\r\n", 1), "Duplicate Content-Length"),
    "two lengths in a line": (SIZED.replace(LENGTH, LENGTH + b", 5"), "Duplicate Content-Length"),
    "bad chunk size": (CHUNKED + b"zz\r\n", "not valid HTTP"),
    "endless header": (OK + b"x: " + b"y" * 500_000, "too long"),
    "endless trailer": (CHUNKED + b"1\r\n:\r\n0\r\nx: " + b"y" * 500_000, "too long"),
}


@pytest.fixture(autouse=True)
def no_idle_connections():
    yield
    transport.close_idle()


def ask(wire, server, **settings):
    return wire.ask("openai", base_url=f"http://127.0.0.1:{server.port}", **settings)


def sending(data, step=1 << 20):
    def serve(client):
        read_request(client)
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for start in range(0, len(data), step):
            client.sendall(data[start : start + step])

    return Server(serve)


@pytest.mark.parametrize("step", [1, 1 << 20])
@pytest.mark.parametrize("form", GOOD)
def test_response_is_read_in_any_form_that_servers_use(wire, form, step):
    with sending(GOOD[form], step) as server:
        assert [ask(wire, server).message.text for _ in range(2)] == ["Done."] * 2


@pytest.mark.parametrize("fault", BAD)
def test_broken_response_is_transient_and_says_how(wire, fault):
    data, words = BAD[fault]
    with sending(data) as server, pytest.raises(ProviderError, match=words) as caught:
        ask(wire, server)
    assert caught.value.kind == "transient"


@pytest.mark.parametrize("with_reply", [False, True])
def test_what_a_server_sends_unasked_is_not_taken_for_the_next_reply(wire, with_reply):
    farewell = b"HTTP/1.1 408 Idle\r\ncontent-length: 0\r\n\r\n"
    answered, sent = threading.Event(), threading.Event()

    def serve(client):
        read_request(client)
        client.sendall(SIZED + farewell * with_reply)
        answered.wait(10)
        client.sendall(farewell * (not with_reply))
        sent.set()
        client.recv(1)

    with Server(serve) as server:
        ask(wire, server)
        answered.set()
        assert sent.wait(10)
        assert ask(wire, server).message.text == "Done."


def test_connection_that_was_idle_for_long_is_not_used(wire, monkeypatch):
    wire.ask("openai", reply("openai"))
    monkeypatch.setattr(connection, "_IDLE_SECONDS", 0)
    wire.ask("openai", reply("openai"))
    assert wire.requests[0].port != wire.requests[1].port


def test_refusal_that_comes_before_the_end_of_the_request_is_reported(wire):
    def serve(client):
        read_head(client)
        client.sendall(b"HTTP/1.1 413 Too Large\r\ncontent-length: 0\r\n\r\n")

    with Server(serve) as server, pytest.raises(ProviderError, match="HTTP 413"):
        ask(wire, server, request=request_of(Message("user", "x" * 20_000_000)))


@pytest.mark.parametrize(("size", "data"), [(20_000_000, b""), (1, b""), (1, CHUNKED + CHUNKS[:50])])
def test_silence_at_any_point_ends_at_the_read_timeout(wire, size, data):
    done = threading.Event()

    def serve(client):
        read_head(client)
        client.sendall(data)
        done.wait(10)

    with Server(serve) as server, pytest.raises(ProviderError, match="silent for read_timeout"):
        ask(wire, server, request=request_of(Message("user", "x" * size)), read_timeout=0.05)
    done.set()


def test_cancelling_hangs_up_so_that_the_model_stops(wire):
    hung_up = threading.Event()

    def serve(client):
        read_request(client)
        client.sendall(CHUNKED + CHUNKS[:150])
        if not client.recv(1):
            hung_up.set()

    with Server(serve) as server, pytest.raises(KeyError):
        ask(wire, server, on_text={}.__getitem__)
    assert hung_up.wait(10)


@pytest.mark.parametrize("header", [(b"x-a", b"1\r\nx-b: 2"), (b"x a", b"1"), (b"", b"1")])
def test_header_that_would_break_out_of_its_line_is_not_sent(wire, header):
    request = httpx.Request("POST", wire.url, headers=[header], extensions={"timeout": {}})
    with pytest.raises(httpx.LocalProtocolError, match="illegal character"), transport.send(request):
        pass
    assert not wire.requests


def test_call_works_where_there_is_no_poll_as_on_windows(wire, monkeypatch):
    monkeypatch.setattr(channels, "select", SimpleNamespace(select=select.select))
    for size in (1, 5_000_000):
        assert (
            wire.ask("openai", reply("openai"), request=request_of(Message("user", "x" * size))).finish
            == "stop"
        )
    assert wire.requests[0].port == wire.requests[1].port


def test_own_host_header_is_sent_and_a_wrong_length_is_not(wire):
    wire.ask("openai", reply("openai"), headers={"Host": "inner.test", "Content-Length": "1"})
    assert wire.last.headers["host"] == "inner.test"
    assert wire.last.body["messages"]
