"""A stateless OpenAI-style chat model, kept cheap because it shares the cores with what it measures.

It refuses a request that drops history, leaves a call unanswered, or streams when the job says not to. Its
answer is a digest of every tool result in the request, so only a system that did all the work gets it right.
"""

import asyncio
import re
import sys
import threading
import time
from dataclasses import dataclass
from typing import Any

import orjson

from benchmarks.compare.processes import allow_many_files
from benchmarks.compare.workloads import RECORD_CHARS, answer_tokens, digest, record_key

Json = dict[str, Any]
_LENGTH = re.compile(rb"\r\ncontent-length: *(\d+)", re.IGNORECASE)
_ANSWER_PIECE = 16
_TICK_SECONDS = 0.02
_CHUNKED = b"HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\ntransfer-encoding: chunked\r\n\r\n"


@dataclass(slots=True)
class Paced:
    """A reply whose tokens are sent one by one, each as an event in a chunk of its own."""

    opening: bytes
    event: bytes
    """A template, which takes a token and its padding."""
    tokens: list[bytes]
    closing: bytes
    started: float = 0
    interval: float = 0
    sent: int = 0

    def due(self, now: float) -> bytes:
        """What is to be sent by now. A model that has fallen behind catches up."""
        count = int((now - self.started) / self.interval)
        tokens, self.sent = self.tokens[self.sent : count], count
        events = b"".join([self.event % (token, token[::-1]) for token in tokens])
        return events + self.closing if count >= len(self.tokens) else events


def _require(condition: object, problem: str) -> None:
    if not condition:
        raise ValueError(problem)


def _text(message: Json) -> str:
    content = message["content"]
    return content if isinstance(content, str) else "".join(part["text"] for part in content)


def _next_message(request: Json) -> tuple[Json, Json]:
    """The job, and the assistant's message that continues it."""
    system, user, *history = request["messages"]
    _require(
        system["role"] in ("system", "developer") and user["role"] == "user", "no instructions or prompt"
    )
    _require(any(tool["function"]["name"] == "fetch" for tool in request["tools"]), "fetch is not offered")
    job = orjson.loads(_text(user))
    _require(bool(request.get("stream")) == job["stream"], f"stream must be {job['stream']}")
    width = job["calls"] + 1
    turn, rest = divmod(len(history), width)
    _require(not rest and turn <= job["turns"], "the history is not a whole number of the job's turns")
    records = []
    for start in range(0, len(history), width):
        calls = history[start]["tool_calls"]
        results = {result["tool_call_id"]: result for result in history[start + 1 : start + width]}
        _require(len(calls) == len(results) == job["calls"], "a call has no result")
        records += [_text(results[call["id"]]) for call in calls]
    _require(set(map(len, records)) <= {RECORD_CHARS}, "a tool result is not a whole record")
    if turn == job["turns"] and "tokens" in job:
        return job, {"role": "assistant", "content": "".join(answer_tokens(job["id"], job["tokens"]))}
    if turn == job["turns"]:
        return job, {"role": "assistant", "content": digest(records)}
    keys = [record_key(job["id"], turn, call) for call in range(job["calls"])]
    functions = {key: {"name": "fetch", "arguments": f'{{"key":"{key}"}}'} for key in keys}
    calls = [{"id": f"call_{key}", "type": "function", "function": each} for key, each in functions.items()]
    return job, {"role": "assistant", "content": None, "tool_calls": calls}


def _deltas(message: Json) -> list[Json]:
    text = message["content"] or ""
    deltas: list[Json] = [{"role": "assistant", "content": "" if text else None}]
    deltas += [{"content": text[at : at + _ANSWER_PIECE]} for at in range(0, len(text), _ANSWER_PIECE)]
    for index, call in enumerate(message.get("tool_calls", ())):
        opening = {**call, "function": {"name": "fetch", "arguments": ""}}
        for piece in (opening, {"function": {"arguments": call["function"]["arguments"]}}):
            deltas.append({"tool_calls": [{"index": index, **piece}]})
    return deltas


def _http(status: bytes, kind: bytes, body: bytes) -> bytes:
    return b"HTTP/1.1 %b\r\ncontent-type: %b\r\ncontent-length: %d\r\n\r\n%b" % (
        status,
        kind,
        len(body),
        body,
    )


def _chunk(data: bytes) -> bytes:
    return b"%x\r\ndata: %b\n\n\r\n" % (len(data) + 8, data)


def _paced(head: Json, text: str, count: int, usage: Json) -> Paced:
    """With the fields that OpenAI's events have."""
    head = {**head, "service_tier": "default", "system_fingerprint": "fp_0123456789"}

    def event(delta: Json, finish: str | None = None, padding: str = "") -> bytes:
        choice = {"index": 0, "delta": delta, "logprobs": None, "finish_reason": finish}
        return _chunk(orjson.dumps({**head, "choices": [choice], "usage": None, "obfuscation": padding}))

    data, width = text.encode(), len(text) // count
    blank = "?" * width
    counts = _chunk(orjson.dumps({**head, "choices": [], "usage": usage}))
    return Paced(
        _CHUNKED + event({"role": "assistant", "content": "", "refusal": None}),
        event({"content": blank}, padding=blank).replace(blank.encode(), b"%b"),
        [data[at : at + width] for at in range(0, len(data), width)],
        event({}, "stop") + counts + _chunk(b"[DONE]") + b"0\r\n\r\n",
    )


def respond(body: bytes | bytearray) -> tuple[bytes | Paced, float]:
    """The HTTP response to a request's body, and the seconds to hold it back or to spread it over."""
    try:
        request = orjson.loads(body)
        job, message = _next_message(request)
        reply_id = f"chatcmpl-{job['id']}-{len(request['messages'])}"
        head = {"id": reply_id, "created": int(time.time()), "model": request["model"]}
    except (ValueError, LookupError, TypeError) as error:
        refusal = {"error": {"type": "invalid_request_error", "message": f"Refused: {error!r}"}}
        return _http(b"400 Bad Request", b"application/json", orjson.dumps(refusal)), 0
    tokens = len(body) // 4
    usage = {"prompt_tokens": tokens, "completion_tokens": 20, "total_tokens": tokens + 20}
    finish = "stop" if message["content"] else "tool_calls"
    if not job["stream"]:
        choice = {"index": 0, "message": message, "finish_reason": finish}
        reply = {**head, "object": "chat.completion", "choices": [choice], "usage": usage}
        return _http(b"200 OK", b"application/json", orjson.dumps(reply)), job["delay"]
    head["object"] = "chat.completion.chunk"
    if "tokens" in job and message["content"]:
        return _paced(head, message["content"], job["tokens"], usage), job["delay"]
    choices = [{"index": 0, "delta": delta, "finish_reason": None} for delta in _deltas(message)]
    choices.append({"index": 0, "delta": {}, "finish_reason": finish})
    chunks = [*({**head, "choices": [choice]} for choice in choices), {**head, "choices": [], "usage": usage}]
    events = b"".join(b"data: %b\n\n" % data for data in (*map(orjson.dumps, chunks), b"[DONE]"))
    return _http(b"200 OK", b"text/event-stream", events), job["delay"]


class _Pacer:
    """Sends the tokens of all replies from one timer, since a timer for each token costs too much."""

    def __init__(self) -> None:
        self._replies: dict[asyncio.Transport, Paced] = {}

    def start(self, transport: asyncio.Transport, reply: Paced, seconds: float) -> None:
        loop = asyncio.get_running_loop()
        reply.started, reply.interval = loop.time(), seconds / len(reply.tokens)
        transport.write(reply.opening)
        if not self._replies:
            loop.call_later(_TICK_SECONDS, self._tick, loop)
        self._replies[transport] = reply

    def _tick(self, loop: asyncio.AbstractEventLoop) -> None:
        now = loop.time()
        for transport, reply in list(self._replies.items()):
            if not transport.is_closing():
                transport.write(reply.due(now))
            if transport.is_closing() or reply.sent >= len(reply.tokens):
                del self._replies[transport]
        if self._replies:
            loop.call_at(now + _TICK_SECONDS, self._tick, loop)


class _Connection(asyncio.Protocol):
    _pacer = _Pacer()

    def connection_made(self, transport: Any) -> None:
        self._transport = transport
        self._buffer = bytearray()
        self._length: int | None = None

    def data_received(self, data: bytes) -> None:
        self._buffer += data
        if self._length is None:
            if (end := self._buffer.find(b"\r\n\r\n")) < 0:
                return
            length = _LENGTH.search(self._buffer, 0, end)
            self._length = int(length[1]) if length else 0
            del self._buffer[: end + 4]
        if len(self._buffer) < self._length:
            return
        response, delay = respond(self._buffer)
        self._buffer, self._length = bytearray(), None
        if isinstance(response, Paced):
            self._pacer.start(self._transport, response, delay)
        elif delay:
            asyncio.get_running_loop().call_later(delay, self._transport.write, response)
        else:
            self._transport.write(response)


def main() -> None:
    """Print the address, then serve until standard input closes."""
    allow_many_files()
    loop = asyncio.new_event_loop()
    server = loop.run_until_complete(loop.create_server(_Connection, "127.0.0.1", 0, backlog=4096))
    threading.Thread(target=loop.run_forever, daemon=True).start()
    print(f'"http://127.0.0.1:{server.sockets[0].getsockname()[1]}/v1"', flush=True)
    sys.stdin.read()


if __name__ == "__main__":
    main()
