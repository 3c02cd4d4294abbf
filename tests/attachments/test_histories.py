"""Histories with attachments, and in the formats of other APIs."""

import base64
import contextlib
import json
from dataclasses import replace

import pytest
from anthropic.types import TextBlock, ToolUseBlock
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from openai.types.chat import ChatCompletionMessageParam
from pydantic import TypeAdapter

from celeriac import Attachment, InputError, Message, ToolCall
from celeriac.history import from_openai, read_history, to_openai
from celeriac.messages import result_of
from tests.attachments.files import document, image, png

DATA = base64.b64encode(png()).decode()
URL = f"data:image/png;base64,{DATA}"
PDF = base64.b64encode(document().data).decode()
PICTURE = {"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": DATA}}

RESPONSES = [
    {
        "role": "user",
        "content": [{"type": "input_text", "text": "Go"}, {"type": "input_image", "image_url": URL}],
    },
    {"type": "reasoning", "summary": [{"type": "summary_text", "text": "Hm."}], "encrypted_content": "e"},
    {"type": "message", "role": "assistant", "content": [{"type": "output_text", "text": "On it"}]},
    {"type": "function_call", "id": "fc_1", "call_id": "a", "name": "f", "arguments": '{"n": 1}'},
    {"type": "function_call", "id": "fc_2", "call_id": "b", "name": "g", "arguments": "{}"},
    {"type": "function_call_output", "call_id": "a", "output": "1"},
    {"type": "function_call_output", "call_id": "b", "output": [{"type": "input_image", "image_url": URL}]},
    {"type": "message", "role": "assistant", "content": "Done"},
]
ANTHROPIC = [
    {"role": "user", "content": [PICTURE, {"type": "text", "text": "Go"}]},
    {
        "role": "assistant",
        "content": [
            {"type": "thinking", "thinking": "Hm.", "signature": "s"},
            TextBlock(type="text", text="On it"),
            ToolUseBlock(type="tool_use", id="a", name="f", input={"n": 1}),
            {"type": "tool_use", "id": "b", "name": "g", "input": {}},
        ],
    },
    {
        "role": "user",
        "content": [
            {"type": "tool_result", "tool_use_id": "a", "content": "1"},
            {"type": "tool_result", "tool_use_id": "b", "content": [PICTURE]},
        ],
    },
    {"role": "assistant", "content": "Done"},
]
LANGCHAIN = [
    {"type": "human", "content": ["Go", {"type": "image", "base64": DATA, "mime_type": "image/png"}]},
    {
        "type": "ai",
        "content": ["On it", {"type": "tool_use", "id": "a", "name": "f", "input": {"n": 1}}],
        "additional_kwargs": {"reasoning_content": "Hm."},
        "tool_calls": [{"name": "f", "args": {"n": 1}, "id": "a"}, {"name": "g", "args": {}, "id": "b"}],
    },
    {"type": "tool", "content": "1", "tool_call_id": "a", "status": "success"},
    {"type": "tool", "content": [{"type": "image_url", "image_url": {"url": URL}}], "tool_call_id": "b"},
    {"type": "ai", "content": "Done", "tool_calls": []},
]
CLASSES = {"human": "HumanMessage", "ai": "AIMessage", "tool": "ToolMessage"}
OLLAMA = [
    {"role": "user", "content": "Go", "images": [DATA]},
    {
        "role": "assistant",
        "content": "On it",
        "thinking": "Hm.",
        "tool_calls": [{"function": {"name": "f", "arguments": {"n": 1}}}, {"function": {"name": "g"}}],
    },
    {"role": "tool", "tool_name": "g", "content": "", "images": [png()]},
    {"role": "tool", "tool_name": "f", "content": "1"},
    ("ai", "Done"),
]
FORMATS = {
    "responses": RESPONSES,
    "anthropic": ANTHROPIC,
    "langchain": LANGCHAIN,
    "langchain to_dict": [{"type": each["type"], "data": each} for each in LANGCHAIN],
    "langchain dumpd": [
        {"lc": 1, "type": "constructor", "id": ["langchain", CLASSES[each["type"]]], "kwargs": each}
        for each in LANGCHAIN
    ],
    "ollama": OLLAMA,
}


def plain(message):
    return replace(
        message, attachments=tuple(Attachment(a.data, a.media_type, a.name) for a in message.attachments)
    )


def user(*content):
    return {"role": "user", "content": list(content)}


@pytest.mark.parametrize("name", FORMATS)
def test_each_format_gives_the_same_conversation(name):
    messages = [plain(message) for message in from_openai(FORMATS[name], "r")]
    assert [(m.role, m.text, m.name, m.attachments) for m in messages] == [
        ("user", "Go", "", (image(),)),
        ("assistant", "On it", "", ()),
        ("tool", "1", "f", ()),
        ("tool", "", "g", (image(),)),
        ("assistant", "Done", "", ()),
    ]
    assert [(call.name, call.arguments) for call in messages[1].tool_calls] == [("f", {"n": 1}), ("g", {})]
    assert [(block.text, block.provenance) for block in messages[1].reasoning] == [("Hm.", "imported")]


@pytest.mark.parametrize(
    "part",
    [
        {
            "type": "file",
            "file": {"filename": "paper.pdf", "file_data": f"data:application/pdf;base64,{PDF}"},
        },
        {"type": "input_file", "filename": "paper.pdf", "file_data": f"{PDF[:76]}\r\n{PDF[76:].rstrip('=')}"},
        {"type": "document", "title": "paper.pdf", "source": {"type": "base64", "data": PDF}},
    ],
    ids=["chat", "responses", "anthropic"],
)
def test_a_pdf_is_read_with_its_name(part):
    assert plain(from_openai([user(part)], "r")[0]).attachments == (document(),)


def test_the_bytes_of_a_data_url_decide_its_type():
    [message] = from_openai([user({"type": "image_url", "image_url": URL.replace("png", "jpeg", 1)})], "r")
    assert plain(message).attachments == (image(),)


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        (
            user({"type": "image_url", "image_url": {"url": "https://example.com/a.png"}}),
            "workers fetch no URL",
        ),
        (user({"type": "image", "source": {"type": "url", "url": "https://example.com/a"}}), "fetch no URL"),
        (user({"type": "input_file", "file_id": "file-1"}), "only its provider has"),
        (user({"type": "image_url", "image_url": "data:image/svg+xml,<svg/>"}), "is not a PNG"),
        ({"role": "user", "content": "", "images": ["cat.png"]}, "No path is read"),
        ({"role": "assistant", "content": [PICTURE]}, "only a user message or a tool result"),
        (user(*[PICTURE] * 101), "limit of 100"),
        (user({"type": "input_audio", "input_audio": {}}), "'input_audio' cannot be kept"),
        ({"type": "web_search_call", "id": "w"}, "'web_search_call' .* Responses API"),
        ({"role": "assistant", "content": [{"type": "server_tool_use"}]}, "Anthropic's format"),
        ({"type": "remove", "data": {"additional_kwargs": {}}}, "LangChain's"),
        ({"role": "model", "parts": [{"text": "Hi"}]}, "Gemini's"),
        (user({"toolResult": {}}), "Bedrock's"),
        ({"from": "human", "value": "Hi"}, "ShareGPT's"),
        ({"role": "user", "content": "Hi", "experimental_attachments": [{"url": URL}]}, "Vercel"),
    ],
)
def test_what_cannot_be_kept_is_refused_with_its_cause_or_its_format(entry, cause):
    with pytest.raises(InputError, match=rf"history\[8\]: .*{cause}"):
        from_openai([*RESPONSES, entry], "r")


def test_an_endless_reply_of_items_is_refused_at_the_limit():
    with pytest.raises(InputError, match=r"history\[1000\]: .* limit of 1,000"):
        from_openai([RESPONSES[3]] * 50_000, "r")


@pytest.mark.parametrize(
    "text",
    [
        json.dumps({"system": [{"type": "text", "text": "Be kind."}], "messages": LANGCHAIN}),
        json.dumps({"instructions": "Be kind.", "input": RESPONSES}),
        "\n".join(map(json.dumps, [{"role": "system", "content": "Be kind."}, *RESPONSES])),
    ],
    ids=["system", "instructions", "lines"],
)
def test_a_file_keeps_its_system_prompt_and_its_items(tmp_path, text):
    (tmp_path / "h.json").write_text(text)
    messages = from_openai(read_history(tmp_path / "h.json"), "r")
    assert [m.text for m in messages] == ["Be kind.", "Go", "On it", "1", "", "Done"]


def test_an_export_with_attachments_is_in_openais_format_and_reads_back_whole():
    call = ToolCall("a", "f", {}, "r-h1")
    messages = [
        Message("user", "Go", attachments=(image(name="a.png"), document())),
        Message("assistant", tool_calls=(call,)),
        replace(result_of(call, ""), attachments=(image(seed=1), document(name=""))),
    ]
    exported = json.loads(json.dumps(to_openai(messages)))
    assert list(map(plain, from_openai(exported, "r"))) == messages
    adapter = TypeAdapter(ChatCompletionMessageParam)
    asked, _, answered = map(adapter.validate_python, exported)
    assert [part["type"] for part in asked["content"]] == ["text", "image_url", "file"]
    assert answered["content"] == ""


KEYS = st.sampled_from(
    ["role", "type", "content", "data", "kwargs", "id", "images", "tool_calls", "summary", "source", "output"]
)
JUNK = st.recursive(
    st.none() | st.integers() | st.sampled_from(["", "ai", "image", "tool_use", "reasoning", "constructor"]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=4,
)


@settings(max_examples=300, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.sampled_from(list(FORMATS)), st.integers(0, 3), KEYS, JUNK)
def test_a_damaged_history_of_any_format_is_refused_or_comes_out_paired(name, place, key, junk):
    entries = list(FORMATS[name])
    entries[place] = entries[place] | {key: junk}
    with contextlib.suppress(InputError):
        messages = from_openai(entries, "r")
        calls = [call.execution_id for message in messages for call in message.tool_calls]
        assert calls == [message.execution_id for message in messages if message.role == "tool"]
