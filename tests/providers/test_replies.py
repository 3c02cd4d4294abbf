import pytest

from celeriac.messages import Usage
from tests.providers.replies import SSE, chat_stream, reply, sse
from tests.providers.wire import DIALECTS, Response

both_modes = pytest.mark.parametrize("stream", [True, False])


@both_modes
@pytest.mark.parametrize("provider", DIALECTS)
def test_reply_gives_text_calls_reasoning_and_usage(wire, provider, stream):
    shown = []
    response = reply(provider, stream, text="a\u2028b\ud800\x00", thought="Hmm.", calls=["a", "b"])
    answer = wire.ask(provider, response, stream=stream, on_text=shown.append)
    assert answer.message.text == "a\u2028b\ud800\x00"
    assert "".join(shown) == (answer.message.text if stream else "")
    assert [(call.id, call.arguments) for call in answer.message.tool_calls] == [
        (id, {"q": "x"}) for id in "ab"
    ]
    assert (answer.message.reasoning[0].text, answer.message.reasoning[0].provenance) == ("Hmm.", provider)
    assert (answer.usage, answer.finish) == (Usage(10, 5), "tool_calls")


@both_modes
@pytest.mark.parametrize(
    ("provider", "stop", "finish"),
    [
        ("openai", "length", "length"),
        ("openai", "content_filter", "refusal"),
        ("openai-responses", "max_output_tokens", "length"),
        ("openai-responses", "content_filter", "refusal"),
        ("anthropic", "max_tokens", "length"),
        ("anthropic", "refusal", "refusal"),
        ("gemini", "MAX_TOKENS", "length"),
        ("gemini", "RECITATION", "refusal"),
        ("bedrock", "max_tokens", "length"),
        ("bedrock", "guardrail_intervened", "refusal"),
    ],
)
def test_cut_off_or_refused_reply_says_so_even_with_calls(wire, provider, stop, finish, stream):
    assert wire.ask(provider, reply(provider, stream, stop=stop, calls=["a"]), stream=stream).finish == finish


@pytest.mark.parametrize(
    ("provider", "body"),
    [
        ("openai", {"choices": [{"message": {"content": None, "refusal": "No."}, "finish_reason": "stop"}]}),
        (
            "openai-responses",
            {"output": [{"type": "message", "content": [{"type": "refusal", "refusal": "No."}]}]},
        ),
        ("gemini", {"promptFeedback": {"blockReason": "SAFETY"}}),
    ],
)
def test_refusal_outside_the_finish_reason_is_a_refusal(wire, provider, body):
    assert wire.ask(provider, Response(body)).finish == "refusal"


@pytest.mark.parametrize("size", [1, 3, 100])
@pytest.mark.parametrize(
    ("content", "thoughts", "text"),
    [
        ("\n<think>Hmm </b></think>\n\nYes.", ["Hmm </b>"], "Yes."),
        ("<think>Never ends", ["Never ends"], ""),
        ("<thin", [], "<thin"),
        (" Use <think> tags.", [], " Use <think> tags."),
    ],
)
def test_leading_think_tags_hold_reasoning(wire, content, thoughts, text, size):
    shown = []
    deltas = [{"content": content[n : n + size]} for n in range(0, len(content), size)]
    message = wire.ask("openai", chat_stream(*deltas), on_text=shown.append).message
    assert ([block.text for block in message.reasoning], message.text, "".join(shown)) == (
        thoughts,
        text,
        text,
    )


def test_mistrals_content_chunks_give_text_and_reasoning(wire):
    thinking = {"type": "thinking", "thinking": [{"type": "text", "text": "Hmm."}]}
    message = wire.ask("mistral", chat_stream({"content": [thinking]}, {"content": "Yes."})).message
    assert (message.reasoning[0].text, message.text) == ("Hmm.", "Yes.")


def piece(arguments, name="search", **fields):
    return {"tool_calls": [{"function": {"name": name, "arguments": arguments}, **fields}]}


@pytest.mark.parametrize(
    "deltas",
    [
        [
            piece('{"n":', index=0),
            piece('{"n":', index=1),
            piece("1}", None, index=0),
            piece("2}", None, index=1),
        ],
        [piece('{"n":1}', index=0, id="a"), piece('{"n":2}', index=0, id="b")],
        [piece('{"n":1}', id="a"), piece('{"n":', id="a"), piece("2}", None)],
        [piece('{"n":', index=0, id="a"), piece("1}", index=0, id="a"), piece({"n": 2}, index=1)],
        [piece('{"n":', index=0, id="a"), piece("1}", "", index=0, id="b"), piece('"{\\"n\\": 2}"', index=1)],
    ],
    ids=["interleaved", "one index", "no index", "name repeated", "id changes and encoded twice"],
)
def test_streamed_calls_are_told_apart_however_a_server_numbers_them(wire, deltas):
    calls = wire.ask("openai", chat_stream(*deltas)).message.tool_calls
    assert [(call.name, call.arguments) for call in calls] == [("search", {"n": 1}), ("search", {"n": 2})]


@pytest.mark.parametrize(
    "arguments", ["[1]", "7", '{"a":1}{"b":2}', '{"a":' * 100 + "1" + "}" * 100, "[" * 5000]
)
def test_arguments_that_are_no_usable_object_are_malformed(wire, arguments):
    [call] = wire.ask("openai", chat_stream(piece(arguments))).message.tool_calls
    assert (call.arguments, call.malformed) == ({}, arguments)


def test_surrogate_pair_split_between_events_is_one_character(wire):
    assert wire.ask("openai", chat_stream({"content": "\ud83d"}, {"content": "\ude00"})).message.text == "😀"


@pytest.mark.parametrize("ending", [b"\n", b"\r\n", b"\r"])
@pytest.mark.parametrize("content_type", [SSE, "application/json"])
def test_stream_is_read_whatever_its_line_ends_and_label(wire, ending, content_type):
    data = (
        b': ping\n\ndata:{"choices":\ndata: [{"delta":{"content":"Hi"},"finish_reason":"stop"}]}\n\n'
        + sse("[DONE]").strip()
    )
    data = data.replace(b"\n", ending)
    response = Response([data[n : n + 1] for n in range(len(data))], content_type)
    assert wire.ask("openai", response).message.text == "Hi"


def test_server_that_ignores_stream_still_shows_its_text(wire):
    shown = []
    wire.ask("openai", reply("openai", stream=False), on_text=shown.append)
    assert shown == ["Done."]


def test_completed_response_that_used_its_whole_limit_is_cut_off(wire):
    provider = "openai-responses"
    assert wire.ask(provider, reply(provider), options={"max_output_tokens": 5}).finish == "length"
    assert wire.ask(provider, reply(provider), options={"max_output_tokens": 6}).finish == "stop"
