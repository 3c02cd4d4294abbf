import itertools
import json
import re
from dataclasses import replace

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from celeriac.messages import Message, ToolCall, ToolSchema
from tests.providers import rules
from tests.providers.replies import REDACTED, SIGNATURE, reply
from tests.providers.wire import DIALECTS, MODELS, QUESTION, Response, answered, nodes, request_of, values_of

NOTICE = Message("system", "Answer now.", kind="notice")
FORCED = {
    "openai": {"tool_choice": "required", "parallel_tool_calls": True},
    "openai-responses": {"tool_choice": "required", "parallel_tool_calls": True},
    "anthropic": {"tool_choice": {"type": "tool", "name": "search"}},
    "gemini": {"tool_config": {"functionCallingConfig": {"mode": "ANY"}}},
    "bedrock": {"toolConfig": {"toolChoice": {"any": {}}}},
}
each_dialect = pytest.mark.parametrize("provider", DIALECTS)


def sent(wire, provider, request, **model):
    wire.ask(provider, reply(provider), request=request, **model)
    rules.check(provider, wire.last.body)
    return wire.last.body


def batch(*ids, turn=0, text="", output="found"):
    return answered(
        Message("assistant", text, tuple(ToolCall(id, "search", {"q": id}) for id in ids)), turn, output
    )


@pytest.mark.parametrize(("source", "target"), list(itertools.product([*DIALECTS, "deepseek"], repeat=2)))
def test_session_moves_between_providers(wire, source, target):
    options = {name: rules.THINKING if name in ("anthropic", "bedrock") else {} for name in (source, target)}
    history = [QUESTION]
    for turn, stream in enumerate([True, False]):
        response = reply(
            source, stream, thought="Hmm.", redacted=REDACTED, calls=["search:0", "search:1", ""]
        )
        answer = wire.ask(
            source, response, request=request_of(*history), stream=stream, options=options[source]
        )
        history += answered(answer.message, turn)
    as_pair = answered(
        Message("assistant", "", (ToolCall("", "context_summarize"),), kind="summary"), 9, "So far."
    )
    for summary, as_text in itertools.product(
        [as_pair, [Message("system", "So far.", kind="summary")]], [False, True]
    ):
        messages = [QUESTION, *summary, *history[1:], NOTICE]
        request = request_of(*messages, allow_tools=False, preserve_reasoning_as_text=as_text)
        text = json.dumps(sent(wire, target, request, options=options[target]))
        assert all(part in text for part in ("Be brief.", "Find it.", "So far.", "Answer now."))
        assert text.count('"found"') == 6
        if source != target:
            assert SIGNATURE not in text and REDACTED not in text
            assert text.count("<thinking>Hmm.</thinking>") == 2 * as_text


@pytest.mark.parametrize(
    ("provider", "spoil"),
    [
        ("openai", lambda body: body["messages"][2]["tool_calls"][0].update(extra=1)),
        ("openai-responses", lambda body: body["input"][1].pop("name")),
        ("anthropic", lambda body: body["messages"][1]["content"][0].update(input="{}")),
        ("gemini", lambda body: body["contents"][1]["parts"][0].update(extra=1)),
        ("bedrock", lambda body: body["messages"][1]["content"][0]["toolUse"].update(extra=1)),
    ],
)
def test_the_checks_refuse_a_body_of_the_wrong_type(wire, provider, spoil):
    body = sent(wire, provider, request_of(QUESTION, *batch("a")))
    spoil(body)
    with pytest.raises(Exception, match=r"extra|\{"):
        rules.check(provider, body)


TEXTS = st.sampled_from(["", "\n", "text", "\ud800", "\x00"])
IDS = st.sampled_from(["", "call_0", "search:0", "search_0", "abcdefghi", "é", "x" * 70])
TURNS = st.lists(
    st.tuples(TEXTS, st.lists(IDS, max_size=3), TEXTS, st.sampled_from([None, QUESTION, NOTICE])), max_size=4
)


@pytest.mark.parametrize("provider", [*DIALECTS, "deepseek", "mistral"])
@settings(
    max_examples=15, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
@given(turns=TURNS)
def test_any_history_gives_a_valid_request_that_only_grows_at_the_end(wire, provider, turns):
    quiet = {"anthropic": {"cache_control": None}, "bedrock": {"cachePoint": None}}.get(provider, {})
    history, earlier = [QUESTION, *batch("first", turn=9)], ""
    for turn, (text, ids, output, then) in enumerate(turns):
        history += batch(*ids, turn=turn, text=text, output=output)
        history += [then or QUESTION] if then or not ids else []
        body = sent(wire, provider, request_of(*history), options=quiet)
        now = json.dumps(body.get("messages") or body.get("contents") or body["input"])
        assert now.startswith(earlier.rstrip("]}"))
        earlier = now


@pytest.mark.parametrize("provider", [*DIALECTS, "mistral"])
def test_repeated_empty_and_foreign_ids_become_unique_and_keep_their_results(wire, provider):
    history = [
        QUESTION,
        *batch("call_0", "call_0", "", "search:0", "search_0"),
        *batch("call_0", "Abc123xyz", turn=1),
    ]
    history = [replace(m, text=m.execution_id) if m.role == "tool" else m for m in history]
    body = sent(wire, provider, request_of(*history))
    assert re.findall(r"run-\d-\d", json.dumps(body)) == [m.execution_id for m in history if m.role == "tool"]
    assert (
        values_of(body, "id", "call_id", "toolUseId", "tool_call_id", "tool_use_id").count("Abc123xyz") == 2
    )


@pytest.mark.parametrize("stream", [True, False])
@each_dialect
def test_broken_arguments_are_kept_aside_and_later_requests_hold_valid_json(wire, provider, stream):
    answer = wire.ask(
        provider, reply(provider, stream, calls=["a"], arguments='{"path": "a.t'), stream=stream
    )
    [call] = answer.message.tool_calls
    assert (call.arguments, call.malformed, answer.finish) == ({}, '{"path": "a.t', "tool_calls")
    assert "a.t" not in json.dumps(sent(wire, provider, request_of(QUESTION, *answered(answer.message))))


@each_dialect
def test_blank_text_and_invented_tool_names_are_not_sent(wire, provider):
    history = answered(Message("assistant", "\n", (ToolCall("a", "multi_tool_use.parallel"),)), output="")
    body = sent(wire, provider, request_of(QUESTION, *history))
    assert "\n" not in values_of(body, "text", "content")
    assert "multi_tool_use_parallel" in values_of(body, "name")


def test_anthropic_gets_results_first_and_text_after(wire):
    body = sent(wire, "anthropic", request_of(QUESTION, *batch("a", "b"), NOTICE, Message("user", "Quick.")))
    blocks = body["messages"][-1]["content"]
    assert [block.get("tool_use_id") or block["text"] for block in blocks] == [
        "a",
        "b",
        "Answer now.",
        "Quick.",
    ]


@each_dialect
def test_forbidding_tools_keeps_the_definitions_and_wins_over_options(wire, provider):
    request = request_of(QUESTION, *batch("a"))
    choices = ("tool_choice", "toolChoice", "mode")
    assert len(values_of(sent(wire, provider, request, options=FORCED[provider]), *choices)) == 1
    body = sent(wire, provider, replace(request, allow_tools=False), options=FORCED[provider])
    expected = {"anthropic": [{"type": "none"}], "gemini": ["NONE"], "bedrock": []}.get(provider, ["none"])
    assert values_of(body, *choices) == expected
    assert "Search." in values_of(body, "description")


@each_dialect
def test_request_without_tools_keeps_its_tool_history_and_loses_tool_options(wire, provider):
    body = sent(wire, provider, request_of(QUESTION, *batch("needle"), tools=()), options=FORCED[provider])
    assert not [key for key in body if "tool" in key.lower()]
    assert "needle" in json.dumps(body) and "found" in json.dumps(body)


@each_dialect
def test_common_options_reach_their_place_and_the_requests_limit_wins(wire, provider):
    limits = ("max_tokens", "max_completion_tokens", "max_output_tokens", "maxOutputTokens", "maxTokens")
    options = {"max_tokens": 500} | ({} if provider == "anthropic" else {"temperature": 0})
    body = sent(wire, provider, request_of(QUESTION), options=options)
    assert values_of(body, *limits) == [500]
    assert values_of(body, "temperature") == ([] if provider == "anthropic" else [0])
    assert values_of(sent(wire, provider, request_of(QUESTION, max_tokens=77), options=options), *limits) == [
        77
    ]


@pytest.mark.parametrize(
    ("provider", "name", "key"),
    [
        ("openai", "llama", "max_tokens"),
        ("openai", "o3", "max_completion_tokens"),
        ("azure", "x", "max_completion_tokens"),
    ],
)
def test_reply_limit_has_the_name_that_the_server_knows(wire, provider, name, key):
    assert sent(wire, provider, request_of(QUESTION, max_tokens=9), name=name)[key] == 9


@each_dialect
def test_lone_surrogates_become_replacement_characters(wire, provider):
    sent(wire, provider, request_of(Message("user", "a\ud800b\x00"), *batch("\udfff", output="c\udc00")))
    text = wire.last.raw.decode()
    assert "a\ufffdb\\u0000" in text and "c\ufffd" in text and "\\ud" not in text


@pytest.mark.parametrize(("provider", "marker"), [("anthropic", "cache_control"), ("bedrock", "cachePoint")])
def test_cache_markers_close_the_instructions_and_the_last_two_user_turns(wire, provider, marker):
    request = request_of(QUESTION, *batch("a"), *batch("b", turn=1))
    body = sent(wire, provider, request)
    assert marker in body["system"][-1]
    assert [marker in message["content"][-1] for message in body["messages"]] == [
        False,
        False,
        True,
        False,
        True,
    ]
    assert not values_of(sent(wire, provider, request, options={marker: None}), marker)
    one_off = request_of(QUESTION, tools=(), max_tokens=100)
    assert not values_of(sent(wire, provider, one_off)["messages"], marker)


@pytest.mark.parametrize(
    "name", ["meta.llama3-3-70b-instruct-v1:0", "anthropic.claude-3-haiku-20240307-v1:0"]
)
def test_bedrock_model_without_a_prompt_cache_gets_no_markers(wire, name):
    assert not values_of(sent(wire, "bedrock", request_of(QUESTION), name=name), "cachePoint")


def test_llama_on_bedrock_gets_text_and_results_in_separate_turns(wire):
    body = sent(wire, "bedrock", request_of(QUESTION, *batch("a", text="So."), NOTICE), name="meta.llama3-3")
    assert [len(message["content"]) for message in body["messages"]] == [1] * 5


def schema_sent(wire, provider, schema, **model):
    body = sent(wire, provider, request_of(QUESTION, tools=[ToolSchema("t", "", schema)]), **model)
    return values_of(body, "parameters", "input_schema", "parametersJsonSchema", "json")[0]


@each_dialect
def test_schema_is_an_object_at_the_top_and_every_array_has_items(wire, provider):
    assert schema_sent(wire, provider, {}) == {"type": "object", "properties": {}}
    by_id = {"properties": {"const": {"const": "id"}, "ids": {"type": "array"}}, "required": ["const", "ids"]}
    by_name = {"properties": {"name": {"type": "string"}}, "required": ["const"]}
    schema = schema_sent(
        wire, provider, {"$schema": "x", "oneOf": [{"$ref": "#/$defs/a"}, by_name], "$defs": {"a": by_id}}
    )
    assert schema.keys() == {"type", "properties", "required", "$defs"} and schema["required"] == ["const"]
    expected = {"const": {"enum": ["id"]}, "ids": {"type": "array", "items": {}}, "name": {"type": "string"}}
    assert schema["properties"] == expected


def test_nova_gets_references_inlined_even_recursive_ones(wire):
    node = {"type": "object", "properties": {"next": {"$ref": "#/$defs/node"}}}
    schema = schema_sent(
        wire, "bedrock", {"title": "T", "$defs": {"node": node}, **node}, name="amazon.nova-pro-v1:0"
    )
    assert schema.keys() == {"type", "properties"}
    assert schema["properties"]["next"]["properties"] == {"next": {"type": "object"}}
    assert not any("$ref" in each for each in nodes(schema))


@pytest.mark.parametrize(
    ("provider", "complaint", "gone"),
    [
        ("openai", "Jinja Exception: System message must be at the beginning.", '"system","content":"Answer'),
        ("openai", "Unexpected role 'system' after role 'tool'", '"system","content":"Answer'),
        ("openai", "Unrecognized request argument supplied: stream_options", "stream_options"),
        ("openai", "'max_tokens' is not supported. Use 'max_completion_tokens' instead.", '"max_tokens"'),
        ("azure", "Unrecognized request argument supplied: max_completion_tokens", "max_completion_tokens"),
        ("openai-responses", "Encrypted content is not supported with this model.", "encrypted_content"),
        (
            "bedrock",
            "You invoked an unsupported model or your request did not allow prompt caching.",
            "cachePoint",
        ),
    ],
)
def test_adapter_learns_what_a_server_does_not_take(wire, provider, complaint, gone):
    wire.responses.extend([Response({"message": complaint}, status=400), reply(provider), reply(provider)])
    adapter = wire.provider(provider)
    for _ in range(2):
        adapter.complete(request_of(QUESTION, *batch("a"), NOTICE, max_tokens=50), lambda text: None)
    assert [gone.encode() in request.raw for request in wire.requests] == [True, False, False]


@pytest.mark.parametrize(
    ("provider", "suffix", "path", "header"),
    [
        ("openai", "/v1/", "/v1/chat/completions", "authorization"),
        ("openai", "/v1/chat/completions?tenant=7", "/v1/chat/completions?tenant=7", "authorization"),
        ("openai-responses", "/v1", "/v1/responses", "authorization"),
        ("anthropic", "", "/v1/messages", "x-api-key"),
        ("anthropic", "/v1", "/v1/messages", "x-api-key"),
        ("gemini", "", f"/v1beta/models/{MODELS['gemini']}:streamGenerateContent?alt=sse", "x-goog-api-key"),
        ("gemini", "/v1", f"/v1/models/{MODELS['gemini']}:streamGenerateContent?alt=sse", "x-goog-api-key"),
        ("azure", "", "/openai/v1/chat/completions", "api-key"),
        ("azure", "/openai/v1/", "/openai/v1/chat/completions", "api-key"),
        (
            "azure",
            "?api-version=2024-10-21",
            "/openai/deployments/my-deployment/chat/completions?api-version=2024-10-21",
            "api-key",
        ),
        ("deepseek", "", "/chat/completions", "authorization"),
        ("groq", "", "/openai/v1/chat/completions", "authorization"),
        ("mistral", "/v1", "/v1/chat/completions", "authorization"),
        ("ollama", "", "/v1/chat/completions", "authorization"),
        ("openrouter", "/api/v1", "/api/v1/chat/completions", "authorization"),
    ],
)
def test_request_goes_to_the_providers_path_with_its_key(wire, provider, suffix, path, header):
    sent(wire, provider, request_of(QUESTION), base_url=wire.url + suffix, headers={"X-Team": "blue"})
    assert wire.last.path == path
    assert f"secret-of-{provider.split('-')[0].upper()}" in wire.last.headers[header]
    assert wire.last.headers["x-team"] == "blue"


def test_bedrock_request_is_signed_as_botocores_own_client_signs_it(wire, monkeypatch):
    from botocore.auth import SigV4Auth
    from botocore.awsrequest import AWSRequest
    from botocore.session import Session

    monkeypatch.setenv("AWS_SESSION_TOKEN", "a-session-token")
    name = "arn:aws:bedrock:eu-west-1:123456789012:application-inference-profile/abc"
    session = Session()
    wire.responses.append(reply("bedrock", stream=False))
    session.create_client("bedrock-runtime", "eu-west-1", endpoint_url=wire.url).converse(modelId=name)
    wire.ask("bedrock", reply("bedrock", stream=False), name=name, stream=False)
    theirs, ours = wire.requests
    assert ours.path == theirs.path
    assert ours.headers["x-amz-security-token"] == "a-session-token"

    signed = re.search(
        r"/eu-west-1/bedrock/aws4_request, SignedHeaders=(.+), Signature=(.+)", ours.headers["authorization"]
    )
    arrived = AWSRequest(
        "POST", wire.url + ours.path, {key: ours.headers[key] for key in signed[1].split(";")}, ours.raw
    )
    arrived.context["timestamp"] = ours.headers["x-amz-date"]
    auth = SigV4Auth(session.get_credentials(), "bedrock", "eu-west-1")
    assert auth.signature(auth.string_to_sign(arrived, auth.canonical_request(arrived)), arrived) == signed[2]


def test_bedrock_api_key_takes_the_place_of_signing(wire, monkeypatch):
    monkeypatch.setenv("AWS_BEARER_TOKEN_BEDROCK", "bedrock-key")
    sent(wire, "bedrock", request_of(QUESTION))
    assert wire.last.headers["authorization"] == "Bearer bedrock-key"
