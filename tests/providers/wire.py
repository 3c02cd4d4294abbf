"""A loopback server that gives prepared responses and keeps the requests."""

import json
import os
import socket
import threading
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from celeriac._support.codec import decode_message, encode_message
from celeriac.config.models import ModelConfig
from celeriac.messages import Message, ToolSchema, result_of
from celeriac_tasks.providers import ModelRequest, create_provider

MODELS = {
    "openai": "gpt-4o",
    "openai-responses": "gpt-5",
    "anthropic": "claude-sonnet-4-5",
    "gemini": "gemini-3-pro-preview",
    "bedrock": "us.anthropic.claude-sonnet-4-5-20250929-v1:0",
    "deepseek": "deepseek-reasoner",
    "azure": "my-deployment",
    "groq": "llama-3.3-70b-versatile",
    "mistral": "mistral-large-latest",
    "ollama": "llama3.2",
    "openrouter": "google/gemini-3-pro-preview",
}
DIALECTS = list(MODELS)[:5]
_VENDORS = [
    "OPENAI",
    "ANTHROPIC",
    "GEMINI",
    "DEEPSEEK",
    "AZURE_OPENAI",
    "GROQ",
    "MISTRAL",
    "OLLAMA",
    "OPENROUTER",
]
KEYS = {f"{vendor}_API_KEY": f"secret-of-{vendor}" for vendor in _VENDORS} | {
    "AWS_ACCESS_KEY_ID": "AKIDEXAMPLE",
    "AWS_SECRET_ACCESS_KEY": "secret-of-AWS",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    "BOTO_CONFIG": os.devnull,
}
SEARCH = ToolSchema("search", "Search.", {"type": "object", "properties": {"q": {"type": "string"}}})
QUESTION = Message("user", "Find it.")


@dataclass
class Response:
    body: bytes | Iterable[bytes]
    content_type: str = "application/json"
    status: int = 200
    headers: dict = field(default_factory=dict)
    cut: bool = False
    """Close the connection before the end of the body."""

    def __post_init__(self):
        if isinstance(self.body, dict):
            self.body = json.dumps(self.body).encode()


HANG_UP = Response(b"")


@dataclass
class Received:
    path: str
    headers: dict
    raw: bytes
    port: int

    @property
    def body(self):
        return json.loads(self.raw.decode())


class Wire(ThreadingHTTPServer):
    block_on_close = False

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.reset()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def reset(self):
        self.responses, self.requests = deque(), []

    def provider(self, provider, **settings):
        return create_provider(
            ModelConfig(**{"provider": provider, "name": MODELS[provider], "base_url": self.url} | settings)
        )

    def ask(self, provider, *responses, request=None, on_text=lambda text: None, **settings):
        self.responses.extend(responses)
        return self.provider(provider, **settings).complete(request or request_of(QUESTION), on_text)

    @property
    def last(self):
        return self.requests[-1]


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with suppress(OSError):
            super().handle()

    def do_POST(self):
        raw = self.rfile.read(int(self.headers["content-length"]))
        headers = {name.lower(): value for name, value in self.headers.items()}
        self.server.requests.append(Received(self.path, headers, raw, self.client_address[1]))
        response = (
            self.server.responses.popleft() if self.server.responses else Response(b"unplanned", status=418)
        )
        if response is not HANG_UP:
            self.send_response_only(response.status)
            framing = {"content-type": response.content_type, "transfer-encoding": "chunked"}
            for name, value in (framing | response.headers).items():
                self.send_header(name, value)
            self.end_headers()
            for chunk in filter(None, [response.body] if isinstance(response.body, bytes) else response.body):
                self.wfile.write(b"%x\r\n%s\r\n" % (len(chunk), chunk))
        if response is HANG_UP or response.cut:
            self.close_connection = True
            self.connection.shutdown(socket.SHUT_RDWR)
        else:
            self.wfile.write(b"0\r\n\r\n")

    def log_message(self, *_):
        pass


def search(q: str) -> str:
    """Search."""
    return "found"


def request_of(*messages, tools=(SEARCH,), **settings):
    return ModelRequest("Be brief.", messages, tools, **settings)


def answered(message, turn=0, output="found"):
    """A reply as the store gives it back, with execution ids, and then its results."""
    calls = tuple(replace(call, execution_id=f"run-{turn}-{n}") for n, call in enumerate(message.tool_calls))
    stored = decode_message(encode_message(replace(message, tool_calls=calls)))
    return [stored, *(result_of(call, output) for call in calls)]


def nodes(value):
    """Every mapping in a JSON value."""
    if isinstance(value, dict):
        yield value
    for child in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from nodes(child)


def values_of(value, *keys):
    return [node[key] for node in nodes(value) for key in keys if key in node]
