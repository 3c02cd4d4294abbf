import contextlib
import json
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from celeriac._support import bounds
from celeriac.errors import InputError
from celeriac.history import from_openai, read_history, to_openai
from celeriac.messages import Message, Reasoning, ToolCall, result_of

AIRLINE = Path(__file__).parents[3] / "shared" / "data" / "airline-conversations.json"
USER = {"role": "user", "content": "Café?"}


def calls(*ids, arguments="{}"):
    made = [{"id": id, "function": {"name": f"f{n}", "arguments": arguments}} for n, id in enumerate(ids)]
    return {"role": "assistant", "content": None, "tool_calls": made}


def result(id, text="ok", **more):
    return {"role": "tool", "tool_call_id": id, "content": text, **more}


def test_parts_roles_refusals_and_reasoning_are_kept_as_text():
    parts = [{"type": "text", "text": "a"}, {"type": "text", "text": "b"}]
    assert from_openai(
        [
            {"role": "developer", "content": parts},
            {"role": "assistant", "content": None, "refusal": "No.", "reasoning_content": "Hm."},
        ],
        "r",
    ) == [Message("system", "a\nb"), Message("assistant", "No.", reasoning=(Reasoning("Hm.", "imported"),))]


def test_results_follow_their_calls_in_call_order_with_other_text_after():
    messages = from_openai([calls("a", "b"), result("b", "second"), USER, result("a", "first")], "r")
    assert [call.execution_id for call in messages[0].tool_calls] == ["r-h1", "r-h2"]
    assert [(m.text, m.name, m.execution_id) for m in messages[1:]] == [
        ("first", "f0", "r-h1"),
        ("second", "f1", "r-h2"),
        ("Café?", "", ""),
    ]


@pytest.mark.parametrize("id", ["call_0", "", None])
def test_repeated_or_empty_ids_pair_by_name_and_then_by_order(id):
    batch = [calls(id, id, id), result(id, "2", name="f2"), result(id, "0"), result(id, "1")]
    results = [m for m in from_openai(batch * 2, "r") if m.role == "tool"]
    assert [(m.text, m.execution_id) for m in results] == [(str(n % 3), f"r-h{n + 1}") for n in range(6)]


@pytest.mark.parametrize("text", ['{"path": "a.t', "[1]", '{"a": NaN}', '{"a":' * 500 + "1" + "}" * 500])
def test_arguments_that_are_no_json_object_are_kept_as_written(text):
    call = from_openai([calls("a", arguments=text), result("a")], "r")[0].tool_calls[0]
    assert (call.arguments, call.malformed) == ({}, text)


def test_sdk_replies_and_the_older_function_format_are_read():
    class Reply:
        def model_dump(self, mode):
            return {
                "role": "assistant",
                "content": None,
                "function_call": {"name": "f", "arguments": {"a": 1}},
            }

    asked, answered = from_openai([Reply(), {"role": "function", "name": "f", "content": "2"}], "r")
    assert asked.tool_calls[0].arguments == {"a": 1}
    assert answered == result_of(asked.tool_calls[0], "2")


@pytest.mark.parametrize(
    ("rest", "index", "cause"),
    [
        ([calls("a", "b"), result("a")], 1, "'f1' .* no result"),
        ([calls("a"), {"role": "assistant", "content": "x"}, result("a")], 1, "no result"),
        ([result("a")], 1, "no open call"),
        ([calls("a"), result("a"), result("a")], 3, "no open call"),
        ([{"role": "user", "content": [{"type": "image_url", "image_url": {}}]}], 1, "image_url"),
        ([{"role": "assistant", "content": None, "audio": {"id": "a"}}], 1, "audio"),
        ([{"role": "robot", "content": ""}], 1, "'robot'"),
        ([{"role": "user", "text": "misplaced"}], 1, "no content"),
        ([{"role": "user", "content": 5}], 1, "not int"),
        ([calls("a") | {"role": "user"}], 1, "only an assistant"),
        ([calls("a", arguments={"a": {1}})], 1, "not JSON"),
        ([calls(*range(1001))], 1, "limit is 1,000"),
        (["hello"], 1, "must be an object"),
    ],
)
def test_what_cannot_be_kept_whole_is_refused_by_index(rest, index, cause):
    with pytest.raises(InputError, match=rf"history\[{index}\]: .*{cause}"):
        from_openai([USER, *rest], "r")


def test_a_history_past_a_limit_or_of_the_wrong_type_is_refused():
    with pytest.raises(InputError, match="limit is 100,000"):
        from_openai([USER] * (bounds.MAX_HISTORY_MESSAGES + 1), "r")
    with pytest.raises(InputError, match=r"history\[3\]: .* characters"):
        from_openai([{"role": "user", "content": "x" * (bounds.MAX_HISTORY_CHARS // 4)}] * 5, "r")
    with pytest.raises(InputError, match="must be a list"):
        from_openai(USER, "r")


def test_an_export_reads_back_with_nothing_lost(write):
    made = (
        ToolCall("", "f", {"a": ["\ud800", 2**70]}, "r-h1", extra={"signature": "s"}),
        ToolCall("", "", {}, "r-h2", malformed='{"a'),
    )
    thoughts = (Reasoning("Hm.", "anthropic", signature="s"), Reasoning(redacted="x", extra={"id": 1}))
    messages = [
        Message("user", "\0\x1b\r\n\u2028"),
        Message("assistant", tool_calls=made, reasoning=thoughts, extra={"model": "m"}),
        result_of(made[0], ""),
        result_of(made[1], "Bad JSON.", is_error=True),
        Message("system", "Answer now.", kind="notice"),
        Message("assistant", "Done."),
    ]
    exported = to_openai(messages)
    assert from_openai(read_history(write(json.dumps(exported), "h.json")), "r") == messages
    assert exported[-1] == {"role": "assistant", "content": "Done."}
    assert exported[1]["tool_calls"][1]["function"]["arguments"] == "{}"


@pytest.mark.skipif(not AIRLINE.exists(), reason="the airline conversations are not beside this checkout")
def test_real_conversations_import_and_export_unchanged():
    ids = set()
    for number, conversation in enumerate(json.loads(AIRLINE.read_text())["conversations"]):
        messages = from_openai(conversation["messages"], str(number))
        assert [m.text for m in messages] == [m["content"] or "" for m in conversation["messages"]]
        assert from_openai(to_openai(messages), str(number)) == messages
        ids |= {m.execution_id for m in messages if m.role == "tool"}
    assert len(ids) == 229


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("shape", ["[U,\r\nU]", '{"model": "m", "messages": [U, U]}', "U\r\n\r\nU\r\n"])
def test_every_file_shape_and_encoding_gives_the_same_messages(write, shape, encoding):
    message = USER | {"content": "Café\u2028?"}
    text = shape.replace("U", json.dumps(message, ensure_ascii=False))
    assert read_history(write(text.encode(encoding), "h.json")) == [message, message]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('{"role": "user"}\n{"role": oops}', "line 2: not valid JSON"),
        ('{"role": "user"}\n5', "line 2: expected messages"),
        ('{"messages": []}\n{"messages": []}', "line 2: a second conversation"),
        ('{"role": "user", "role": "tool"}', "duplicate key 'role'"),
        ('[\n"é"]'.encode("cp1252"), "line 2: byte 0xE9"),
        pytest.param("[" * 100_000, "nested too deeply", id="nesting"),
        (" \n", "is empty"),
    ],
)
def test_a_broken_history_file_names_the_cause(write, content, cause):
    with pytest.raises(InputError, match=cause):
        read_history(write(content, "h.json"))


KEYS = st.sampled_from(
    ["role", "content", "tool_calls", "id", "function", "name", "arguments", "celeriac", "reasoning", "text"]
)
JUNK = st.recursive(
    st.none() | st.integers() | st.sampled_from(["", "a", "user", "assistant", "tool"]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=4,
)


@settings(derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(st.permutations([result("a"), result("a"), result(""), USER]), st.integers(0, 4), KEYS, JUNK)
def test_a_damaged_history_is_refused_or_comes_out_paired(rest, place, key, junk):
    entries = [calls("a", "", "a"), *rest]
    entries[place] = entries[place] | {key: junk}
    with contextlib.suppress(InputError):
        messages = from_openai(entries, "r")
        assert len(messages) == len(entries)
        for index, message in enumerate(messages):
            following = messages[index + 1 : index + 1 + len(message.tool_calls)]
            assert [m.execution_id for m in following] == [call.execution_id for call in message.tool_calls]
