"""What each provider demands of a request: its SDK's types, then the rules in its documentation."""

import base64
import collections.abc
import json
import re
import types
import typing
from functools import cache
from itertools import pairwise

import typing_extensions

from tests.providers.wire import nodes, values_of

THINKING = {"thinking": {"type": "enabled", "budget_tokens": 2000}}


def check(provider, body):
    _CHECKS.get(provider, _chat)(body, provider)


@cache
def _hints(typed_dict):
    return typing_extensions.get_type_hints(typed_dict, include_extras=True)


def conforms(value, kind):
    """Match an SDK's request type. pydantic would pass unknown keys, and never look inside an Iterable."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (typing.Required, typing.NotRequired, typing.Annotated):
        return conforms(value, arguments[0])
    if origin in (typing.Union, types.UnionType):
        return any(conforms(value, option) for option in arguments)
    if origin is typing.Literal:
        return value in arguments
    if typing_extensions.is_typeddict(kind):
        hints = _hints(kind)
        required = {key for key, hint in hints.items() if typing.get_origin(hint) is typing.Required}
        fits = isinstance(value, dict) and required <= value.keys() <= hints.keys()
        return fits and all(conforms(item, hints[key]) for key, item in value.items())
    if origin in (dict, collections.abc.Mapping):
        return isinstance(value, dict) and all(conforms(item, arguments[1]) for item in value.values())
    if origin is not None:
        return isinstance(value, list) and all(conforms(item, arguments[0]) for item in value)
    return kind is typing.Any or isinstance(value, int | float if kind is float else kind)


def _typed(body, params, name):
    kind = getattr(params, name + ("Streaming" if body["stream"] else "NonStreaming"))
    assert conforms(body, kind), body


def _unique(ids, pattern):
    assert len(set(ids)) == len(ids)
    assert all(re.fullmatch(pattern, each) for each in ids), ids


def _chat(body, provider):
    from openai.types.chat import completion_create_params

    additions = () if provider == "mistral" else ("reasoning_content", "reasoning", "reasoning_details")
    messages = body["messages"]
    usual = [{key: m[key] for key in m if key not in additions} for m in messages]
    _typed(body | {"messages": usual}, completion_create_params, "CompletionCreateParams")
    waiting = []
    for message in messages:
        if message["role"] == "tool":
            assert message["tool_call_id"] == waiting.pop(0)
            continue
        assert not waiting
        waiting = [call["id"] for call in message.get("tool_calls", ())]
        assert waiting or isinstance(message["content"], list) or message["content"].strip()
    assert not waiting
    calls = [call for message in messages for call in message.get("tool_calls", ())]
    _unique([call["id"] for call in calls], r"[a-zA-Z0-9]{9}" if provider == "mistral" else r".{1,40}")
    assert all(isinstance(json.loads(call["function"]["arguments"]), dict) for call in calls)
    assert all(re.fullmatch(r"[\w-]{1,64}", call["function"]["name"]) for call in calls)
    assert body.get("tools") or not {"tools", "tool_choice", "parallel_tool_calls"} & body.keys()
    if provider == "deepseek" and calls:
        assert all(isinstance(m["reasoning_content"], str) for m in messages if m["role"] == "assistant")
    if provider == "mistral":
        order = [message["role"] for message in messages]
        assert "system" not in order[1:] and ("tool", "user") not in pairwise(order)


def _responses(body, _):
    from openai.types.responses import response_create_params

    _typed(body, response_create_params, "ResponseCreateParams")
    items = body["input"]
    calls = [item["call_id"] for item in items if item.get("type") == "function_call"]
    _unique(calls, r".{1,64}")
    assert calls == [item["call_id"] for item in items if item.get("type") == "function_call_output"]
    for item, following in pairwise([*items, {}]):
        if item.get("type") == "reasoning":
            assert item["encrypted_content"] and following["id"]
    assert any(item.get("type") == "reasoning" for item in items) or not any("id" in item for item in items)


def _turn_rules(turns, *, call, result, call_id, result_id, thinks, thinking):
    """Rules that Anthropic's API and Converse share. Each block is a (type, fields) pair."""
    assert [role for role, _ in turns] == [("user", "assistant")[n % 2] for n in range(len(turns))]
    assert turns[-1][0] == "user" and all(blocks for _, blocks in turns)
    _unique([b[call_id] for _, blocks in turns for kind, b in blocks if kind == call], r"[a-zA-Z0-9_-]{1,64}")
    for (_, before), (_, after) in pairwise([("", []), *turns]):
        asked = [block[call_id] for kind, block in before if kind == call]
        assert [block[result_id] for kind, block in after if kind == result] == asked
        assert all(kind == result for kind, _ in after[: len(asked)])
    if thinking.get("type") == "enabled":
        opening = max(
            n for n, (role, blocks) in enumerate(turns) if role == "user" and blocks[0][0] != result
        )
        assert opening == len(turns) - 1 or turns[opening + 1][1][0][0] in thinks


def _anthropic(body, _):
    from anthropic.types import message_create_params

    _typed(body, message_create_params, "MessageCreateParams")
    turns = [(m["role"], [(block["type"], block) for block in m["content"]]) for m in body["messages"]]
    thinking = body.get("thinking", {})
    names = {"call": "tool_use", "result": "tool_result", "call_id": "id", "result_id": "tool_use_id"}
    _turn_rules(turns, **names, thinks=("thinking", "redacted_thinking"), thinking=thinking)
    assert all(text.strip() for text in values_of(body, "text", "content") if isinstance(text, str))
    assert thinking.get("budget_tokens", 0) < body["max_tokens"]
    assert len(values_of(body, "cache_control")) <= 4
    assert body.get("tools") or not ("tool_choice" in body or values_of(body, "tool_use_id"))


@cache
def _converse():
    from botocore.session import Session

    return Session().get_service_model("bedrock-runtime").operation_model("Converse").input_shape


def _bedrock(body, _):
    from botocore.validate import validate_parameters

    validate_parameters(body | {"modelId": "model"}, _converse())
    turns = [(m["role"], [next(iter(block.items())) for block in m["content"]]) for m in body["messages"]]
    thinking = body.get("additionalModelRequestFields", {}).get("thinking", {})
    names = {"call": "toolUse", "result": "toolResult", "call_id": "toolUseId", "result_id": "toolUseId"}
    _turn_rules(turns, **names, thinks=("reasoningContent",), thinking=thinking)
    assert all(node["text"].strip() for node in nodes(body) if node.keys() == {"text"})
    assert all(base64.b64decode(blob, validate=True) for blob in values_of(body, "redactedContent"))
    assert len(values_of(body, "cachePoint")) <= 4
    assert "toolConfig" in body or not values_of(body, "toolUseId")


def _gemini(body, _):
    from google.genai import types

    sections = {"contents": types.Content, "tools": types.Tool, "toolConfig": types.ToolConfig}
    sections |= {"systemInstruction": types.Content, "generationConfig": types.GenerationConfig}
    for key, value in body.items():
        for each in value if isinstance(value, list) else [value]:
            sections[key].model_validate_json(json.dumps(each))
    contents = body["contents"]
    assert contents[0]["role"] == contents[-1]["role"] == "user"
    assert all(content["parts"] for content in contents)
    assert all(text.strip() for text in values_of(contents, "text"))
    for before, after in pairwise([{"role": "", "parts": []}, *contents]):
        calls = [part for part in before["parts"] if "functionCall" in part]
        asked = [(part["functionCall"]["id"], part["functionCall"]["name"]) for part in calls]
        assert [(r["id"], r["name"]) for r in values_of(after, "functionResponse")] == asked
        assert not calls or (calls[0]["thoughtSignature"] and len(after["parts"]) == len(calls))
        assert (before["role"], after["role"]) != ("model", "model")


_CHECKS = {"openai-responses": _responses, "anthropic": _anthropic, "bedrock": _bedrock, "gemini": _gemini}
