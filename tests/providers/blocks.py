"""What the tests of Anthropic, Gemini and Bedrock share."""

import json

from tests.providers import rules
from tests.providers.replies import reply, streamed
from tests.providers.wire import Response

BLOCK_DIALECTS = ["anthropic", "gemini", "bedrock"]
HOSTED = {
    "anthropic": {"tools": [{"type": "web_search_20250305", "name": "web_search"}]},
    "gemini": {"tools": [{"googleSearch": {}}]},
    "bedrock": {"toolConfig": {"tools": [{"systemTool": {"name": "nova_grounding"}}]}},
}
_PAGE = {"url": "https://example.com/", "title": "Roots"}
SEARCHING = {"type": "server_tool_use", "id": "srvtoolu_1", "name": "web_search", "input": {"query": "roots"}}
FOUND = {
    "type": "web_search_tool_result",
    "tool_use_id": "srvtoolu_1",
    "content": [{"type": "web_search_result", "encrypted_content": "abc", **_PAGE}],
}
CITED = {
    "type": "text",
    "text": "It is a root.",
    "citations": [
        {"type": "web_search_result_location", "encrypted_index": "i", "cited_text": "root", **_PAGE}
    ],
}


def sent(wire, provider, request, **model):
    """The body of the request, which has to keep the provider's rules."""
    wire.ask(provider, reply(provider), request=request, **model)
    rules.check(provider, wire.last.body)
    return wire.last.body


def refused(complaint):
    return Response({"error": {"message": complaint}}, status=400)


def claude_says(*blocks, stream=True, stop="end_turn", **fields):
    """A reply of Anthropic's with just these blocks."""
    ending = {"stop_reason": stop, **fields}
    if not stream:
        return Response({"content": blocks, **ending})
    events = []
    for index, block in enumerate(blocks):
        start, deltas = block, []
        if "input" in block:
            start, text = block | {"input": {}}, json.dumps(block["input"])
            deltas = [{"type": "input_json_delta", "partial_json": each} for each in ("", text[:4], text[4:])]
        elif "text" in block:
            start = {"type": "text", "text": ""}
            deltas = [{"type": "citations_delta", "citation": each} for each in block.get("citations", ())]
            deltas.append({"type": "text_delta", "text": block["text"]})
        events.append({"type": "content_block_start", "index": index, "content_block": start})
        events += [{"type": "content_block_delta", "index": index, "delta": delta} for delta in deltas]
    return streamed(
        "anthropic", [*events, {"type": "message_delta", "delta": ending}, {"type": "message_stop"}]
    )
