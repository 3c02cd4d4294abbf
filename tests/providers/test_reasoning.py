import json
from dataclasses import replace

import pytest

from celeriac.messages import Message, Reasoning, ToolCall, ToolSchema
from tests.providers import rules
from tests.providers.replies import REDACTED, SIGNATURE, chat_stream, reply, streamed
from tests.providers.wire import QUESTION, SEARCH, Response, answered, request_of, values_of

OWN_ISSUED = ["anthropic", "bedrock", "gemini", "openai-responses"]
NEVER = ["openai", "azure", "groq", "mistral", "ollama", "openrouter"]
CLAUDE = ["anthropic", "bedrock"]
MORE = Message("user", "More.")
both_modes = pytest.mark.parametrize("as_text", [False, True])


def sent(wire, provider, block, as_text, with_call=True, **settings):
    calls = (ToolCall("call_1", "search", {}),) if with_call else ()
    history = answered(Message("assistant", "Looking.", calls, (block,)))
    request = request_of(QUESTION, *history, MORE, preserve_reasoning_as_text=as_text, **settings)
    wire.ask(provider, reply(provider), request=request)
    return wire.last.body


def fate(body):
    texts = values_of(body, "text", "content")
    if "<thinking>Hmm.</thinking>\nLooking." in texts:
        assert json.dumps(body).count("Hmm.") == 1 and SIGNATURE not in json.dumps(body)
        return "text"
    assert "Looking." in texts
    return "native" if "Hmm." in json.dumps(body) or SIGNATURE in json.dumps(body) else "dropped"


@both_modes
@pytest.mark.parametrize(
    ("provider", "native"),
    [
        ("anthropic", {"type": "thinking", "thinking": "Hmm.", "signature": SIGNATURE}),
        ("bedrock", {"reasoningContent": {"reasoningText": {"text": "Hmm.", "signature": SIGNATURE}}}),
        (
            "gemini",
            {"functionCall": {"id": "call_1", "name": "search", "args": {}}, "thoughtSignature": SIGNATURE},
        ),
        (
            "openai-responses",
            {
                "type": "reasoning",
                "summary": [{"type": "summary_text", "text": "Hmm."}],
                "encrypted_content": SIGNATURE,
            },
        ),
    ],
)
def test_own_signed_block_goes_back_unchanged(wire, provider, native, as_text):
    body = sent(wire, provider, Reasoning("Hmm.", provider, SIGNATURE), as_text, reasoning_text_chars=2)
    assert fate(body) == "native"
    assert json.dumps(native) in json.dumps(body)


@both_modes
@pytest.mark.parametrize(("provider", "key"), [("anthropic", "data"), ("bedrock", "redactedContent")])
def test_own_redacted_block_goes_back_unchanged(wire, provider, key, as_text):
    body = sent(wire, provider, Reasoning("", provider, redacted=REDACTED), as_text)
    assert values_of(body, key) == [REDACTED]
    assert "<thinking>" not in json.dumps(body)


@both_modes
@pytest.mark.parametrize("provider", OWN_ISSUED)
def test_own_unsigned_block_is_dropped_or_becomes_text(wire, provider, as_text):
    assert fate(sent(wire, provider, Reasoning("Hmm.", provider), as_text)) == (
        "text" if as_text else "dropped"
    )


@both_modes
@pytest.mark.parametrize("provider", [*OWN_ISSUED, "deepseek", *NEVER])
def test_foreign_block_is_dropped_or_becomes_text(wire, provider, as_text):
    body = sent(wire, provider, Reasoning("Hmm.", "elsewhere", SIGNATURE), as_text)
    assert fate(body) == ("text" if as_text else "dropped")
    rules.check(provider, body)


@both_modes
@pytest.mark.parametrize("provider", NEVER)
def test_chat_server_gets_no_block_natively_whose_field_is_unknown(wire, provider, as_text):
    body = sent(wire, provider, Reasoning("Hmm.", provider, SIGNATURE), as_text)
    assert fate(body) == ("text" if as_text else "dropped")


@both_modes
def test_deepseek_gets_its_reasoning_back_only_if_the_history_has_a_call(wire, as_text):
    block = Reasoning("Hmm.", "deepseek")
    assert values_of(sent(wire, "deepseek", block, as_text), "reasoning_content") == ["Hmm."]
    body = sent(wire, "deepseek", block, as_text, with_call=False)
    assert fate(body) == "dropped" and not values_of(body, "reasoning_content")


@pytest.mark.parametrize("provider", ["openai", "bedrock", "gemini", "openai-responses"])
def test_redacted_payload_never_reaches_another_provider(wire, provider):
    text = json.dumps(sent(wire, provider, Reasoning("", "anthropic", redacted=REDACTED), True))
    assert "<thinking>[redacted]</thinking>" in text and REDACTED not in text


@pytest.mark.parametrize("limit", [5, 100, None])
def test_reasoning_text_is_cut_to_head_and_tail(wire, limit):
    thought = "start" + "." * 500 + "end"
    body = sent(wire, "openai", Reasoning(thought, "anthropic"), True, reasoning_text_chars=limit)
    kept = body["messages"][2]["content"].removeprefix("<thinking>").partition("</thinking>")[0]
    assert len(kept) == (limit or len(thought))
    assert kept.startswith("start") and (limit == 5 or kept.endswith("end"))


def thinking_session(wire, provider, turns=2):
    history = [QUESTION]
    for turn in range(turns):
        response = reply(provider, thought="Hmm.", signature=f"sig{turn}", calls=[f"call_{turn}"])
        answer = wire.ask(provider, response, request=request_of(*history), options=rules.THINKING)
        history += answered(answer.message, turn)
    return history


def signatures_sent(wire, provider, request, options=rules.THINKING):
    wire.ask(provider, reply(provider), request=request, options=options)
    rules.check(provider, wire.last.body)
    return values_of(wire.last.body, "signature")


@pytest.mark.parametrize("provider", CLAUDE)
def test_signed_blocks_stay_while_the_history_only_grows(wire, provider):
    request = request_of(*thinking_session(wire, provider), Message("system", "Answer."), allow_tools=False)
    assert signatures_sent(wire, provider, request) == ["sig0", "sig1"]
    assert rules.THINKING["thinking"] in values_of(wire.last.body, "thinking")


@pytest.mark.parametrize("provider", CLAUDE)
def test_blocks_after_a_rewrite_are_dropped_whole(wire, provider):
    history = thinking_session(wire, provider)
    request = request_of(*history, preserve_reasoning_as_text=True)
    shortened = [*history[:2], replace(history[2], text="[shortened]"), *history[3:]]
    assert signatures_sent(wire, provider, replace(request, messages=shortened)) == ["sig0"]
    assert signatures_sent(wire, provider, replace(request, instructions="Be long.")) == []
    assert signatures_sent(wire, provider, replace(request, tools=[SEARCH, ToolSchema("read", "", {})])) == []
    assert "Hmm." not in wire.last.raw.decode()


@pytest.mark.parametrize("provider", CLAUDE)
def test_tool_loop_that_lost_its_thinking_to_a_compaction_goes_on_without_manual_thinking(wire, provider):
    summary = answered(Message("assistant", "", (ToolCall("", "context_summarize"),), kind="summary"), 9)
    compacted = [QUESTION, *summary, *thinking_session(wire, provider)[3:]]
    assert signatures_sent(wire, provider, request_of(*compacted)) == []
    assert not values_of(wire.last.body, "thinking")

    adaptive = {"thinking": {"type": "adaptive"}}
    signatures_sent(wire, provider, request_of(*compacted), adaptive)
    assert values_of(wire.last.body, "thinking") == [adaptive["thinking"]]

    next_run = [*compacted, Message("assistant", "Done."), MORE]
    answer = wire.ask(
        provider,
        reply(provider, thought="New.", calls=["c"]),
        request=request_of(*next_run),
        options=rules.THINKING,
    )
    assert values_of(wire.last.body, "budget_tokens") == [2000]
    assert signatures_sent(wire, provider, request_of(*next_run, *answered(answer.message, 3))) == [SIGNATURE]


@pytest.mark.parametrize("provider", CLAUDE)
def test_reply_limit_below_the_thinking_budget_turns_manual_thinking_off(wire, provider):
    signatures_sent(wire, provider, request_of(QUESTION, max_tokens=1024))
    assert not values_of(wire.last.body, "thinking")


def test_interleaved_blocks_go_back_in_the_order_they_came(wire):
    content = [
        {"type": "thinking", "thinking": "", "signature": "one"},
        {"type": "text", "text": "First."},
        {"type": "tool_use", "id": "a", "name": "search", "input": {"n": 2**70}},
        {"type": "redacted_thinking", "data": REDACTED},
        {"type": "text", "text": "Second."},
    ]
    answer = wire.ask("anthropic", Response({"content": content, "stop_reason": "tool_use"}))
    wire.ask("anthropic", reply("anthropic"), request=request_of(QUESTION, *answered(answer.message)))
    assert wire.last.body["messages"][1]["content"] == content


def test_redacted_block_in_several_events_is_joined_as_bytes(wire):
    events = [
        {
            "contentBlockDelta": {
                "contentBlockIndex": 0,
                "delta": {"reasoningContent": {"redactedContent": piece}},
            }
        }
        for piece in ("aGlkZA==", "ZW4h")
    ]
    answer = wire.ask("bedrock", streamed("bedrock", [*events, {"messageStop": {"stopReason": "end_turn"}}]))
    assert answer.message.reasoning[0].redacted == REDACTED


def test_claudes_blocks_are_not_sent_to_another_model_on_bedrock(wire):
    request = request_of(*thinking_session(wire, "bedrock"))
    wire.ask("bedrock", reply("bedrock"), request=request, name="us.amazon.nova-pro-v1:0")
    assert not values_of(wire.last.body, "reasoningContent")


@pytest.mark.parametrize(
    ("provider", "complaint"),
    [
        ("anthropic", "messages.1.content.0: Invalid `signature` in `thinking` block"),
        ("bedrock", "This model doesn't support the reasoningContent.reasoningText.signature field."),
        ("gemini", "Corrupted thought signature."),
        ("openai-responses", "The encrypted content for item rs_1 could not be verified."),
    ],
)
def test_request_whose_signature_is_refused_is_sent_again_without_it(wire, provider, complaint):
    answer = wire.ask(provider, reply(provider, thought="Hmm.", calls=["a"]))
    refusal = Response({"error": {"message": complaint}}, status=400)
    request = request_of(QUESTION, *answered(answer.message))
    assert wire.ask(provider, refusal, reply(provider), request=request).message.text == "Done."
    assert [SIGNATURE.encode() in each.raw for each in wire.requests[1:]] == [True, False]
    rules.check(provider, wire.last.body)


def test_deepseek_gets_empty_reasoning_on_messages_that_have_none(wire):
    summary = answered(Message("assistant", "", (ToolCall("", "context_summarize"),), kind="summary"))
    request = request_of(QUESTION, Message("assistant", "Which?"), MORE, *summary)
    wire.ask("deepseek", reply("deepseek"), request=request)
    assert values_of(wire.last.body, "reasoning_content") == ["", ""]


def test_gemini_batch_keeps_its_one_signature_and_foreign_calls_get_the_placeholder(wire):
    foreign = answered(Message("assistant", "", (ToolCall("x", "search"), ToolCall("y", "search"))))
    answer = wire.ask("gemini", reply("gemini", text="", thought="Hmm.", calls=["", "", ""]))
    wire.ask("gemini", reply("gemini"), request=request_of(QUESTION, *foreign, *answered(answer.message, 1)))
    batches = [content["parts"] for content in wire.last.body["contents"] if content["role"] == "model"]
    assert [[part.get("thoughtSignature") for part in parts] for parts in batches] == [
        ["skip_thought_signature_validator", None],
        [SIGNATURE, None, None],
    ]


def test_geminis_compatible_endpoint_gets_the_same_signatures(wire):
    signed = {"extra_content": {"google": {"thought_signature": SIGNATURE}}}
    call = {"id": "", "function": {"name": "search", "arguments": "{}"}}
    response = chat_stream(*({"tool_calls": [each]} for each in (call | signed, call, call)))
    answer = wire.ask("openai", response, name="gemini-3-pro-preview")
    foreign = answered(Message("assistant", "", (ToolCall("x", "search"),)))
    request = request_of(QUESTION, *foreign, *answered(answer.message, 1))

    wire.ask("openai", reply("openai"), request=request, name="gemini-3-pro-preview")
    batches = values_of(wire.last.body, "tool_calls")
    assert [[values_of(call, "thought_signature") for call in calls] for calls in batches] == [
        [["skip_thought_signature_validator"]],
        [[SIGNATURE], [], []],
    ]
    wire.ask("openai", reply("openai"), request=request, name="gpt-4o")
    assert not values_of(wire.last.body, "extra_content")


def test_gemini_behind_openrouter_gets_its_call_signatures_back(wire):
    detail = {
        "type": "reasoning.encrypted",
        "data": SIGNATURE,
        "id": "a",
        "format": "google-gemini-v1",
        "index": 0,
    }
    message = {"tool_calls": [{"id": "a", "function": {"name": "search"}}], "reasoning_details": [detail]}
    answer = wire.ask("openrouter", Response({"choices": [{"message": message}]}))
    request = request_of(QUESTION, *answered(answer.message))
    wire.ask("openrouter", reply("openrouter"), request=request)
    assert values_of(wire.last.body, "reasoning_details") == [[detail]]
    wire.ask("openrouter", reply("openrouter"), request=request, name="openai/gpt-5")
    assert not values_of(wire.last.body, "reasoning_details")


def test_responses_asks_for_encrypted_reasoning_and_sends_it_back_with_what_followed(wire):
    provider = "openai-responses"
    answer = wire.ask(
        provider,
        reply(provider, thought="Hmm.", calls=["a"]),
        options={"include": ["message.output_text.logprobs"]},
    )
    assert wire.last.body["store"] is False
    assert wire.last.body["include"] == ["reasoning.encrypted_content", "message.output_text.logprobs"]
    message, result = answered(answer.message)

    wire.ask(provider, reply(provider), request=request_of(QUESTION, message, result))
    assert values_of(wire.last.body, "id") == ["rs_1", "msg_1", "fc_0"]
    assert values_of(wire.last.body, "encrypted_content") == [SIGNATURE]

    wire.ask(provider, reply(provider), request=request_of(QUESTION, replace(message, text="[cut]"), result))
    assert not values_of(wire.last.body, "id", "encrypted_content")
