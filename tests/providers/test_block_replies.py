"""Stop reasons, streamed calls and hosted tools in the dialects of Anthropic, Gemini and Bedrock."""

import json
import typing
from dataclasses import replace

import pytest

from celeriac.messages import Message, ToolCall
from celeriac_tasks.providers import ProviderError
from celeriac_tasks.providers.adapters import bedrock, claude, gemini
from tests.providers import rules
from tests.providers.blocks import BLOCK_DIALECTS, CITED, FOUND, HOSTED, SEARCHING, claude_says, refused, sent
from tests.providers.replies import SIGNATURE, reply, streamed
from tests.providers.wire import QUESTION, SEARCH, Response, answered, request_of, values_of

each_dialect = pytest.mark.parametrize("provider", BLOCK_DIALECTS)
both_modes = pytest.mark.parametrize("stream", [True, False])
WHOLE = '{"q": "x"}'


def test_every_stop_reason_in_the_sdks_is_in_a_table():
    from anthropic.types.beta import BetaStopReason
    from botocore.session import Session
    from google.genai.types import FinishReason

    converse = Session().get_service_model("bedrock-runtime").shape_for("StopReason")
    assert set(typing.get_args(BetaStopReason)) <= claude.STOPS.keys()
    assert set(converse.enum) <= bedrock.STOPS.keys()
    assert {each.value for each in FinishReason} - gemini.STOPS.keys() == {"FINISH_REASON_UNSPECIFIED"}


@both_modes
@pytest.mark.parametrize("stop", ["network_error", "FINISH_REASON_UNSPECIFIED"])
@each_dialect
def test_half_an_answer_with_an_unknown_reason_is_transient(wire, provider, stop, stream):
    with pytest.raises(ProviderError) as caught:
        wire.ask(provider, reply(provider, stream, text="The ans", stop=stop), stream=stream)
    assert caught.value.kind == "transient"


@both_modes
def test_claudes_refusal_gives_its_explanation(wire, stream):
    details = {"type": "refusal", "category": "cyber", "explanation": "This could do harm."}
    response = claude_says(
        {"type": "text", "text": "Su"}, stream=stream, stop="refusal", stop_details=details
    )
    answer = wire.ask("anthropic", response, stream=stream)
    assert (answer.finish, answer.message.text) == ("refusal", "cyber: This could do harm.")


@pytest.mark.parametrize(
    ("provider", "response", "reason"),
    [
        ("gemini", reply("gemini", stop="RECITATION"), "RECITATION"),
        ("gemini", Response({"candidates": [{"finishReason": "SPII", "finishMessage": "No."}]}), "SPII: No."),
        (
            "gemini",
            Response({"promptFeedback": {"blockReason": "OTHER", "blockReasonMessage": "No."}}),
            "OTHER: No.",
        ),
        ("bedrock", reply("bedrock", text="No.", stop="guardrail_intervened"), "guardrail_intervened: No."),
        ("bedrock", reply("bedrock", False, text="", stop="content_filtered"), "content_filtered"),
    ],
)
def test_refusal_gives_the_providers_reason(wire, provider, response, reason):
    answer = wire.ask(provider, response)
    assert (answer.finish, answer.message.text) == ("refusal", reason)


def call_stream(provider, steps):
    """A step is an index with the id that starts a call there, or with a piece of its arguments."""
    events = []
    for index, value in steps:
        starts = value in ("a", "b")
        if provider == "bedrock":
            use = {"toolUseId": value, "name": "search"} if starts else {"input": value}
            name, key = ("contentBlockStart", "start") if starts else ("contentBlockDelta", "delta")
            events.append({name: {"contentBlockIndex": index, key: {"toolUse": use}}})
        elif starts:
            block = {"type": "tool_use", "id": value, "name": "search", "input": {}}
            events.append({"type": "content_block_start", "index": index, "content_block": block})
        else:
            delta = {"type": "input_json_delta", "partial_json": value}
            events.append({"type": "content_block_delta", "index": index, "delta": delta})
    ends = {
        "bedrock": {"messageStop": {"stopReason": "tool_use"}},
        "anthropic": {"type": "message_delta", "delta": {"stop_reason": "tool_use"}},
    }
    return streamed(provider, [*events, ends[provider]])


@pytest.mark.parametrize("provider", ["anthropic", "bedrock"])
@pytest.mark.parametrize(
    ("steps", "queries"),
    [
        ([(0, "a"), (0, WHOLE), (0, WHOLE)], ["x"]),
        ([(0, "a"), (0, "a"), (0, '{"q"'), (0, '{"q"'), (0, ': "x"}'), (0, ': "x"}')], ["x"]),
        ([(0, "a"), (0, WHOLE), (0, "a"), (0, WHOLE)], ["x"]),
        ([(0, "a"), (0, WHOLE), (1, "a"), (1, '{"q":"x"}')], ["x"]),
        ([(0, "a"), (0, WHOLE), (0, "a")], ["x"]),
        ([(0, "a"), (0, "{}"), (0, '{"q"'), (0, ': "x"}')], ["x"]),
        ([(0, "a"), (0, "{}"), (1, "a"), (1, WHOLE)], ["x"]),
        ([(0, "a"), (0, '{"q"'), (1, ': "x"}')], ["x"]),
        ([(0, "a"), (0, '{"q"'), (1, "a"), (1, ': "x"}')], ["x"]),
        ([(0, "a"), (0, '{"q": "'), (0, "ha"), (0, "ha"), (0, '"}')], ["haha"]),
        ([(0, "a"), (0, WHOLE), (1, "a"), (1, '{"q": "y"}')], ["x", "y"]),
        ([(0, "a"), (0, WHOLE), (0, "b"), (0, WHOLE)], ["x", "x"]),
        ([(0, "a"), (1, "b"), (1, '{"q": "y"}'), (0, WHOLE)], ["x", "y"]),
    ],
)
def test_each_streamed_call_is_read_once(wire, provider, steps, queries):
    calls = wire.ask(provider, call_stream(provider, steps)).message.tool_calls
    assert [call.arguments for call in calls] == [{"q": query} for query in queries]


def part(query, signed=False, **naming):
    call = {"name": "search", "args": {"q": query} if query else {}, **naming}
    return {"functionCall": call} | ({"thoughtSignature": SIGNATURE} if signed else {})


@pytest.mark.parametrize(
    ("parts", "queries"),
    [
        ([part("x", id="a"), part("x", id="a")], ["x"]),
        ([part("x", signed=True), part("x", signed=True)], ["x"]),
        ([part("", id="a"), part("x", id="a"), part("", id="a")], ["x"]),
        ([part("x", id="a"), part("y", id="a")], ["x", "y"]),
        ([part("x", signed=True), part("x")], ["x", "x"]),
    ],
)
def test_each_of_geminis_streamed_calls_is_read_once(wire, parts, queries):
    candidates = [*({"content": {"parts": [each]}} for each in parts), {"finishReason": "STOP"}]
    answer = wire.ask("gemini", streamed("gemini", [{"candidates": [each]} for each in candidates]))
    assert [call.arguments for call in answer.message.tool_calls] == [{"q": query} for query in queries]


@pytest.mark.parametrize("tools", [(), (SEARCH,)])
@each_dialect
def test_hosted_tool_is_sent_with_or_without_the_agents_own(wire, provider, tools):
    [listed] = values_of(
        sent(wire, provider, request_of(QUESTION, tools=tools), options=HOSTED[provider]), "tools"
    )
    assert listed[len(tools) :] == values_of(HOSTED[provider], "tools")[0]


def test_bedrocks_system_tool_can_stand_at_the_top_of_the_options(wire):
    config = HOSTED["bedrock"]["toolConfig"]
    assert sent(wire, "bedrock", request_of(QUESTION, tools=()), options=config)["toolConfig"] == config


@pytest.mark.parametrize("settings", [{"max_tokens": 100}, {"allow_tools": False}])
@each_dialect
def test_summary_and_forced_answer_get_no_hosted_tool(wire, provider, settings):
    request = request_of(QUESTION, tools=(), **settings)
    assert not values_of(sent(wire, provider, request, options=HOSTED[provider]), "tools")


def paused(wire, *blocks, stream=True, **fields):
    answer = wire.ask(
        "anthropic", claude_says(*blocks, stream=stream, stop="pause_turn", **fields), stream=stream
    )
    assert answer.finish == "paused"
    return answered(answer.message)[0]


def continued(wire, *history):
    options = HOSTED["anthropic"] | {"cache_control": None}
    wire.ask("anthropic", reply("anthropic"), request=request_of(QUESTION, *history), options=options)
    return wire.last.body


@both_modes
def test_paused_message_goes_back_last_as_it_came_with_its_container(wire, stream):
    from anthropic.types.message_create_params import MessageCreateParamsStreaming

    blocks = [SEARCHING, FOUND, CITED, SEARCHING | {"id": "srvtoolu_2"}]
    body = continued(wire, paused(wire, *blocks, stream=stream, container={"id": "box"}))
    assert body["messages"][1:] == [{"role": "assistant", "content": blocks}]
    assert body["container"] == "box"
    assert rules.conforms(body, MessageCreateParamsStreaming)


def test_server_call_and_its_result_go_back_together_or_not_at_all(wire):
    first = paused(wire, {"type": "text", "text": "Looking."}, SEARCHING, container={"id": "box"})
    second = wire.ask("anthropic", claude_says(FOUND, {"type": "text", "text": "Done."})).message

    def kinds(*history):
        body = continued(wire, *history, QUESTION)
        rules.check("anthropic", body)
        assert "container" not in body
        return [block["type"] for block in body["messages"][1]["content"]]

    assert kinds(first, second) == ["text", "server_tool_use", "web_search_tool_result", "text"]
    assert kinds(first) == kinds(second) == ["text"]
    assert kinds(replace(first, text="Shortened."), second) == ["text", "text"]


def test_server_blocks_that_are_refused_are_left_out(wire):
    history = [QUESTION, paused(wire, SEARCHING, FOUND, CITED)]
    wire.responses.append(
        refused("messages.1.content.1: Invalid `encrypted_content` in `search_result` block")
    )
    body = sent(wire, "anthropic", request_of(*history))
    assert set(values_of(body["messages"], "type")) == {"text", "ephemeral"}


@pytest.mark.parametrize("provider", ["gemini", "bedrock", "openai-responses", "openai"])
def test_another_provider_gets_only_the_text_of_a_paused_message(wire, provider):
    body = sent(wire, provider, request_of(QUESTION, paused(wire, SEARCHING, FOUND, CITED)))
    assert CITED["text"] in json.dumps(body) and "srvtoolu" not in json.dumps(body)


def test_a_chat_fallback_is_asked_to_go_on_from_a_paused_message(wire):
    body = sent(wire, "mistral", request_of(QUESTION, paused(wire, SEARCHING, FOUND, CITED)))
    assert [message["role"] for message in body["messages"][-2:]] == ["assistant", "user"]


def test_geminis_hosted_calls_are_asked_for_and_go_back_in_order(wire):
    parts = [
        {"toolCall": {"id": "s", "toolType": "GOOGLE_SEARCH_WEB"}, "thoughtSignature": SIGNATURE},
        {"toolResponse": {"id": "s", "toolType": "GOOGLE_SEARCH_WEB"}, "thoughtSignature": SIGNATURE},
        {"text": "So."},
        part("x", signed=True, id="a"),
    ]
    complaint = "Please enable tool_config.include_server_side_tool_invocations to use Built-in tools"
    said = Response({"candidates": [{"content": {"parts": parts}, "finishReason": "STOP"}]})
    answer = wire.ask("gemini", refused(complaint), said, options=HOSTED["gemini"])
    assert wire.last.body["toolConfig"] == {"includeServerSideToolInvocations": True}
    body = sent(wire, "gemini", request_of(QUESTION, *answered(answer.message)), options=HOSTED["gemini"])
    assert body["contents"][1]["parts"] == parts


def test_call_that_bedrock_runs_itself_is_no_call_of_the_agents(wire):
    use = {"toolUseId": "s", "name": "nova_grounding", "type": "server_tool_use"}
    content = [{"toolUse": use | {"input": {}}}, {"citationsContent": {"content": [{"text": "Done."}]}}]
    events = [
        {"contentBlockStart": {"contentBlockIndex": 0, "start": {"toolUse": use}}},
        {"contentBlockDelta": {"contentBlockIndex": 0, "delta": {"toolUse": {"input": WHOLE}}}},
        {"contentBlockDelta": {"contentBlockIndex": 1, "delta": {"text": "Done."}}},
        {"messageStop": {"stopReason": "end_turn"}},
    ]
    plain = Response({"output": {"message": {"content": content}}, "stopReason": "end_turn"})
    for response in (plain, streamed("bedrock", events)):
        assert wire.ask("bedrock", response).message == Message("assistant", "Done.")


PROFILE = "arn:aws:bedrock:eu-west-1:123456789012:application-inference-profile/abc"


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        (PROFILE, 16_384),
        ("xai.grok-4.3", 16_384),
        ("google.gemma-3-27b-it", 8192),
        ("nvidia.nemotron-nano-9b-v2", 8192),
        ("meta.llama3-8b-instruct-v1:0", 2048),
    ],
)
def test_bedrock_always_gets_a_reply_limit(wire, name, limit):
    assert sent(wire, "bedrock", request_of(QUESTION), name=name)["inferenceConfig"] == {"maxTokens": limit}


def test_profiles_reply_limit_lies_above_its_thinking_budget(wire):
    options = {"thinking": {"type": "enabled", "budget_tokens": 30_000}}
    body = sent(wire, "bedrock", request_of(QUESTION), name=PROFILE, options=options)
    assert body["inferenceConfig"]["maxTokens"] > 30_000


def test_bedrocks_stated_limit_replaces_the_default_but_not_the_users(wire):
    too_many = refused("The maximum tokens you requested exceeds the model limit of 4096. Try again.")
    wire.responses.extend([too_many, reply("bedrock"), reply("bedrock")])
    adapter = wire.provider("bedrock", name=PROFILE)
    for _ in range(2):
        adapter.complete(request_of(QUESTION), lambda text: None)
    assert values_of([each.body for each in wire.requests], "maxTokens") == [16_384, 4096, 4096]
    with pytest.raises(ProviderError, match="model limit of 4096"):
        wire.ask("bedrock", too_many, name=PROFILE, options={"max_tokens": 9000})


@pytest.mark.parametrize(
    "complaint",
    [
        "Conversation roles must alternate user/assistant/user/assistant/...",
        "Unexpected role 'user' after role 'tool'",
    ],
)
@each_dialect
def test_model_that_needs_alternating_roles_gets_them_after_a_summary_and_failed_runs(
    wire, provider, complaint
):
    summary = Message("system", "So far.", kind="summary")
    calling = answered(Message("assistant", "", (ToolCall("a", "search"),)))
    wire.responses.append(refused(complaint))
    body = sent(wire, provider, request_of(summary, QUESTION, QUESTION, *calling, QUESTION, QUESTION))
    turns = body.get("messages") or body["contents"]
    assert [turn["role"] == "user" for turn in turns] == [True, False, True, False, True]
    assert json.dumps(turns).count(QUESTION.text) == 4


@pytest.mark.parametrize(
    ("provider", "complaint"),
    [
        ("gemini", "Developer instruction is not enabled for models/gemma-3-27b-it"),
        ("bedrock", "This model doesn't support system messages. Try again without a system message."),
    ],
)
def test_model_without_a_system_role_gets_the_instructions_from_the_user(wire, provider, complaint):
    wire.responses.append(refused(complaint))
    body = sent(wire, provider, request_of(QUESTION))
    assert values_of(body.get("messages") or body["contents"], "text") == ["Be brief.", QUESTION.text]
    assert not values_of(body, "system", "systemInstruction")
