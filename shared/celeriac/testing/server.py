"""Serves a script as OpenAI chat completions."""

import json
import socket
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any, Self

import orjson

from celeriac.testing.replies import (
    Failure,
    Json,
    Reply,
    Scripted,
    chunks,
    completion,
    error_body,
    normalize,
)
from celeriac.testing.rules import find_fault, request_tokens


class ScriptedModel:
    """A model that follows `script`, served on 127.0.0.1 inside a `with` block.

        with ScriptedModel([Call("stock", {"item": "tent"}), "Two."]) as model:
            clerk = Agent(id="clerk", model=model.config(), tools=[stock])

    Like a real service, it answers 400 to unpaired tool calls and to requests over `context_window`; those
    use up no reply. A script that runs out or raises gives a 400 too.

    Args:
        script: The replies in order, or a function from the request body to a reply. The function runs in
            the request's own thread and may block. A reply is a string, a `Call`, a list of calls, a
            `Reply` or a `Failure`.
        context_window: The most tokens in a request, at four characters a token.
        delay: Seconds to wait before each reply.

    Attributes:
        requests: Every request body, in OpenAI's chat completions format, in order of arrival.
        rejected: The reason for each 400 that the script did not ask for.

    Raises:
        TypeError: The script holds something that is not a reply.
    """

    def __init__(
        self,
        script: Iterable[Scripted] | Callable[[Json], Scripted],
        *,
        context_window: int | None = None,
        delay: float = 0.0,
    ) -> None:
        if isinstance(script, str):
            raise TypeError(f"A script is a list of replies or a function: write [{script!r:.200}]")
        self.requests: list[Json] = []
        """Every request body, in order of arrival."""
        self.rejected: list[str] = []
        """The reason for each 400 that the script did not ask for."""
        self._script = script if callable(script) else deque(normalize(reply) for reply in script)
        self._window = context_window
        self._delay = delay
        self._server: _Server | None = None

    def __enter__(self) -> Self:
        self._server = _Server(self._answer, self._delay)
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *exc_info: object) -> None:
        if self._server:
            self._server.stop()

    @property
    def base_url(self) -> str:
        """Its address, as an OpenAI client takes it. Raises `RuntimeError` before the `with` block."""
        if self._server is None:
            raise RuntimeError("The model has no address yet: use it in a `with` block")
        return f"http://127.0.0.1:{self._server.server_address[1]}/v1"

    def config(self, **overrides: Any) -> Json:
        """The `model:` mapping of an agent that uses this model. `overrides` are more of its keys."""
        window = {} if self._window is None else {"context_window": self._window}
        return {"provider": "openai", "name": "scripted", "base_url": self.base_url, **window, **overrides}

    def _answer(self, raw: bytes) -> Failure | tuple[Json, Reply, Json]:
        """The request, its reply and the plain response; or an error."""
        try:
            body = _loads(raw)
            if isinstance(body, dict):
                self.requests.append(body)
            if fault := find_fault(body["messages"]):
                return self._reject(fault)
            tokens = request_tokens(body)
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            return self._reject(f"Not a chat completions request: {error!r}")
        if self._window is not None and tokens > self._window:
            return self._reject(
                f"This model's maximum context length is {self._window} tokens. "
                f"However, your messages resulted in {tokens} tokens.",
                "context_length_exceeded",
            )
        try:
            reply = normalize(self._script(body)) if callable(self._script) else _take(self._script)
            if reply is None:
                return self._reject(f"The script has no reply left for request {len(self.requests)}")
            if isinstance(reply, Failure):
                return reply
            return body, reply, completion(reply, body.get("model"), tokens)
        except Exception as error:
            return self._reject(f"The script raised {error!r}")

    def _reject(self, reason: str, code: str | None = None) -> Failure:
        self.rejected.append(reason)
        return Failure(400, reason, code=code)


class _Server(ThreadingTCPServer):
    daemon_threads = True
    block_on_close = False
    request_queue_size = 4096

    def __init__(self, answer: Callable[[bytes], Failure | tuple[Json, Reply, Json]], delay: float) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.answer = answer
        self.delay = delay
        self.stopped = threading.Event()
        self._connections: set[socket.socket] = set()

    def process_request(self, request: Any, client_address: Any) -> None:
        self._connections.add(request)
        super().process_request(request, client_address)

    def shutdown_request(self, request: Any) -> None:
        self._connections.discard(request)
        super().shutdown_request(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        # Clients vanish all the time in tests that kill workers.
        if not isinstance(sys.exception(), OSError):
            super().handle_error(request, client_address)

    def stop(self) -> None:
        self.stopped.set()
        self.shutdown()
        self.server_close()
        for connection in self._connections.copy():
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: _Server

    def do_POST(self) -> None:
        length = int(self.headers.get("Content-Length", 0))
        raw = self.rfile.read(length)
        if len(raw) < length:
            raise ConnectionResetError
        if not self.path.partition("?")[0].endswith("/chat/completions"):
            self._send_failure(Failure(404, f"The scripted model serves /chat/completions, not {self.path}"))
            return
        answer = self.server.answer(raw)
        self._pause(self.server.delay)
        if isinstance(answer, Failure):
            self._send_failure(answer)
            return
        body, reply, whole = answer
        if body.get("stream"):
            usage_apart = bool((body.get("stream_options") or {}).get("include_usage"))
            self._send_stream(chunks(whole, cut=reply.cut, usage_apart=usage_apart), reply)
        else:
            self._send_json(200, whole, {}, cut=reply.cut)

    def _send_failure(self, failure: Failure) -> None:
        self._send_json(failure.status, error_body(failure), failure.headers or {})

    def _send_json(self, status: int, body: Json, headers: Mapping[str, str], cut: bool = False) -> None:
        data = _dumps(body)
        head = self._head(
            status, {"Content-Type": "application/json", "Content-Length": len(data), **headers}
        )
        self.wfile.write(head + (data[: len(data) // 2] if cut else data))
        self.close_connection |= cut

    def _send_stream(self, events: list[Json], reply: Reply) -> None:
        lines = [b"data: %b\n\n" % _dumps(event) for event in events]
        if not reply.cut:
            lines.append(b"data: [DONE]\n\n")
        pending = self._head(200, {"Content-Type": "text/event-stream", "Transfer-Encoding": "chunked"})
        for data in lines if reply.chunk_delay else [b"".join(lines)]:
            pending += b"%x\r\n%b\r\n" % (len(data), data)
            if reply.chunk_delay:
                self.wfile.write(pending)
                pending = b""
                self._pause(reply.chunk_delay)
        # A cut stream ends cleanly at the HTTP level, as behind a proxy: only its missing end gives it away.
        self.wfile.write(pending + b"0\r\n\r\n")

    def _head(self, status: int, headers: Mapping[str, object]) -> bytes:
        """Built here, so that head and body leave in one packet."""
        lines = [f"HTTP/1.1 {status} {self.responses.get(status, ('Error',))[0]}"]
        lines += [f"{name}: {value}" for name, value in headers.items()]
        return "\r\n".join([*lines, "", ""]).encode()

    def _pause(self, seconds: float) -> None:
        if seconds and self.server.stopped.wait(seconds):
            raise ConnectionAbortedError

    def log_message(self, format: str, *args: Any) -> None:
        """Stay quiet: `requests` and `rejected` are the log."""


def _take(replies: deque[Reply | Failure]) -> Reply | Failure | None:
    try:
        return replies.popleft()
    except IndexError:
        return None


# orjson keeps the model out of the way in benchmarks, but it refuses lone surrogates.
def _loads(raw: bytes) -> Any:
    try:
        return orjson.loads(raw)
    except ValueError:
        return json.loads(raw)


def _dumps(value: Json) -> bytes:
    try:
        return orjson.dumps(value)
    except TypeError:
        return json.dumps(value).encode()
