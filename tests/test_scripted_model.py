import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.request import Request, urlopen

import httpx
import openai
import pytest

from celeriac.messages import Usage
from celeriac.testing import Call, Failure, Reply, ScriptedModel

USER = {"role": "user", "content": "Hello"}


def post(model, *messages, **body):
    body = {"model": "m", "messages": list(messages or [USER]), **body}
    return httpx.post(f"{model.base_url}/chat/completions", json=body, verify=False, trust_env=False)


def asks(*ids, arguments="{}"):
    calls = [{"id": i, "type": "function", "function": {"name": "f", "arguments": arguments}} for i in ids]
    return {"role": "assistant", "content": None, "tool_calls": calls}


def result(call_id):
    return {"role": "tool", "tool_call_id": call_id, "content": "ok"}


@pytest.mark.parametrize("streamed", [False, True])
def test_the_official_sdk_reads_text_calls_and_usage(streamed):
    reply = Reply(" Two  calls\n", [Call("a", {"x": "é"}), Call("b", "{}", id="mine")], usage=Usage(7, 3, 2))
    with ScriptedModel([reply]) as model, openai.OpenAI(base_url=model.base_url, api_key="none") as sdk:
        if streamed:
            options = {"include_usage": True}
            with sdk.chat.completions.stream(model="m", messages=[USER], stream_options=options) as stream:
                response = stream.get_final_completion()
        else:
            response = sdk.chat.completions.create(model="m", messages=[USER])
    (choice,) = response.choices
    assert (choice.message.content, choice.finish_reason) == (" Two  calls\n", "tool_calls")
    first, second = choice.message.tool_calls
    assert (first.function.name, first.function.arguments, second.id) == ("a", '{"x": "\\u00e9"}', "mine")
    assert (response.usage.total_tokens, response.usage.prompt_tokens_details.cached_tokens) == (10, 2)
    assert [request["messages"] for request in model.requests] == [[USER]]


@pytest.mark.parametrize(
    ("messages", "reason"),
    [
        ([USER, asks("a")], "no result"),
        ([USER, asks("a", "b"), result("a"), USER, result("b")], "no result"),
        ([USER, result("a")], "no such tool call"),
        ([USER, asks("a"), result("a"), result("a")], "no such tool call"),
        ([USER, asks("a"), result("a"), asks("a"), result("a")], "duplicate"),
        ([USER, asks(""), result("")], "empty"),
        ([USER, asks("a", arguments='{"path": "a.t'), result("a")], "valid JSON"),
        ([{"content": "no role"}], "Not a chat completions request"),
    ],
)
def test_an_invalid_conversation_gets_400_and_uses_up_no_reply(messages, reason):
    with ScriptedModel(["kept"]) as model:
        refusal = post(model, *messages)
        accepted = post(model, USER, asks("a", "b"), result("a"), result("b"))
    assert refusal.status_code == 400
    assert model.rejected == [refusal.json()["error"]["message"]]
    assert reason in model.rejected[0]
    assert accepted.json()["choices"][0]["message"]["content"] == "kept"


@pytest.mark.parametrize(("text", "fits"), [("a" * 400, True), ("a" * 401, False), ("字" * 101, False)])
def test_a_request_over_the_window_is_refused_as_too_long(text, fits):
    with ScriptedModel(["ok"], context_window=100) as model:
        body = post(model, {"role": "user", "content": text}).json()
        assert model.config(stream=False)["context_window"] == 100
    assert body.get("error", {}).get("code") == (None if fits else "context_length_exceeded")


def test_tool_schemas_and_arguments_count_against_the_window():
    with ScriptedModel(lambda body: "ok", context_window=100) as model:
        assert post(model, tools=[{"function": {"description": "d" * 500}}]).status_code == 400
        assert post(model, asks("a", arguments=f'{{"x": "{"y" * 500}"}}'), result("a")).status_code == 400


@pytest.mark.parametrize(
    ("script", "reason"),
    [([], "no reply left"), (lambda body: [][0], "IndexError"), (lambda body: None, "not None")],
)
def test_a_script_that_cannot_answer_says_why(script, reason):
    with ScriptedModel(script) as model:
        assert post(model).status_code == 400
    assert reason in model.rejected[0]


def test_a_failure_carries_its_status_headers_and_code():
    with ScriptedModel([Failure(429, "slow down", {"Retry-After": "3"}, "rate_limit")]) as model:
        response = post(model)
    assert (response.status_code, response.headers["retry-after"]) == (429, "3")
    assert response.json()["error"]["code"] == "rate_limit"
    assert model.rejected == []


def test_a_cut_reply_has_a_start_and_no_end():
    with ScriptedModel([Reply("one two three four", cut=True)] * 2) as model:
        stream = post(model, stream=True).text
        with pytest.raises(httpx.RemoteProtocolError):
            post(model)
    assert "two" in stream
    assert not any(end in stream for end in ("four", '"stop"', "[DONE]"))


def test_lone_surrogates_pass_both_ways():
    with ScriptedModel(lambda body: body["messages"][0]["content"]) as model:
        raw = b'{"messages": [{"role": "user", "content": "a\\ud800"}]}'
        with urlopen(Request(f"{model.base_url}/chat/completions", raw)) as response:
            assert b'"a\\ud800"' in response.read()


def test_hundreds_of_requests_are_served_at_once():
    together = threading.Barrier(300, timeout=60)
    with ScriptedModel(lambda body: str(together.wait())) as model, ThreadPoolExecutor(300) as pool:
        replies = list(pool.map(lambda _: post(model).json(), range(300)))
    assert {int(reply["choices"][0]["message"]["content"]) for reply in replies} == set(range(300))


def test_a_client_that_vanishes_leaves_no_noise(capfd):
    with ScriptedModel(lambda body: Reply("word " * 20, chunk_delay=0.01)) as model:
        url = httpx.URL(f"{model.base_url}/chat/completions")
        with httpx.stream("POST", url, json={"messages": [USER], "stream": True}) as response:
            next(response.iter_bytes())
        with socket.create_connection((url.host, url.port)) as half:
            half.sendall(b"POST /v1/chat/completions HTTP/1.1\r\nContent-Length: 99\r\n\r\n{")
        time.sleep(0.1)
        assert post(model).status_code == 200
    assert (model.rejected, capfd.readouterr().err) == ([], "")
