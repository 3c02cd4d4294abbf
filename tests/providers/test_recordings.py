"""Real traffic, recorded by Pydantic AI's test suite. Expected values are read from it with separate code."""

import base64
import json
import random
import re
from dataclasses import replace
from urllib.parse import unquote

import pytest
from botocore.eventstream import EventStreamBuffer

from celeriac.messages import Message
from celeriac_tasks.providers import ProviderError
from tests.providers.wire import QUESTION, Response, answered, nodes, request_of, values_of
from tests.support.data import DATA

FOLDER = DATA / "exchanges"
FILES = sorted(FOLDER.glob("*.json"))
pytestmark = pytest.mark.skipif(not FILES, reason=f"no recordings in {FOLDER}")

PRESETS = {
    "api.deepseek.com": "deepseek",
    "api.groq.com": "groq",
    "ollama.com": "ollama",
    "openrouter.ai": "openrouter",
}
PAYLOADS = (
    "signature",
    "thoughtSignature",
    "encrypted_content",
    "redactedContent",
    "data",
    "reasoning_content",
)


def provider_of(exchange):
    chat = exchange["dialect"] == "openai-chat"
    return PRESETS.get(exchange["host"], "openai") if chat else exchange["dialect"]


def is_stream(response):
    return "stream" in response["content_type"]


def bytes_of(response):
    if "base64" in response:
        return base64.b64decode(response["base64"])
    return (response["text"] if "text" in response else json.dumps(response["json"])).encode()


def documents_of(response):
    if not is_stream(response):
        return [json.loads(bytes_of(response))]
    if "text" in response:
        return [json.loads(line[5:]) for line in response["text"].split("\n") if line.startswith("data: {")]
    buffer = EventStreamBuffer()
    buffer.add_data(bytes_of(response))
    return [json.loads(message.payload) for message in buffer]


def settings_of(exchange):
    in_path = re.search(r"/models?/(.+)(/converse|:\w*[gG]enerate)", unquote(exchange["path"]))
    name = in_path[1] if in_path else (exchange["request"] or {}).get("model", "unknown")
    return {"name": name, "stream": is_stream(exchange["response"])}


def play(wire, exchange, request=None, **more):
    recorded = exchange["response"]
    wire.reset()
    response = Response(bytes_of(recorded), recorded["content_type"], recorded["status"])
    return wire.ask(
        provider_of(exchange), response, response, request=request, **settings_of(exchange), **more
    )


def joined(value, *keys):
    return "".join(text for text in values_of(value, *keys) if isinstance(text, str))


def last(documents, key):
    return next(
        (count for count in reversed(values_of(documents, key)) if isinstance(count, int) and count), 0
    )


def chat_says(documents):
    choices = values_of(documents, "choices")
    messages = [choice.get("message") or choice["delta"] for each in choices for choice in each]
    text = "".join(message.get("content") or "" for message in messages)
    thought = joined(messages, "reasoning", "reasoning_content")
    if tagged := re.match(r"<think>(.*?)</think>\s*", text, re.S):
        thought, text = tagged[1], text[tagged.end() :]
    functions = values_of(messages, "function")
    calls = [(function["name"], json.loads(function.get("arguments") or "{}")) for function in functions]
    sent = last(documents, "prompt_tokens")
    hidden = last(documents, "total_tokens") - sent - last(documents, "completion_tokens")
    counts = (last(documents, "cached_tokens"), last(documents, "reasoning_tokens") or hidden)
    return text, thought, calls, (sent, last(documents, "total_tokens") - sent, *counts)


def responses_says(documents):
    body = [document.get("response", document) for document in documents][-1]
    of_type = {
        kind: [i for i in body["output"] if i["type"] == kind]
        for kind in ("message", "reasoning", "function_call")
    }
    text = "\n\n".join(joined(item["content"], "text") for item in of_type["message"])
    calls = [(item["name"], json.loads(item["arguments"])) for item in of_type["function_call"]]
    keys = ("input_tokens", "output_tokens", "cached_tokens", "reasoning_tokens")
    return text, joined(of_type["reasoning"], "text"), calls, tuple(last(body["usage"], key) for key in keys)


def anthropic_says(documents):
    blocks = [node for node in nodes(documents) if node.get("type") in ("text", "text_delta")]
    calls = [(node["name"], node["input"]) for node in nodes(documents) if node.get("type") == "tool_use"]
    cached = last(documents, "cache_read_input_tokens")
    sent = last(documents, "input_tokens") + cached + last(documents, "cache_creation_input_tokens")
    usage = (sent, last(documents, "output_tokens"), cached, last(documents, "thinking_tokens"))
    return joined(blocks, "text"), joined(documents, "thinking"), calls, usage


def bedrock_says(documents):
    blocks = values_of(documents, "delta") or documents[0]["output"]["message"]["content"]
    uses = values_of(documents, "toolUse")
    inputs = [
        json.loads(u["input"]) if isinstance(u["input"], str) else u["input"] for u in uses if "input" in u
    ]
    calls = list(zip([use["name"] for use in uses if "name" in use], inputs, strict=True))
    output = last(documents, "outputTokens")
    usage = (last(documents, "totalTokens") - output, output, last(documents, "cacheReadInputTokens"), 0)
    thought = joined(values_of(blocks, "reasoningContent"), "text")
    return "".join(block.get("text", "") for block in blocks), thought, calls, usage


def gemini_says(documents):
    parts = [part for each in values_of(documents, "parts") for part in each]
    text, thought = (
        "".join(p.get("text", "") for p in parts if p.get("thought", False) is t) for t in (False, True)
    )
    calls = [(call["name"], call["args"]) for call in values_of(parts, "functionCall")]
    final = documents[-1]
    sent = last(final, "promptTokenCount")
    counts = (last(final, "cachedContentTokenCount"), last(final, "thoughtsTokenCount"))
    return text, thought, calls, (sent, last(final, "totalTokenCount") - sent, *counts)


SAYS = {
    "openai-chat": chat_says,
    "openai-responses": responses_says,
    "anthropic": anthropic_says,
    "bedrock": bedrock_says,
    "gemini": gemini_says,
}


def failure_in(exchange, documents):
    status = exchange["response"]["status"]
    if "tool_use_failed" in values_of(documents, "code") or "pathname" in documents[0]:
        return "transient"  # A call that the server could not parse; a 200 from something that is no model.
    return {200: None, 400: "fatal", 429: "throttled"}[status]


def finish_in(documents, calls):
    reasons = set(values_of(documents, "finish_reason", "stop_reason", "stopReason", "finishReason"))
    if reasons & {"max_tokens", "length", "MAX_TOKENS"}:
        return "length"
    return "refusal" if "SAFETY" in reasons else "tool_calls" if calls else "stop"


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_recorded_response_gives_its_text_calls_reasoning_and_usage_or_its_error(wire, file):
    for exchange in json.loads(file.read_text()):
        documents = documents_of(exchange["response"])
        if kind := failure_in(exchange, documents):
            with pytest.raises(ProviderError) as failure:
                play(wire, exchange)
            assert failure.value.kind == kind
            continue
        shown = []
        reply = play(wire, exchange, on_text=shown.append)
        text, thought, calls, usage = SAYS[exchange["dialect"]](documents)
        message, spent = reply.message, reply.usage
        # A refusal without words gives the provider's reason as its text.
        assert message.text == (text or ("SAFETY" if finish_in(documents, calls) == "refusal" else ""))
        assert "".join(shown) == (text if is_stream(exchange["response"]) else "")
        assert "".join(block.text for block in message.reasoning).replace("\n", "") == thought.replace(
            "\n", ""
        )
        assert [(call.name, call.arguments) for call in message.tool_calls] == calls
        assert (spent.input_tokens, spent.output_tokens, spent.cached_tokens, spent.reasoning_tokens) == usage
        assert reply.finish == finish_in(documents, calls)
        signed = bool(joined(documents, *PAYLOADS[:5], "thought_signature"))
        assert any(block.signature or block.redacted for block in message.reasoning) == signed


def test_recorded_streams_read_the_same_however_they_are_split(wire):
    streams = [e for file in FILES for e in json.loads(file.read_text()) if is_stream(e["response"])]
    assert len(streams) > 15
    chance = random.Random(0)

    def read(exchange, chunks):
        provider = wire.provider(provider_of(exchange), **settings_of(exchange))
        draft = provider.prepare(request_of(QUESTION))[1]
        try:
            return provider.read(iter(chunks), exchange["response"]["content_type"], draft, lambda text: None)
        except ProviderError as error:
            return error.kind, str(error)

    for exchange in streams:
        data = bytes_of(exchange["response"])
        whole = read(exchange, [data])
        assert read(exchange, (data[n : n + 1] for n in range(len(data)))) == whole
        cuts = sorted(chance.sample(range(len(data)), 40))
        assert read(exchange, [data[a:b] for a, b in zip([0, *cuts], [*cuts, None], strict=True)]) == whole


def payloads_in(body):
    """Each signed or redacted payload, with the kinds of its holder's neighbours and its own fields."""
    found = []
    for siblings in [value for node in nodes(body) for value in node.values() if isinstance(value, list)]:
        for position, holder in enumerate(siblings):
            own = {key: holder[key] for key in holder if key != "content"} if isinstance(holder, dict) else {}
            if "parts" not in own and joined(own, *PAYLOADS):
                # Google's SDK sends the same bytes back in the URL-safe alphabet.
                payloads = [
                    payload.replace("-", "+").replace("_", "/") for payload in values_of(own, *PAYLOADS)
                ]
                kind = own.get("type") or own.get("role") or sorted(own)
                place = position if "role" not in own else None
                found.append((kind, place, payloads, own.get("id"), joined(own, "thinking", "text")))
    return found


def test_follow_up_carries_signed_and_redacted_reasoning_where_the_recording_does(wire):
    compared = []
    for file in FILES:
        first, second, *_ = [*json.loads(file.read_text()), None]
        if not second or second["response"]["status"] != 200 or not payloads_in(second["request"]):
            continue
        opening = replace(request_of(QUESTION), instructions="")
        history = [QUESTION, *answered(play(wire, first, opening).message)]
        if history[-1].role == "assistant":
            history.append(Message("user", "And then?"))
        play(wire, second, replace(opening, messages=history))
        assert payloads_in(wire.last.body) == payloads_in(second["request"]), file.name
        compared.append(provider_of(second))
    assert len(compared) >= 18
    assert set(compared) == {"anthropic", "bedrock", "deepseek", "gemini", "openai-responses"}
