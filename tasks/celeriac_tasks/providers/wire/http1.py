"""One HTTP/1.1 exchange on a channel. llhttp parses the response, so a chunk costs no Python call."""

import re
from collections.abc import Iterator

import httptools
import httpx

from celeriac_tasks.providers.wire.channels import Channel

Headers = list[tuple[bytes, bytes]]

_MAX_FRAMING_BYTES = 100 * 1024
_NAMES = re.compile(rb"[-!#$%&'*+.^_`|~0-9a-zA-Z]+")
_LINE_BREAK = re.compile(rb"[\0\r\n]")
_END_OF_HEAD = re.compile(rb"\n\r?\n")
_FRAMING_LINE = re.compile(rb"\n(content-length|transfer-encoding):([^\n]*)", re.I)


def request_head(method: bytes, target: bytes, headers: Headers) -> bytes:
    """The request's line and headers. A header that would break out of its line is refused."""
    names, values = zip(*headers, strict=True)
    if not (all(names) and _NAMES.fullmatch(b"".join(names))) or _LINE_BREAK.search(b"".join(values)):
        name = next(
            name for name, value in headers if not _NAMES.fullmatch(name) or _LINE_BREAK.search(value)
        )
        raise httpx.LocalProtocolError(
            f"the header {name.decode(errors='replace')!r} has an illegal character"
        )
    return b"%b %b HTTP/1.1\r\n%b\r\n\r\n" % (method, target, b"\r\n".join(map(b": ".join, headers)))


def _tidied(head: bytes) -> bytes:
    """A response's head with each length once, as gateways repeat it. llhttp still refuses two that differ."""
    lengths: set[bytes] = set()

    def tidy(line: re.Match[bytes]) -> bytes:
        name, values = line[1], [line[2].strip()]
        if name.lower() == b"content-length":
            stated = dict.fromkeys(value.strip() for value in line[2].split(b","))
            values = [value for value in stated if value not in lengths]
            lengths.update(values)
        return b"".join(b"\n%b: %b\r" % (name, value) for value in values)

    return _FRAMING_LINE.sub(tidy, head)


class _Parsed:
    """What the parser has found. It calls the `on_` members."""

    def __init__(self) -> None:
        self.parser: httptools.HttpResponseParser | None = None
        self.status = 0
        self.headers: Headers = []
        self.pieces: list[bytes] = []
        self.on_body = self.pieces.append
        self.keeps_alive = False
        self.is_complete = False

    def on_message_begin(self) -> None:
        if self.is_complete:
            raise ValueError("a second response")

    def on_header(self, name: bytes, value: bytes) -> None:
        if not self.status:  # Else it is a trailer.
            self.headers.append((name, value.strip()))

    def on_headers_complete(self) -> None:
        assert self.parser
        if (status := self.parser.get_status_code()) < 200:
            self.headers.clear()
        else:
            self.status, self.keeps_alive = status, self.parser.should_keep_alive()

    def on_message_complete(self) -> None:
        self.is_complete = bool(self.status)


class Incoming(httpx.SyncByteStream):
    """A response whose head has been read. Iterating gives its body, all that has arrived at a time."""

    def __init__(self, channel: Channel, timeout: float | None) -> None:
        self._channel, self._timeout = channel, timeout
        self._parsed = parsed = _Parsed()
        self._parser = parsed.parser = httptools.HttpResponseParser(parsed)
        # Small servers bend these rules. The danger is to proxies, which pass messages on.
        self._parser.set_dangerous_leniencies(
            lenient_headers=True,
            lenient_version=True,
            lenient_chunked_length=True,
            lenient_optional_cr_before_lf=True,
            lenient_spaces_after_chunk_size=True,
        )
        self._framing_bytes = 0
        self._head = b""
        """The part of a head that has arrived. The parser gets a head whole."""
        self._failure: httpx.TransportError | None = None
        try:
            while not parsed.status:
                self._receive()
        finally:
            parsed.parser = None  # A cycle would wait for the garbage collector.
        self.status, self.headers = parsed.status, parsed.headers

    @property
    def frees_channel(self) -> bool:
        """Whether another request may follow."""
        return self._parsed.is_complete and self._parsed.keeps_alive and not self._failure

    def __iter__(self) -> Iterator[bytes]:
        parsed, pieces = self._parsed, self._parsed.pieces
        while True:
            if pieces:
                body = b"".join(pieces)
                pieces.clear()
                self._framing_bytes = 0
                yield body
            if parsed.is_complete:
                return
            self._receive()

    def _receive(self) -> None:
        if self._failure:
            raise self._failure
        if self._framing_bytes > _MAX_FRAMING_BYTES:
            raise httpx.RemoteProtocolError("the response's headers are too long")
        try:
            data = self._channel.read(self._timeout)
        except TimeoutError as error:
            raise httpx.ReadTimeout(str(error)) from error
        except OSError as error:
            raise httpx.ReadError(str(error)) from error
        if not data:
            self._end()
            return
        self._framing_bytes += len(data)
        try:
            self._parser.feed_data(data if self._parsed.status else self._past_head(data))
        except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
            # What came before the fault is still given out.
            self._failure = httpx.RemoteProtocolError(f"the response is not valid HTTP: {error}")

    def _past_head(self, data: bytes) -> bytes:
        """Parse the heads that this data completes, interim ones included. Returns what is left to parse."""
        data, searched = self._head + data, max(len(self._head) - 2, 0)
        while not self._parsed.status and (end := _END_OF_HEAD.search(data, searched)):
            self._parser.feed_data(_tidied(data[: end.end()]))
            data, searched = data[end.end() :], 0
        # Another protocol may never send a blank line, so it goes to the parser, to be refused at once.
        is_head = not self._parsed.status and b"HTTP/".startswith(data.lstrip(b"\r\n")[:5])
        self._head = data if is_head else b""
        return b"" if is_head else data

    def _end(self) -> None:
        parsed = self._parsed
        if not parsed.status:
            raise httpx.RemoteProtocolError("the server hung up without a response")
        if any(name.lower() in (b"content-length", b"transfer-encoding") for name, _ in parsed.headers):
            raise httpx.RemoteProtocolError("the server hung up before the end of the response")
        parsed.is_complete, parsed.keeps_alive = True, False
