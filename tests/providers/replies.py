"""Builds one reply in any dialect, plain or streamed."""

import json
import struct
import zlib
from dataclasses import dataclass

from tests.providers.wire import Response

SSE = "text/event-stream"
EVENT_STREAM = "application/vnd.amazon.eventstream"
SIGNATURE = "c2lnbmVk"
REDACTED = "aGlkZGVuIQ=="


@dataclass
class Said:
    text: str = "Done."
    calls: tuple = ()
    """The id of each call to `search`."""
    arguments: str = '{"q": "x"}'
    thought: str = ""
    signature: str = SIGNATURE
    redacted: str = ""
    stop: str = ""


def reply(provider, stream=True, **said):
    plain, events = _BUILDERS.get(provider, _chat)(Said(**said))
    return streamed(provider, events) if stream else Response(plain)


def events_of(provider, **said):
    return _BUILDERS.get(provider, _chat)(Said(**said))[1]


def streamed(provider, events):
    if provider == "bedrock":
        return Response([aws_event(*next(iter(event.items()))) for event in events], EVENT_STREAM)
    return Response([sse(event) for event in events], SSE)


def chat_stream(*deltas):
    choices = [*({"delta": delta} for delta in deltas), {"finish_reason": "stop"}]
    return streamed("openai", [*({"choices": [choice]} for choice in choices), "[DONE]"])


def sse(event):
    return f"data: {event if event == '[DONE]' else json.dumps(event)}\n\n".encode()


def aws_event(name, payload):
    kind = "exception" if name.endswith("Exception") else "event"
    fields = {":message-type": kind, f":{kind}-type": name}
    headers = b"".join(
        bytes([len(key)]) + key.encode() + struct.pack("!BH", 7, len(value)) + value.encode()
        for key, value in fields.items()
    )
    body = json.dumps(payload).encode()
    message = struct.pack("!II", 16 + len(headers) + len(body), len(headers))
    message += struct.pack("!I", zlib.crc32(message)) + headers + body
    return message + struct.pack("!I", zlib.crc32(message))


def _halves(text):
    return text[: len(text) // 2], text[len(text) // 2 :]


def _chat(said):
    calls = [
        {"id": call, "type": "function", "function": {"name": "search", "arguments": said.arguments}}
        for call in said.calls
    ]
    finish = said.stop or ("tool_calls" if calls else "stop")
    usage = {"prompt_tokens": 10, "completion_tokens": 5}
    message = {"content": said.text, "reasoning_content": said.thought, "tool_calls": calls}
    deltas = [{"reasoning_content": said.thought}, *({"content": half} for half in _halves(said.text))]
    for index, call in enumerate(said.calls):
        deltas.append({"tool_calls": [{"index": index, "id": call, "function": {"name": "search"}}]})
        deltas += [
            {"tool_calls": [{"index": index, "function": {"arguments": h}}]} for h in _halves(said.arguments)
        ]
    events = [{"choices": [{"index": 0, "delta": delta}]} for delta in deltas]
    events += [
        {"choices": [{"delta": {}, "finish_reason": finish}]},
        {"choices": [], "usage": usage},
        "[DONE]",
    ]
    return {"choices": [{"message": message, "finish_reason": finish}], "usage": usage}, events


def _responses(said):
    items = []
    if said.thought:
        summary = [{"type": "summary_text", "text": said.thought}]
        items.append(
            {"type": "reasoning", "id": "rs_1", "summary": summary, "encrypted_content": said.signature}
        )
    items.append({"type": "message", "id": "msg_1", "content": [{"type": "output_text", "text": said.text}]})
    for n, call in enumerate(said.calls):
        item = {"type": "function_call", "id": f"fc_{n}", "call_id": call, "name": "search"}
        items.append(item | {"arguments": said.arguments})
    status = "incomplete" if said.stop else "completed"
    body = {"status": status, "output": items, "incomplete_details": {"reason": said.stop}}
    body["usage"] = {"input_tokens": 10, "output_tokens": 5}
    events = []
    for index, item in enumerate(items):
        events.append(
            {"type": "response.output_item.added", "output_index": index, "item": {"type": item["type"]}}
        )
        for half in _halves(said.text) if item["type"] == "message" else ():
            events.append({"type": "response.output_text.delta", "output_index": index, "delta": half})
        events.append({"type": "response.output_item.done", "output_index": index, "item": item})
    return body, [*events, {"type": f"response.{status}", "response": body}]


def _anthropic(said):
    parts = []
    if said.thought:
        deltas = [{"type": "thinking_delta", "thinking": said.thought}]
        deltas.append({"type": "signature_delta", "signature": said.signature})
        parts.append(({"type": "thinking"}, {"thinking": said.thought, "signature": said.signature}, deltas))
    if said.redacted:
        parts.append(({"type": "redacted_thinking", "data": said.redacted}, {}, []))
    parts.append(
        (
            {"type": "text"},
            {"text": said.text},
            [{"type": "text_delta", "text": h} for h in _halves(said.text)],
        )
    )
    for call in said.calls:
        deltas = [{"type": "input_json_delta", "partial_json": half} for half in _halves(said.arguments)]
        parts.append(({"type": "tool_use", "id": call, "name": "search", "input": {}}, _input(said), deltas))
    stop = {"stop_reason": said.stop or ("tool_use" if said.calls else "end_turn")}
    events = [{"type": "message_start", "message": {"usage": {"input_tokens": 10}}}]
    for index, (start, _, deltas) in enumerate(parts):
        events.append({"type": "content_block_start", "index": index, "content_block": start})
        events += [{"type": "content_block_delta", "index": index, "delta": delta} for delta in deltas]
    events += [
        {"type": "message_delta", "delta": stop, "usage": {"output_tokens": 5}},
        {"type": "message_stop"},
    ]
    usage = {"input_tokens": 10, "output_tokens": 5}
    return {"content": [start | rest for start, rest, _ in parts], "usage": usage, **stop}, events


def _input(said):
    try:
        return {"input": json.loads(said.arguments)}
    except ValueError:
        return {"input": said.arguments}


def _bedrock(said):
    parts = []
    if said.thought:
        whole = {"reasoningContent": {"reasoningText": {"text": said.thought, "signature": said.signature}}}
        pieces = [{"text": said.thought}, {"signature": said.signature}]
        parts.append((whole, None, [{"reasoningContent": piece} for piece in pieces]))
    if said.redacted:
        whole = {"reasoningContent": {"redactedContent": said.redacted}}
        parts.append((whole, None, [whole]))
    parts.append(({"text": said.text}, None, [{"text": half} for half in _halves(said.text)]))
    for call in said.calls:
        use = {"toolUseId": call, "name": "search"}
        deltas = [{"toolUse": {"input": half}} for half in _halves(said.arguments)]
        parts.append(({"toolUse": use | _input(said)}, {"toolUse": use}, deltas))
    stop = {"stopReason": said.stop or ("tool_use" if said.calls else "end_turn")}
    usage = {"usage": {"inputTokens": 10, "outputTokens": 5}}
    events = [{"messageStart": {"role": "assistant"}}]
    for index, (_, start, deltas) in enumerate(parts):
        events += [{"contentBlockStart": {"contentBlockIndex": index, "start": start}}] if start else []
        events += [{"contentBlockDelta": {"contentBlockIndex": index, "delta": delta}} for delta in deltas]
    body = {"output": {"message": {"content": [whole for whole, _, _ in parts]}}} | stop | usage
    return body, [*events, {"messageStop": stop}, {"metadata": usage}]


def _gemini(said):
    parts = [{"text": half} for half in _halves(said.text)]
    parts += [
        {"functionCall": {"id": c, "name": "search", "args": _input(said)["input"]}} for c in said.calls
    ]
    if said.thought:
        parts[2 if said.calls else 1]["thoughtSignature"] = said.signature
        parts.insert(0, {"text": said.thought, "thought": True})
    usage = {"usageMetadata": {"promptTokenCount": 10, "candidatesTokenCount": 5}}
    finish = {"finishReason": said.stop or "STOP"}
    events = [{"candidates": [{"content": {"parts": [part]}}]} for part in parts]
    return {"candidates": [{"content": {"parts": parts}} | finish]} | usage, [
        *events,
        {"candidates": [finish]} | usage,
    ]


_BUILDERS = {"openai-responses": _responses, "anthropic": _anthropic, "bedrock": _bedrock, "gemini": _gemini}
