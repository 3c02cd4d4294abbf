"""What is refused, and in which words."""

import json
import re

import openai
import pytest
from openai.types.chat.completion_create_params import CompletionCreateParamsStreaming
from openai.types.responses.response_create_params import ResponseCreateParamsStreaming

from celeriac_workers.http import parameters
from celeriac_workers.http.bodies import MAX_BODY_BYTES, MAX_BODY_DEPTH, MAX_BODY_VALUES
from tests.cli.shell import REPOSITORY, request
from tests.http.common import KEY
from tests.http.strict import check

GO = [{"role": "user", "content": "Go"}]
RESPONSES, CHAT = "/responses", "/chat/completions"
OWN_TOOLS = {"type": "mcp", "server_label": "celeriac"}
VALID = {RESPONSES: {"model": "clerk", "input": "Go"}, CHAT: {"model": "clerk", "messages": GO}}


@pytest.fixture
def send(server):
    def send(path, method="POST", **options):
        reply = request(server.url + path, method, headers={"Authorization": f"Bearer {KEY}"}, **options)
        check(reply.json())
        return reply

    return send


@pytest.mark.parametrize(
    ("rules", "sdk"),
    [
        (parameters.RESPONSES, ResponseCreateParamsStreaming),
        (parameters.CHAT, CompletionCreateParamsStreaming),
    ],
)
def test_every_parameter_of_the_sdk_has_a_rule_and_is_documented(rules, sdk):
    assert sdk.__annotations__.keys() <= rules.keys()
    table = (REPOSITORY / "docs/http.md").read_text().partition("## Parameters")[2]
    assert rules.keys() <= set(re.findall(r"`(\w+)", table))


@pytest.mark.parametrize(
    ("path", "extra"),
    [
        (RESPONSES, {"include": ["reasoning.encrypted_content"], "text": {"format": {"type": "text"}}}),
        (RESPONSES, {"reasoning": {"summary": "auto", "effort": None}, "truncation": "auto", "prompt": None}),
        (RESPONSES, {"tools": [OWN_TOOLS]}),
        (CHAT, {"n": 1, "stop": [], "frequency_penalty": 0.0, "presence_penalty": 0, "max_tokens": None}),
    ],
)
def test_the_defaults_that_clients_send_are_taken(send, lab, path, extra):
    lab.script("Fine.")
    usual = {
        "temperature": 1.0,
        "top_p": 1,
        "tools": [],
        "tool_choice": "auto",
        "user": "ann",
        "store": False,
    }
    reply = send(path, json={**VALID[path], **usual, **extra, "stream": False})
    assert reply.status_code == 200 and "Fine." in reply.text


def message(*parts):
    return [{"role": "user", "content": list(parts)}]


def schema(value):
    return {"text": {"format": {"type": "json_schema", "name": "x", "schema": value}}}


DECISION = {"type": "mcp_approval_response", "approval_request_id": "mcpr_x", "approve": True}
REFUSED = [
    (RESPONSES, {"temperature": 0.2}, 400, "temperature"),
    (RESPONSES, {"max_output_tokens": 5}, 400, "max_output_tokens"),
    (RESPONSES, {"reasoning": {"effort": "low"}}, 400, "reasoning.effort"),
    (RESPONSES, {"tools": [{"type": "web_search"}]}, 400, "tools"),
    (RESPONSES, {"tools": [{**OWN_TOOLS, "require_approval": "always"}]}, 400, "tools"),
    (RESPONSES, {"tool_choice": "required"}, 400, "tool_choice"),
    (RESPONSES, {"include": ["message.output_text.logprobs"]}, 400, "include"),
    (RESPONSES, {"temprature": 1}, 400, "temprature"),
    (RESPONSES, {"stream": "yes"}, 400, "stream"),
    (RESPONSES, {"model": None}, 400, "model"),
    (RESPONSES, {"model": "nobody"}, 404, "model"),
    (RESPONSES, {"model": "nobody", "stream": True}, 404, "model"),
    (RESPONSES, {"metadata": {"a": 1}}, 400, "metadata"),
    (RESPONSES, {"max_tool_calls": -1}, 400, "max_tool_calls"),
    (RESPONSES, {"conversation": ""}, 400, "conversation"),
    (RESPONSES, {"previous_response_id": "resp_gone"}, 404, "previous_response_id"),
    (RESPONSES, {"input": None}, 400, "input"),
    (RESPONSES, {"input": " "}, 400, "input"),
    (RESPONSES, {"input": []}, 400, "input"),
    (RESPONSES, {"input": [7]}, 400, "input[0]"),
    (RESPONSES, {"input": [{"type": "computer_call"}, *GO]}, 400, "input[0]"),
    (RESPONSES, {"input": [{"id": "msg_gone_0_0"}, *GO]}, 404, "input[0]"),
    (RESPONSES, {"input": [DECISION]}, 404, "input[0].approval_request_id"),
    (RESPONSES, {"input": [{**DECISION, "approve": "no"}]}, 400, "input[0].approve"),
    (RESPONSES, {"input": [*GO, *message({"type": "input_file", "file_id": "file-1"})]}, 400, "input[1]"),
    (
        RESPONSES,
        {"input": message({"type": "input_image", "image_url": "http://127.0.0.1/a"})},
        400,
        "input[0]",
    ),
    (RESPONSES, schema({"type": "thing"}), 400, "text.format.schema"),
    (RESPONSES, schema({"$ref": "other.json"}), 400, "text.format.schema"),
    (RESPONSES, schema({"items": {"$ref": "#/$defs/Gone"}}), 400, "text.format.schema"),
    (CHAT, {"n": 2}, 400, "n"),
    (CHAT, {"max_tokens": 5}, 400, "max_tokens"),
    (CHAT, {"response_format": {"type": "yaml"}}, 400, "response_format.type"),
    (CHAT, {"messages": [*GO, {"role": "assistant", "content": "Well"}]}, 400, "messages"),
    (CHAT, {"messages": [{"role": "wizard", "content": "Hi"}, *GO]}, 400, "messages[0]"),
]


def test_a_bad_request_names_its_parameter_and_starts_no_run(send, lab):
    before = lab.client.runs(1)
    replies = [send(path, json={**VALID[path], **change}) for path, change, *_ in REFUSED]
    assert [(each.status_code, each.json()["error"]["param"]) for each in replies] == [
        row[2:] for row in REFUSED
    ]
    assert [run.id for run in lab.client.runs(1)] == [run.id for run in before]


def test_no_value_in_any_place_makes_the_server_fail(api, lab):
    lab.script(lambda _: "{}")
    call = {
        "type": "mcp_call",
        "id": "mcp_1",
        "name": "echo",
        "arguments": "{}",
        "output": "a",
        "error": None,
    }
    items = [call, DECISION, *message({"type": "input_text", "text": "Go"})]
    body = {
        **dict.fromkeys(parameters.RESPONSES),
        **schema({"$schema": "x"}),
        "model": "clerk",
        "input": items,
    }

    def variants(node):
        yield from (None, True, 10**30, "\ud800", [[]], {"id": {}})
        for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
            for value in variants(node[key]):
                changed = node.copy()
                changed[key] = value
                yield changed

    api.max_retries = 0
    for variant in variants(body | {"background": True, "model": "nobody"}):
        with pytest.raises(openai.APIStatusError) as refusal:
            api.post(RESPONSES, cast_to=object, content=json.dumps(variant).encode())
        assert refusal.value.status_code in (400, 404), variant
    api.recorder.replies.clear()  # Pydantic takes no lone surrogate, and errors quote them.


@pytest.mark.parametrize(
    ("content", "status", "words"),
    [
        (lambda: b"{", 400, "not valid JSON"),
        (lambda: b"\xff", 400, "not valid JSON"),
        (lambda: b'{"temperature": NaN}', 400, "no NaN"),
        (lambda: b"[]", 400, "must be a JSON object"),
        (lambda: b'{"input":' + b"[" * MAX_BODY_DEPTH + b"]" * MAX_BODY_DEPTH + b"}", 400, "nested deeper"),
        (lambda: b"[" * 200_000, 400, "nested deeper"),
        (lambda: b"[" + b"0," * (MAX_BODY_VALUES + 1) + b"0]", 413, "JSON values"),
        (lambda: b" " * (MAX_BODY_BYTES + 1), 413, "bytes"),
        (lambda: iter([b" " * MAX_BODY_BYTES, b"{}"]), 413, "bytes"),
    ],
)
def test_a_body_must_be_json_within_the_limits(send, content, status, words):
    reply = send(RESPONSES, content=content())
    assert reply.status_code == status and words in reply.json()["error"]["message"]


@pytest.mark.parametrize(
    ("method", "path", "status"),
    [
        ("GET", "/embeddings", 404),
        ("GET", "/responses/resp_gone", 404),
        ("GET", "/responses/%00?stream=true", 404),
        ("POST", "/responses/resp_gone/cancel", 404),
        ("DELETE", "/responses/resp_gone", 405),
        ("GET", "/responses/resp_gone?stream=true&starting_after=x", 400),
    ],
)
def test_an_unknown_route_or_response_gets_an_error_in_openais_shape(send, method, path, status):
    assert send(path, method).status_code == status
