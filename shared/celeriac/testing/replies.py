"""What a script can answer, and its form in OpenAI's chat completions protocol."""

import json
import re
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from celeriac.messages import Usage
from celeriac.testing.rules import count_tokens

Json = dict[str, Any]
# A long text streams in larger pieces, so that megabytes do not become a million events.
_MOST_PIECES = 200


@dataclass(frozen=True)
class Call:
    """A scripted reply that calls a tool: `Call("search", {"query": "tents"})`.

    A list of calls is one reply that makes them all at once.

    Args:
        name: The tool's name.
        arguments: A mapping, sent as JSON. Text is sent as it is, valid or not.
        id: The call's id. Default: a unique one.
    """

    name: str
    arguments: Mapping[str, Any] | str = "{}"
    id: str | None = None

    def __post_init__(self) -> None:
        if callable(self.name):
            raise TypeError("A Call takes the tool's name as text, not the tool itself")


@dataclass(frozen=True)
class Reply:
    """A scripted reply in full detail: `Reply("Let me look.", [Call("search")])`.

    Args:
        text: What the model says.
        calls: The tools that it calls.
        finish_reason: Such as `length`. Default: `tool_calls` with calls, else `stop`.
        usage: A `Usage`, or OpenAI's `usage` object. Default: counted from the request and the reply.
        chunk_delay: Seconds between the chunks of a stream.
        cut: End the response halfway through, like a dropped connection.
    """

    text: str | None = None
    calls: Sequence[Call] = ()
    finish_reason: str | None = None
    usage: Usage | Mapping[str, Any] | None = None
    chunk_delay: float = 0.0
    cut: bool = False


@dataclass(frozen=True)
class Failure:
    """A scripted HTTP error, with OpenAI's error body: `Failure(429, headers={"Retry-After": "1"})`.

    Args:
        status: The HTTP status.
        message: The error's text. Default: one that names the status.
        headers: Added to the response.
        code: The error's code, such as `context_length_exceeded`.
    """

    status: int
    message: str = ""
    headers: Mapping[str, str] | None = None
    code: str | None = None


Scripted = str | Call | Sequence[Call] | Reply | Failure


def normalize(reply: object) -> Reply | Failure:
    if isinstance(reply, Reply | Failure):
        return reply
    if isinstance(reply, str):
        return Reply(reply)
    if isinstance(reply, Call):
        return Reply(calls=[reply])
    if isinstance(reply, list | tuple) and all(isinstance(call, Call) for call in reply):
        return Reply(calls=reply)
    raise TypeError(f"a reply is a str, a Call, a list of Calls, a Reply or a Failure, not {reply!r:.200}")


def completion(reply: Reply, model: object, prompt_tokens: int) -> Json:
    """The body of a plain response."""
    calls = [_wire_call(call) for call in reply.calls]
    message: Json = {"role": "assistant", "content": reply.text}
    if calls:
        message["tool_calls"] = calls
    written = count_tokens((reply.text or "") + "".join(call["function"]["arguments"] for call in calls))
    finish_reason = reply.finish_reason or ("tool_calls" if calls else "stop")
    return {
        "id": f"chatcmpl-{uuid.uuid4().hex}",
        "object": "chat.completion",
        "created": 0,
        "model": model,
        "choices": [{"index": 0, "message": message, "finish_reason": finish_reason}],
        "usage": _wire_usage(Usage(prompt_tokens, written) if reply.usage is None else reply.usage),
    }


def chunks(whole: Json, *, cut: bool, usage_apart: bool) -> list[Json]:
    """The same response as the events of a stream."""
    head = {key: whole[key] for key in ("id", "created", "model")} | {"object": "chat.completion.chunk"}
    (choice,) = whole["choices"]

    def chunk(delta: Json, finish_reason: str | None = None) -> Json:
        return {**head, "choices": [{"index": 0, "delta": delta, "finish_reason": finish_reason}]}

    deltas: list[Json] = [{"content": piece} for piece in _pieces(choice["message"]["content"] or "")]
    for index, call in enumerate(choice["message"].get("tool_calls", ())):
        arguments = call["function"]["arguments"]
        half = len(arguments) // 2
        opening = {**call, "index": index, "function": {**call["function"], "arguments": arguments[:half]}}
        rest = {"index": index, "function": {"arguments": arguments[half:]}}
        deltas += [{"tool_calls": [opening]}, {"tool_calls": [rest]}]
    if cut:
        deltas = deltas[: (len(deltas) + 1) // 2]
    events = [chunk(delta) for delta in [{"role": "assistant"}, *deltas]]
    if cut:
        return events
    last, usage = chunk({}, choice["finish_reason"]), {"usage": whole["usage"]}
    return [*events, last, {**head, "choices": [], **usage}] if usage_apart else [*events, last | usage]


def error_body(failure: Failure) -> Json:
    kind = "server_error" if failure.status >= 500 else "invalid_request_error"
    message = failure.message or f"Scripted failure {failure.status}"
    return {"error": {"message": message, "type": kind, "param": None, "code": failure.code}}


def _pieces(text: str) -> list[str]:
    words = re.findall(r"\S+\s*|\s+", text)
    step = len(words) // _MOST_PIECES + 1
    return ["".join(words[start : start + step]) for start in range(0, len(words), step)]


def _wire_call(call: Call) -> Json:
    arguments = call.arguments if isinstance(call.arguments, str) else json.dumps(dict(call.arguments))
    return {
        "id": f"call_{uuid.uuid4().hex[:24]}" if call.id is None else call.id,
        "type": "function",
        "function": {"name": call.name, "arguments": arguments},
    }


def _wire_usage(usage: Usage | Mapping[str, Any]) -> Json:
    if not isinstance(usage, Usage):
        return dict(usage)
    return {
        "prompt_tokens": usage.input_tokens,
        "completion_tokens": usage.output_tokens,
        "total_tokens": usage.total_tokens,
        "prompt_tokens_details": {"cached_tokens": usage.cached_tokens},
        "completion_tokens_details": {"reasoning_tokens": usage.reasoning_tokens},
    }
