import re
import socket
import threading
import traceback
from pathlib import Path

import pytest

from celeriac.config.models import ModelConfig
from celeriac.errors import ConfigError
from celeriac_tasks.providers import ProviderError, create_provider
from tests.providers.replies import SSE, events_of, reply, streamed
from tests.providers.wire import DIALECTS, KEYS, MODELS, QUESTION, Response, request_of

VARIABLES = {
    "openai": "OPENAI_API_KEY",
    "openai-responses": "OPENAI_API_KEY",
    "anthropic": "ANTHROPIC_API_KEY",
    "gemini": "GEMINI_API_KEY",
    "bedrock": "AWS_ACCESS_KEY_ID",
    "azure": "AZURE_OPENAI_API_KEY",
}


def failure(wire, provider, *responses, **settings):
    with pytest.raises(ProviderError) as caught:
        wire.ask(provider, *responses, **settings)
    return caught.value


@pytest.mark.parametrize(
    ("status", "error", "kind"),
    [
        (429, {"message": "Too many tokens per day, please wait before trying again."}, "throttled"),
        (429, {"message": "Too many tokens"}, "throttled"),
        (400, {"message": "Input is too long for requested model."}, "overflow"),
        (400, {"code": "context_length_exceeded"}, "overflow"),
        (400, {"code": 400, "type": "exceed_context_size_error", "message": "try increasing it"}, "overflow"),
        (500, {"message": "the request exceeds the available context size"}, "overflow"),
        (400, {"message": "prompt is too long: 210000 tokens > 200000 maximum"}, "overflow"),
        (
            400,
            {"message": "The input token count (9) exceeds the maximum number of tokens allowed (8)."},
            "overflow",
        ),
        (400, {"message": "This model's maximum context length is 8192 tokens."}, "overflow"),
        (400, {"message": "input length and `max_tokens` exceed context limit: 9 + 9 > 10"}, "overflow"),
        (413, "Payload Too Large", "overflow"),
        (
            413,
            {"message": "Request too large for model on tokens per minute", "code": "rate_limit_exceeded"},
            "overflow",
        ),
        (429, {"message": "You exceeded your current quota", "code": "insufficient_quota"}, "fatal"),
        (400, {"message": "max_tokens is too large: 99999"}, "fatal"),
        (400, {"message": "Bad value", "input": "my prompt is too long"}, "fatal"),
        (404, {"message": "No such model"}, "fatal"),
        (408, {}, "transient"),
        (500, {"message": "Oops"}, "transient"),
        (529, {"type": "overloaded_error", "message": "Overloaded"}, "transient"),
    ],
)
def test_error_response_has_the_right_kind(wire, status, error, kind):
    assert failure(wire, "openai", Response({"error": error}, status=status)).kind == kind
    assert len(wire.requests) == 1


@pytest.mark.parametrize(
    ("headers", "seconds"),
    [
        ({"Retry-After": "10800"}, 10800),
        ({"Retry-After": "2", "retry-after-ms": "1500"}, 1.5),
        ({"Retry-After": "Wed, 21 Oct 2015 07:28:00 GMT", "Date": "Wed, 21 Oct 2015 07:26:00 GMT"}, 120),
        ({"Retry-After": "Wed, 21 Oct 2015 07:28:00 GMT"}, 0),
        *(
            ({"Retry-After": text}, None)
            for text in ("soon", "-1", "inf", "nan", "1 Jan 99999999999 00:00 GMT")
        ),
    ],
)
def test_retry_after_is_read(wire, headers, seconds):
    assert failure(wire, "openai", Response(b"", status=429, headers=headers)).retry_after == seconds


def test_geminis_retry_info_is_read(wire):
    details = [{"@type": "type.googleapis.com/google.rpc.RetryInfo", "retryDelay": "37.5s"}]
    error = failure(wire, "gemini", Response({"error": {"message": "Quota", "details": details}}, status=429))
    assert (error.kind, error.retry_after) == ("throttled", 37.5)


@pytest.mark.parametrize("cut", [True, False], ids=["connection drops", "body ends"])
@pytest.mark.parametrize("provider", DIALECTS)
def test_stream_that_ends_early_gives_no_reply(wire, provider, cut):
    events = events_of(provider, calls=["a"])
    before_finish = len(events) - {"openai": 3, "anthropic": 2, "bedrock": 2}.get(provider, 1)
    for count in range(before_finish + 1):
        response = streamed(provider, events[:count])
        response.cut = cut
        assert failure(wire, provider, response).kind == "transient"


@pytest.mark.parametrize(
    ("provider", "event", "kind"),
    [
        ("openai", {"error": {"message": "Boom"}}, "transient"),
        ("openai", {"error": {"message": "Boom", "code": 429}}, "throttled"),
        (
            "openai",
            {"choices": [{"finish_reason": "error", "error": {"message": "Boom", "code": 502}}]},
            "transient",
        ),
        (
            "anthropic",
            {"type": "error", "error": {"type": "overloaded_error", "message": "Boom"}},
            "transient",
        ),
        (
            "anthropic",
            {"type": "error", "error": {"type": "invalid_request_error", "message": "Boom"}},
            "fatal",
        ),
        ("gemini", {"error": {"code": 503, "message": "Boom"}}, "transient"),
        ("bedrock", {"throttlingException": {"message": "Boom"}}, "throttled"),
        ("bedrock", {"modelStreamErrorException": {"message": "Boom"}}, "transient"),
        ("bedrock", {"validationException": {"message": "Boom: Input is too long"}}, "overflow"),
        (
            "openai-responses",
            {"type": "error", "code": "rate_limit_exceeded", "message": "Boom"},
            "throttled",
        ),
        (
            "openai-responses",
            {"type": "response.failed", "response": {"error": {"message": "Boom"}}},
            "transient",
        ),
    ],
)
def test_error_after_status_200_is_an_error(wire, provider, event, kind):
    events = events_of(provider)
    error = failure(wire, provider, streamed(provider, [*events[:2], event, *events[2:]]))
    assert error.kind == kind and "Boom" in str(error)


def test_done_without_a_finish_reason_counts_only_after_the_usage(wire):
    *content, _, usage, done = events_of("openai")
    assert failure(wire, "openai", streamed("openai", [*content, done])).kind == "transient"
    assert wire.ask("openai", streamed("openai", [*content, usage, done])).finish == "stop"


def test_geminis_bare_json_error_inside_a_stream_is_read(wire):
    body = b'{\n  "error": {\n    "code": 429,\n    "message": "Boom"\n  }\n}\n'
    assert failure(wire, "gemini", Response(body, SSE)).kind == "throttled"


@pytest.mark.parametrize(
    ("provider", "stop", "kind"),
    [
        ("deepseek", "insufficient_system_resource", "transient"),
        ("gemini", "MALFORMED_FUNCTION_CALL", "transient"),
        ("bedrock", "malformed_tool_use", "transient"),
        ("bedrock", "model_context_window_exceeded", "overflow"),
        ("anthropic", "model_context_window_exceeded", "overflow"),
    ],
)
def test_reply_that_stopped_for_a_fault_is_an_error(wire, provider, stop, kind):
    assert failure(wire, provider, reply(provider, stop=stop)).kind == kind


@pytest.mark.parametrize(("provider", "variable"), VARIABLES.items())
def test_refused_key_is_fatal_names_the_variable_and_is_not_shown(wire, provider, variable):
    key = KEYS["AWS_SECRET_ACCESS_KEY" if provider == "bedrock" else variable]
    message = f"Wrong: {key} and gateway-token {'.' * 965}{key}"
    response = Response({"error": {"message": message}}, status=401)
    error = failure(wire, provider, response, headers={"X-Gateway-Auth": "Bearer gateway-token"})
    shown = "".join(traceback.format_exception(error, limit=0))
    assert error.kind == "fatal" and variable in str(error)
    assert "secret" not in shown and "gateway-token" not in shown and error.__context__ is None


@pytest.mark.parametrize("provider", ["gemini", "bedrock", "azure"])
def test_missing_key_is_fatal_before_any_request(wire, monkeypatch, provider):
    monkeypatch.delenv(VARIABLES[provider])
    error = failure(wire, provider)
    assert error.kind == "fatal" and VARIABLES[provider] in str(error) and not wire.requests


@pytest.mark.parametrize("provider", ["openai", "openai-responses", "anthropic"])
def test_compatible_server_needs_no_key_unless_one_is_named(wire, monkeypatch, provider):
    monkeypatch.delenv(VARIABLES[provider])
    wire.ask(provider, reply(provider))
    assert not {"authorization", "x-api-key"} & wire.last.headers.keys()
    assert "set MY_OWN_KEY" in str(failure(wire, provider, api_key_env="MY_OWN_KEY"))
    with pytest.raises(ProviderError, match=f"set {VARIABLES[provider]}"):
        wire.provider(provider, base_url=None).key()


def test_key_with_a_line_break_inside_is_refused_and_not_shown(wire, monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", "sk-first\nsecond")
    error = failure(wire, "openai")
    assert error.kind == "fatal" and "OPENAI_API_KEY" in str(error) and "sk-first" not in str(error)


def test_redirect_is_not_followed(wire):
    error = failure(wire, "openai", Response(b"", status=307, headers={"location": f"{wire.url}/elsewhere"}))
    assert error.kind == "fatal" and "check base_url" in str(error) and len(wire.requests) == 1


def test_server_that_is_down_is_transient(wire):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        error = failure(wire, "openai", base_url=f"http://me:hunter22@{address}")
    assert error.kind == "transient" and f"cannot connect to {address}" in str(error)
    assert "hunter22" not in str(error)


def test_silent_server_meets_the_read_timeout(wire):
    over = threading.Event()
    error = failure(wire, "openai", Response((b"" for _ in [0] if over.wait(10)), SSE), read_timeout=0.05)
    over.set()
    assert error.kind == "transient" and "read_timeout (0.05 s)" in str(error)


def test_server_that_never_shakes_hands_meets_the_connect_timeout(wire):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        error = failure(
            wire, "openai", base_url=f"https://127.0.0.1:{mute.getsockname()[1]}", connect_timeout=0.05
        )
    assert error.kind == "transient" and "connect_timeout" in str(error)


@pytest.mark.parametrize("provider", MODELS)
def test_provider_is_built_without_a_key(monkeypatch, provider):
    for name in [name for name in KEYS if "KEY" in name]:
        monkeypatch.delenv(name)
    assert create_provider(ModelConfig(provider=provider, name="m")).name == provider


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"provider": "no_such_module:Adapter"}, "no_such_module"),
        ({"provider": "builtins:repr"}, "no method complete"),
        ({"provider": "builtins:object"}, "could not be built"),
        ({"base_url": "http://a..b"}, "not a valid"),
    ],
)
def test_bad_setting_is_named(settings, message):
    with pytest.raises(ConfigError, match=message):
        create_provider(ModelConfig(**{"provider": "openai", "name": "m"} | settings))


def test_adapter_in_the_manual_works(tmp_path, monkeypatch):
    manual = (Path(__file__).parents[2] / "docs/providers.md").read_text()
    (tmp_path / "my_adapter.py").write_text(re.search(r"```python\n(.+?)```", manual, re.S)[1])
    monkeypatch.syspath_prepend(tmp_path)
    provider = create_provider(ModelConfig(provider="my_adapter:Shouter", name="loud"))
    assert provider.complete(request_of(QUESTION), print).message.text == "FIND IT."


def test_amending_goes_on_while_the_complaint_changes(wire):
    usage, role = (
        Response({"message": text}, status=400) for text in ("No stream_options", "System role not supported")
    )
    assert wire.ask("openai", usage, role, reply("openai")).finish == "stop"
    assert failure(wire, "openai", usage, usage).kind == "fatal"
    assert len(wire.requests) == 5
