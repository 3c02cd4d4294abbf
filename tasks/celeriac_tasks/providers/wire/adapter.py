"""What the HTTP adapters share: keys, headers, one exchange and its errors."""

import base64
import os
import re
import ssl
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from functools import cache
from itertools import chain, islice
from typing import ClassVar

import httpx

from celeriac._support.bounds import MAX_REPLY_BYTES
from celeriac._support.redaction import keep_secret, keep_url_secret, redact
from celeriac.config.models import ModelConfig
from celeriac.errors import ConfigError
from celeriac_tasks.providers.base import ModelReply, ModelRequest, OnText, ProviderError
from celeriac_tasks.providers.wire import framing, transport
from celeriac_tasks.providers.wire.failures import MAX_ERROR_BYTES, Rejection, rejection
from celeriac_tasks.providers.wire.gathering import gathered
from celeriac_tasks.providers.wire.growing import Encoder
from celeriac_tasks.providers.wire.jsonio import Json, dumps, loads
from celeriac_tasks.providers.wire.reader import ReplyReader

_SECRET_HEADER = re.compile(r"auth|key|token|secret|cookie|password|credential|signature", re.I)
_HEADERS = {"content-type": "application/json", "accept-encoding": "identity", "user-agent": "celeriac"}
_MAX_AMENDMENTS = 5
_WRONG_SHAPE = (AttributeError, LookupError, TypeError, ValueError, RecursionError)


class HttpAdapter:
    """A subclass says where to send, what to send, and which `ReplyReader` reads the reply."""

    name: ClassVar[str]
    default_url: ClassVar[str]
    key_variables: ClassVar[tuple[str, ...]]
    key_header: ClassVar[str] = "authorization"
    fixed_headers: ClassVar[dict[str, str]] = {}
    history_field: ClassVar[str] = "messages"
    """Where a request's body has the conversation."""
    serves_without_key: ClassVar[bool] = False
    """Whether a server at a `base_url` of the user's may do without a key."""

    def __init__(self, model: ModelConfig) -> None:
        self.model = model
        self.options: Json = loads(dumps(model.options))
        self.streams = bool(self.options.pop("stream", model.stream))
        self._headers = _with_secrets_kept(model.headers)
        self._timeout = httpx.Timeout(model.read_timeout, connect=model.connect_timeout).as_dict()
        self._encoder = Encoder(self.history_field)
        self._url: httpx.URL | None = None
        self.host = _checked_url(model.base_url or self.default_url).host

    def path(self, base: str) -> str:
        """What follows the base URL, with any query."""
        raise NotImplementedError

    def prepare(self, request: ModelRequest) -> tuple[Json, ReplyReader]:
        """The request's body, and the reader for its reply."""
        raise NotImplementedError

    def amend(self, request: ModelRequest, complaint: str) -> ModelRequest | None:
        """A request to send at once in place of a rejected one, where the complaint shows the cure."""
        return None

    def amend_further(self, request: ModelRequest, complaint: str) -> ModelRequest | None:
        """Like `amend`, for a complaint that came again after its cure."""
        return None

    def base_url(self) -> str:
        return self.model.base_url or self.default_url

    def needs_key(self) -> bool:
        return not self.serves_without_key or self.host == _host_of(self.default_url)

    def key_hint(self) -> str:
        return self.model.api_key_env or " or ".join(self.key_variables)

    def key(self) -> str | None:
        for variable in (self.model.api_key_env,) if self.model.api_key_env else self.key_variables:
            if key := os.environ.get(variable, "").strip():
                keep_secret(key)
                if not (key.isascii() and key.isprintable()):
                    raise ProviderError("fatal", f"{variable} holds characters that no API key has")
                return key
        in_headers = self.key_header in self._headers or "authorization" in self._headers
        if self.model.api_key_env or (self.needs_key() and not in_headers):
            raise ProviderError("fatal", f"no API key: set {self.key_hint()} in the worker's environment")
        return None

    def headers(self, url: httpx.URL, content: bytes) -> dict[str, str]:
        headers = _HEADERS | self.fixed_headers
        if key := self.key():
            headers[self.key_header] = f"Bearer {key}" if self.key_header == "authorization" else key
        if url.userinfo:
            login = base64.b64encode(f"{url.username}:{url.password}".encode()).decode()
            keep_secret(login)
            headers["authorization"] = f"Basic {login}"
        return headers | self._headers

    def frames(self, chunks: Iterable[bytes]) -> Iterator[Iterable[framing.Frame]]:
        """For each chunk of a stream, the events that it completes."""
        return framing.server_sent_events(chunks)

    def complete(self, request: ModelRequest, on_text: OnText) -> ModelReply:
        try:
            return self.negotiate(request, on_text)
        except ProviderError as error:
            failure = error
        except httpx.TransportError as error:
            failure = self._unreachable(error)
        # Raised out here, so that no traceback chains the unredacted original.
        text = f"{self.model.provider}:{self.model.name}: {failure}"
        if isinstance(failure, Rejection) and failure.about_key:
            text += f" (check {self.key_hint()})"
        raise ProviderError(failure.kind, redact(text), failure.retry_after, source=failure.source)

    def negotiate(self, request: ModelRequest, on_text: OnText) -> ModelReply:
        """Send the request, and amend it for as long as the complaints have a cure."""
        complaints: list[str] = []
        while isinstance(outcome := self._exchange(request, on_text), Rejection):
            complaint = str(outcome)
            hopeless = outcome.about_key or len(complaints) == _MAX_AMENDMENTS
            amend = self.amend_further if complaint in complaints else self.amend
            amended = None if hopeless else amend(request, complaint)
            if amended is None:
                raise outcome
            request = amended
            complaints.append(complaint)
        return outcome

    def _exchange(self, request: ModelRequest, on_text: OnText) -> ModelReply | Rejection:
        """A rejection is returned if no reply had begun, so that another request can take its place."""
        url = self._url = self._url or self._endpoint()
        body, reader = self.prepare(request)
        content = self._encoder.encode(body, request.messages)
        headers = [(name.encode(), value.encode()) for name, value in self.headers(url, content).items()]
        outgoing = httpx.Request(
            "POST",
            url,
            headers=headers,
            stream=httpx.ByteStream(content),
            extensions={"timeout": self._timeout},
        )
        with transport.send(outgoing) as response:
            chunks = transport.chunks_of(response)
            if not response.is_success:
                server = f"{self.name} {self.host}"
                return rejection(_error_body(chunks), response.status_code, response.headers, server)
            reply = self.read(chunks, response.headers.get("content-type", ""), reader, on_text)
            if "transfer-encoding" in response.headers or "content-length" in response.headers:
                _drain(chunks)
            return reply

    def read(
        self, chunks: Iterator[bytes], content_type: str, reader: ReplyReader, on_text: OnText
    ) -> ModelReply:
        """Read a 200 response. Servers ignore `stream` and mislabel bodies, so the first byte has a say."""
        first = next((chunk for chunk in chunks if chunk), b"")
        body = chain((first,), chunks)
        if "stream" in content_type or (
            "html" not in content_type and first[:1] in (b"d", b"e", b":", b"\0")
        ):
            self._read_stream(body, reader, on_text)
        else:
            data = framing.read_up_to(body, MAX_REPLY_BYTES)
            if len(data) > MAX_REPLY_BYTES:
                raise framing.too_large()
            _feed(reader, None, data)
        reply = reader.reply()
        if self.streams and (rest := reader.take_text()):
            on_text(rest)
        return reply

    def _read_stream(self, chunks: Iterable[bytes], reader: ReplyReader, on_text: OnText) -> None:
        with closing(gathered(framing.bounded(chunks), reader)) as batches:
            for frames in self.frames(batches):
                for name, data in frames:
                    if data == b"[DONE]":
                        reader.end_of_stream()
                    elif data:
                        _feed(reader, name, data)
                    if reader.ended:
                        break
                on_text(reader.take_text())
                if reader.ended:
                    return

    def _endpoint(self) -> httpx.URL:
        base, _, base_query = self.base_url().strip().partition("?")
        path, _, query = self.path(base.rstrip("/")).partition("?")
        query = "&".join(filter(None, (base_query, query)))
        try:
            return _checked_url(base.rstrip("/").removesuffix(path) + path + (f"?{query}" if query else ""))
        except ConfigError as error:
            raise ProviderError("fatal", str(error)) from None

    def _unreachable(self, error: httpx.TransportError) -> ProviderError:
        where = self._url.netloc.decode() if self._url else self.host
        if isinstance(error, httpx.ConnectTimeout):
            text = f"no connection to {where} within connect_timeout ({self.model.connect_timeout:g} s)"
        elif isinstance(error, httpx.TimeoutException):
            text = f"{where} was silent for read_timeout ({self.model.read_timeout:g} s)"
        elif isinstance(error, httpx.ConnectError):
            text = f"cannot connect to {where}: {error}"
        else:
            text = f"the connection to {where} broke: {error or type(error).__name__}"
        hopeless = isinstance(error, httpx.LocalProtocolError) or _caused_by_certificate(error)
        unreached = isinstance(error, httpx.ConnectError | httpx.ConnectTimeout)
        return ProviderError(
            "fatal" if hopeless else "transient", text, source="connection" if unreached else "service"
        )


def _feed(reader: ReplyReader, event: str | None, data: bytes) -> None:
    try:
        document = loads(data)
        if event == "error" or document.get("error"):
            raise rejection(data)
        if event is None:
            reader.read_body(document)
        else:
            reader.read_event(event, document)
    except _WRONG_SHAPE:
        if event == "error":
            raise rejection(data) from None
        start = redact(data[:MAX_ERROR_BYTES].decode(errors="replace"))[:200]
        raise ProviderError(
            "transient", f"the reply is cut short or not in this API's format: {start!r}", source="reply"
        ) from None


def _error_body(chunks: Iterator[bytes]) -> bytes:
    try:
        return framing.read_up_to(chunks, MAX_ERROR_BYTES)
    except (httpx.TransportError, ProviderError):  # The status alone still says what to do.
        return b""


def _drain(chunks: Iterator[bytes]) -> None:
    """Reach the end of the body, so that the connection can be used again."""
    with suppress(httpx.TransportError, ProviderError):
        for _ in islice(chunks, 4):
            pass


def _caused_by_certificate(error: BaseException | None) -> bool:
    while error and not isinstance(error, ssl.SSLCertVerificationError):
        error = error.__cause__ or error.__context__
    return error is not None


@cache
def _host_of(url: str) -> str:
    return httpx.URL(url).host


def _checked_url(text: str) -> httpx.URL:
    keep_url_secret(text)
    with suppress(httpx.InvalidURL, ValueError):
        url = httpx.URL(text.strip())
        if url.scheme in ("http", "https") and url.host.encode("idna") and (url.port or 0) < 65536:
            return url
    raise ConfigError(f"{redact(text)!r} is not a valid http:// or https:// address")


def _with_secrets_kept(headers: dict[str, str]) -> dict[str, str]:
    for name, value in headers.items():
        if _SECRET_HEADER.search(name):
            keep_secret(value)
            keep_secret(value.rpartition(" ")[2])  # The token without its "Bearer".
    return {name.lower(): value for name, value in headers.items()}
