"""Chat Completions and Responses, as the many servers that speak them differ."""

import base64
import json
from dataclasses import replace

import pytest
from pydantic import BaseModel

from celeriac import Attachment
from celeriac.config.models import ModelConfig
from celeriac.config.values import PROVIDERS
from celeriac.messages import Message, ToolCall, Usage
from celeriac_tasks.providers import ModelReply, ProviderError, create_provider
from tests.providers import rules
from tests.providers.replies import chat_stream, events_of, reply, streamed
from tests.providers.wire import KEYS, QUESTION, Response, answered, request_of, values_of
from tests.support.deployment import Deployment

RESPONSES = "openai-responses"
both_dialects = pytest.mark.parametrize("provider", ["openai", RESPONSES])
ALTERNATE = "Conversation roles must alternate user/assistant/user/assistant/..."
SUMMARY = answered(Message("assistant", "", (ToolCall("", "context_summarize"),)), 9, "So far.")
IMAGE, PDF = Attachment(b"\x89PNG", "image/png"), Attachment(b"%PDF-", "application/pdf")


def refusal(message, status=400):
    return Response({"error": {"message": message}}, status=status)


def whole(message, finish="stop", **more):
    return Response({"choices": [{"message": message, "finish_reason": finish}], **more})


def piece(arguments, name="search", **fields):
    return {"tool_calls": [{"function": {"name": name, "arguments": arguments}, **fields}]}


def sent(wire, provider, request, **model):
    wire.ask(provider, reply(provider), request=request, **model)
    rules.check(provider, wire.last.body)
    return wire.last.body


def twice(wire, provider, request, *refusals, **model):
    """The bodies that one adapter sends for two calls, where the first meets refusals."""
    wire.reset()
    wire.responses.extend([*refusals, reply(provider), reply(provider)])
    adapter = wire.provider(provider, **model)
    for _ in range(2):
        assert adapter.complete(request, lambda text: None).message.text == "Done."
    return [each.body for each in wire.requests]


X = '{"q":"x"}'
ONE_CALL = {
    "twice": [piece(X, index=0, id="a")] * 2,
    "twice, no index": [piece(X, id="a")] * 2,
    "twice, no id": [piece(X, index=0)] * 2,
    "twice, rising": [piece(X, index=0, id="a"), piece(X, index=1, id="a")],
    "arguments twice": [piece("", index=0, id="a"), *[piece(X, None, index=0)] * 2],
    "pieces, then whole": [piece(X[:4], index=0, id="a"), piece(X[4:], None, index=0), piece(X, index=0)],
    "blank first": [piece("{}", index=0, id="a"), piece(X[:4], None, index=0), piece(X[4:], None, index=0)],
    "blank first, named": [piece("{}", index=0, id="a"), piece(X, index=0, id="a")],
    "blank, then twice": [piece("{}", index=0, id="a"), *[piece(X, index=0, id="a")] * 2],
    "blank last": [piece(X, index=0, id="a"), piece("{}", index=0, id="a")],
    "rising": [piece("", index=0, id="a"), piece(X[:4], None, index=1), piece(X[4:], None, index=2)],
    "rising, named": [piece(text, index=n, id="a") for n, text in enumerate(["", X[:4], X[4:]])],
}


@pytest.mark.parametrize("case", ONE_CALL)
def test_one_streamed_call_stays_one(wire, case):
    calls = wire.ask("openai", chat_stream(*ONE_CALL[case])).message.tool_calls
    assert [(call.name, call.arguments) for call in calls] == [("search", {"q": "x"})]


@pytest.mark.parametrize(
    ("deltas", "arguments"),
    [
        ([piece(X, index=0, id="a"), piece('{"q":"y"}', index=0, id="a")], [{"q": "x"}, {"q": "y"}]),
        ([piece("{}", index=0, id="a"), piece(X, index=1, id="a")], [{}, {"q": "x"}]),
        ([piece(X, index=0, id="a"), piece(X, index=1, id="b")], [{"q": "x"}] * 2),
        ([piece("", index=0), piece(X, index=1)], [{}, {"q": "x"}]),
        ([piece(X, index=0, id="a"), piece("{}", index=1, id="b")] * 2, [{"q": "x"}, {}]),
    ],
)
def test_two_streamed_calls_stay_two(wire, deltas, arguments):
    calls = wire.ask("openai", chat_stream(*deltas)).message.tool_calls
    assert [call.arguments for call in calls] == arguments


@pytest.mark.parametrize("index", [1, 2])
def test_responses_item_that_comes_twice_is_one_call(wire, index):
    *events, done, end = events_of(RESPONSES, calls=["a"])
    response = streamed(RESPONSES, [*events, done, done | {"output_index": index}, end])
    assert [call.arguments for call in wire.ask(RESPONSES, response).message.tool_calls] == [{"q": "x"}]


DETAILS = [
    {"type": "reasoning.text", "text": "Hmm.", "signature": "c2ln", "format": "f", "index": 0},
    {"type": "reasoning.summary", "summary": "So.", "index": 1},
    {"type": "reasoning.encrypted", "data": "ZGF0YQ==", "id": "r", "index": 2},
]


def after_call(wire, provider, thought, **model):
    answer = wire.ask(provider, chat_stream(thought, piece(X, id="a")), **model)
    return request_of(QUESTION, *SUMMARY, *answered(answer.message))


@pytest.mark.parametrize("provider", ["openai", "openrouter"])
@pytest.mark.parametrize(
    "thought", [{"reasoning_content": "Hmm."}, {"reasoning": "Hmm."}, {"reasoning_details": DETAILS}]
)
def test_reasoning_returns_to_its_model_in_the_field_that_it_came_in(wire, provider, thought):
    request = after_call(wire, provider, thought, name="kimi")
    message = sent(wire, provider, request, name="kimi")["messages"][-2]
    assert {key: message[key] for key in message if "reasoning" in key} == thought
    assert "Hmm." not in json.dumps(sent(wire, provider, request, name="another"))


def test_minimax_gets_its_think_tags_back(wire):
    request = after_call(wire, "openai", {"content": "<think>Hmm.</think>\n\nSo."}, name="MiniMax-M2")
    message = sent(wire, "openai", request, name="MiniMax-M2")["messages"][-2]
    assert message["content"] == "<think>Hmm.</think>\n\nSo."


@pytest.mark.parametrize("complaint", ["property 'reasoning_content' is unsupported", "Bad input"])
def test_server_that_refuses_reasoning_gets_no_more(wire, complaint):
    request = after_call(wire, "openai", {"reasoning_content": "Hmm."})
    bodies = twice(wire, "openai", request, refusal(complaint))
    assert [values_of(body, "reasoning_content") for body in bodies] == [["Hmm."], [], []]


def test_server_that_demands_reasoning_gets_it_on_every_call(wire):
    request = after_call(wire, "openai", {"reasoning_content": "Hmm."})
    complaint = (
        "thinking is enabled but reasoning_content is missing in assistant tool call message at index 2"
    )
    assert values_of(twice(wire, "openai", request, refusal(complaint))[-1], "reasoning_content") == [
        " ",
        "Hmm.",
    ]


@pytest.mark.parametrize(
    ("refusals", "roles"),
    [
        (1, "system user assistant tool assistant user"),
        (2, "system user assistant user"),
        (3, "user assistant user"),
    ],
)
def test_history_is_rearranged_until_a_template_takes_it(wire, refusals, roles):
    history = [Message("assistant", "Hi."), *SUMMARY, QUESTION, Message("system", "Now."), QUESTION]
    body = twice(wire, "openai", request_of(*history), *[refusal(ALTERNATE, 500)] * refusals)[-1]
    rules.check("openai", body)
    assert " ".join(message["role"] for message in body["messages"]) == roles
    assert body["messages"][-1]["content"].endswith("Find it.\n\nNow.\n\nFind it.")
    assert all(text in json.dumps(body) for text in ("Be brief.", "Hi.", "So far."))


@pytest.mark.parametrize(
    ("reason", "outcome"),
    [
        *((word, "stop") for word in ("eos", "eos_token", "end_turn", "STOP", "COMPLETE", "", None)),
        *((word, "transient") for word in ("network_error", "abort", "repetition", "never_heard_of")),
        ("sensitive", "refusal"),
        ("MAX_TOKENS", "length"),
        ("model_context_window_exceeded", "overflow"),
    ],
)
def test_finish_reason_is_success_only_if_known_to_be(wire, reason, outcome):
    try:
        assert wire.ask("openai", whole({"content": "Half"}, reason)).finish == outcome
    except ProviderError as error:
        assert error.kind == outcome and reason in str(error)


@pytest.mark.parametrize(
    ("provider", "response", "kind"),
    [
        (RESPONSES, reply(RESPONSES, stop="reasoning_deadline_exceeded"), "transient"),
        (RESPONSES, Response({"status": "exploded", "output": []}), "transient"),
        ("openai", Response({"base_resp": {"status_code": 1008, "status_msg": "no money"}}), "fatal"),
    ],
)
def test_failure_inside_a_good_response_is_a_failure(wire, provider, response, kind):
    with pytest.raises(ProviderError) as failure:
        wire.ask(provider, response)
    assert failure.value.kind == kind


@pytest.mark.parametrize(("cost", "own_key", "total"), [(0, None, 2), (0.5, True, 2.5), (2, False, 2)])
def test_openrouters_cost_includes_what_the_upstream_bills(wire, cost, own_key, total):
    usage = {"cost": cost, "is_byok": own_key, "cost_details": {"upstream_inference_cost": 2}}
    assert wire.ask("openrouter", whole({"content": "Hi"}, usage=usage)).usage.cost == total


def test_claude_through_openrouter_gets_cache_markers(wire):
    request = request_of(QUESTION, Message("assistant", "Which?"), QUESTION, *SUMMARY)
    claude = {"name": "anthropic/claude-sonnet-4.5"}
    wire.ask("openrouter", reply("openrouter"), request=request, **claude)
    marks = [len(values_of(message, "cache_control")) for message in wire.last.body["messages"]]
    assert marks == [1, 0, 0, 1, 0, 1]
    for model in ({}, claude | {"options": {"cache_control": None}}):
        assert not values_of(sent(wire, "openrouter", request, **model), "cache_control")


@pytest.mark.parametrize(
    ("content", "answer"),
    [
        ("Hm.\n</think>\n\n4", "4"),
        ("Hm.</think>4", "4"),
        ("End it with </think> or so.", None),
        ("Write `</think>`.", None),
        ("```\n</think>\n```", None),
        ('{"tag": "a</think>b"}', None),
    ],
)
def test_closing_think_tag_alone_ends_the_reasoning(wire, content, answer):
    message = wire.ask("openai", chat_stream(*({"content": letter} for letter in content))).message
    assert (message.text, len(message.reasoning)) == (answer or content, bool(answer))


def test_once_a_model_has_started_in_thought_only_its_answers_are_streamed(wire):
    adapter, streams = wire.provider("openai"), []
    for pieces in (["Hm.</th", "ink>4"], ["Hm.</th", "ink>4"], ["No thought ", "this time."]):
        shown = []
        wire.responses.append(chat_stream(*({"content": text} for text in pieces)))
        text = adapter.complete(request_of(QUESTION), shown.append).message.text
        streams.append((text, "".join(shown)))
    assert streams[1:] == [("4", "4"), ("No thought this time.",) * 2]


@both_dialects
def test_hosted_tool_is_sent_without_own_tools_but_not_for_a_summary(wire, provider):
    options = {"tools": [{"type": "web_search"}], "tool_choice": "auto"}
    for settings, expected in (({}, options), ({"max_tokens": 99}, {}), ({"allow_tools": False}, {})):
        wire.ask(
            provider, reply(provider), request=request_of(QUESTION, tools=(), **settings), options=options
        )
        assert {key: value for key, value in wire.last.body.items() if "tool" in key} == expected


@pytest.mark.parametrize("provider", ["openai", "mistral", RESPONSES])
def test_attachments_of_prompts_and_results_are_sent(wire, provider):
    files = tuple(each for each in (IMAGE, PDF) if wire.provider(provider).takes(each.media_type))
    call, first, second = answered(
        Message("assistant", "", (ToolCall("a", "search"), ToolCall("b", "search")))
    )
    history = [replace(QUESTION, attachments=files), call, replace(first, attachments=files), second]
    urls = values_of(sent(wire, provider, request_of(*history)), "url", "image_url", "file_data")
    expected = [f"data:{each.media_type};base64,{base64.b64encode(each.data).decode()}" for each in files]
    assert [url for url in urls if isinstance(url, str)] == expected * 2
    assert files == ((IMAGE,) if provider == "mistral" else (IMAGE, PDF))


@both_dialects
@pytest.mark.parametrize(
    "response",
    [refusal("image input is not supported - hint: provide the mmproj", 500), refusal("Invalid file data")],
)
def test_refused_attachment_is_named_as_the_cause(wire, provider, response):
    with pytest.raises(ProviderError) as failure:
        wire.ask(provider, response, request=request_of(replace(QUESTION, attachments=(IMAGE,))))
    assert (failure.value.kind, failure.value.source) == ("fatal", "attachment")


class Node(BaseModel):
    default: int
    children: list["Node"] = []


class Tally(BaseModel):
    counts: dict[str, int]


def format_sent(wire, provider, schema, tools=(), **model):
    body = sent(wire, provider, request_of(QUESTION, tools=tools, output_schema=schema), **model)
    found = body.get("response_format") or body.get("text", {}).get("format", {})
    return found.get("json_schema", found)


@both_dialects
def test_output_schema_is_strict_where_that_loses_nothing(wire, provider):
    strict = format_sent(wire, provider, Node.model_json_schema())
    assert strict["strict"] and strict["schema"]["required"] == ["default", "children"]
    assert values_of(strict, "additionalProperties") == [False, False]
    for schema in (Tally.model_json_schema(), {"type": "object", "properties": {"a": {"type": "string"}}}):
        loose = format_sent(wire, provider, schema)
        assert (loose["strict"], loose["schema"]) == (False, schema)
    assert not format_sent(wire, provider, {"type": "array"})


def test_output_schema_gives_way_to_tools_on_open_models_and_to_the_users_format(wire):
    schema, tools = Tally.model_json_schema(), request_of().tools
    assert format_sent(wire, "openai", schema, tools) and format_sent(wire, "openai", schema, name="qwen3")
    assert not format_sent(wire, "openai", schema, tools, name="qwen3")
    assert not format_sent(wire, "deepseek", schema)
    own = {"type": "json_object"}
    assert format_sent(wire, "openai", schema, options={"response_format": own}) == own
    assert format_sent(wire, RESPONSES, schema, options={"text": {"format": own}}) == own


@both_dialects
def test_refused_output_schema_is_left_out_from_then_on(wire, provider):
    request = request_of(QUESTION, output_schema=Tally.model_json_schema())
    bodies = twice(wire, provider, request, refusal("Not with this model."))
    assert [bool(values_of(body, "schema")) for body in bodies] == [True, False, False]


@pytest.mark.parametrize(
    ("provider", "prefix"),
    [
        *((name, "/v1") for name in ("xai", "together", "cerebras", "moonshot", "minimax")),
        ("fireworks", "/inference/v1"),
        ("deepinfra", "/v1/openai"),
        ("dashscope", "/compatible-mode/v1"),
        ("zai", "/api/paas/v4"),
    ],
)
def test_hosted_service_is_called_at_its_path_with_its_key(wire, monkeypatch, provider, prefix):
    monkeypatch.setenv(f"{provider.upper()}_API_KEY", "its-own-key")
    wire.responses.append(reply(provider))
    adapter = create_provider(ModelConfig(provider=provider, name="m", base_url=wire.url))
    adapter.complete(request_of(QUESTION, *SUMMARY, max_tokens=50), lambda text: None)
    rules.check(provider, wire.last.body)
    assert wire.last.path == f"{prefix}/chat/completions" and provider in PROVIDERS
    assert wire.last.headers["authorization"] == "Bearer its-own-key"


@pytest.mark.parametrize(
    ("provider", "words", "kind"),
    [
        ("dashscope", "You exceeded your current quota", "throttled"),
        ("dashscope", "Free allocated quota exceeded", "fatal"),
        ("openai", "You exceeded your current quota", "fatal"),
    ],
)
def test_insufficient_quota_passes_only_on_dashscope(wire, monkeypatch, provider, words, kind):
    monkeypatch.setenv("DASHSCOPE_API_KEY", "its-own-key")
    wire.responses.append(Response({"error": {"message": words, "code": "insufficient_quota"}}, status=429))
    adapter = create_provider(ModelConfig(provider=provider, name="m", base_url=wire.url))
    with pytest.raises(ProviderError) as caught:
        adapter.complete(request_of(QUESTION), lambda text: None)
    assert caught.value.kind == kind


@pytest.mark.parametrize(("name", "sees"), [("deepseek-v4-flash-vision-exp", True), ("deepseek-chat", False)])
def test_deepseeks_vision_models_take_images(wire, name, sees):
    assert wire.provider("deepseek", name=name).takes("image/png") == sees


@pytest.mark.parametrize(("name", "is_sent"), [("grok-4", True), ("grok-3-mini", False)])
def test_grok_gets_a_schema_beside_tools_from_its_fourth_generation(name, is_sent):
    schema = {"type": "object", "properties": {"n": {"type": "integer"}}, "required": ["n"]}
    adapter = create_provider(ModelConfig(provider="xai", name=name))
    body, _ = adapter.prepare(request_of(QUESTION, output_schema=schema))
    assert ("response_format" in body) == is_sent


class Careless:
    def __init__(self, model):
        message = Message("assistant", "", (ToolCall("a", "search", '{"a":1}'),))
        self.reply = ModelReply(message, Usage(), "tool_calls")

    def complete(self, request, on_text):
        return self.reply


@pytest.mark.parametrize(
    ("bad", "problem"),
    [
        ("Hi", "reply must be ModelReply, not str"),
        (ModelReply("Hi", Usage(), "stop"), "message must be Message"),
        (ModelReply(Message("assistant", None), Usage(), "stop"), "message.text must be str"),
        (ModelReply(Message("assistant"), Usage(None), "stop"), "usage.input_tokens must be int"),
    ],
)
def test_own_adapters_reply_of_a_wrong_type_names_the_adapter(bad, problem):
    adapter = create_provider(ModelConfig(provider=Careless, name="m"))
    adapter.__wrapped__.reply = bad
    with pytest.raises(ProviderError, match=f"Careless returned a bad reply: {problem}"):
        adapter.complete(request_of(QUESTION), print)


@pytest.fixture(scope="module")
def client(redis_server, tmp_path_factory, wire_server):
    def agent(name, provider="openai", **more):
        model = {"provider": provider, "name": name, "base_url": wire_server.url, "context_window": 99_000}
        return {"id": name, "model": model, "tools": ["tests.providers.wire:search"], **more}

    agents = [agent(name) for name in ("gpt-6-sol", "kimi", "gemma")]
    agents += [agent("billed", "openrouter", limits={"max_cost": 1})]
    agents += [agent("own", "tests.providers.test_openai_dialects:Careless")]
    with Deployment(redis_server.url, tmp_path_factory.mktemp("dialects"), agents, env=KEYS) as deployment:
        deployment.start_worker()
        yield deployment.client


def run(client, agent):
    return client.submit(agent, "Find it.", session_id=agent).result(timeout=120)


def test_worker_calls_a_tool_with_a_current_openai_model(client, wire):
    wire.responses.extend([reply(RESPONSES, thought="Hmm.", calls=["a"]), reply(RESPONSES)])
    assert run(client, "gpt-6-sol").content == "Done."
    assert (wire.last.path, values_of(wire.last.body, "output")) == ("/responses", ["found"])


def test_worker_runs_a_repeated_call_once_returns_its_reasoning_and_retries_half_an_answer(client, wire):
    wire.responses.append(chat_stream({"reasoning_content": "Hmm."}, *ONE_CALL["twice"]))
    wire.responses.append(reply("openai", text="Half", stop="network_error"))
    wire.responses.append(reply("openai", text="Hm.\n</think>\n\n4"))
    handle = client.submit("kimi", "Find it.")
    assert handle.result(timeout=120).content == "4"
    texts = [event for event in handle.events() if event.type.startswith("text_")]
    assert [(event.type, event.data.get("text")) for event in texts[-2:]] == [
        ("text_reset", ""),
        ("text_delta", "4"),
    ]
    assert values_of(wire.last.body, "tool_call_id", "reasoning_content") == ["Hmm.", "a"]


def test_session_on_an_alternating_template_goes_on_after_a_failed_run(client, wire):
    wire.responses.extend([refusal("Invalid API key", 401), refusal(ALTERNATE), reply("openai")])
    assert [run(client, "gemma").status for _ in range(2)] == ["failed", "completed"]
    assert values_of(wire.last.body, "role").count("user") == 1


def test_upstream_cost_counts_toward_the_runs_budget(client, wire):
    usage = {"prompt_tokens": 9, "cost": 0, "cost_details": {"upstream_inference_cost": 2}}
    wire.responses.extend([whole(piece(X, id="a"), usage=usage)] * 2)
    result = run(client, "billed")
    assert result.usage.cost >= 2 and "max_cost" in str(result)


def test_run_fails_with_the_name_of_an_adapter_that_gave_arguments_as_text(client):
    error = str(run(client, "own").error)
    assert "Careless" in error and "tool_calls[0].arguments must be dict, not str" in error
