"""Which of OpenAI's two APIs a model is called on, and how Azure is signed in to."""

import sys
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from celeriac_tasks.providers import ProviderError
from tests.providers import rules
from tests.providers.replies import reply
from tests.providers.wire import QUESTION, Response, answered, request_of, values_of

RESPONSES = "openai-responses"
POINTER = (
    "Function tools with reasoning_effort are not supported for x in /v1/chat/completions. "
    "To use function tools, use /v1/responses or set reasoning_effort to 'none'."
)


def refusal(message, status=400):
    return Response({"error": {"message": message}}, status=status)


def ask(adapter, times=1):
    return [adapter.complete(request_of(QUESTION), lambda text: None).message.text for _ in range(times)]


def endpoints(wire):
    return [request.path.rpartition("/")[2] for request in wire.requests]


@pytest.mark.parametrize("provider", ["openai", "azure"])
@pytest.mark.parametrize("name", ["gpt-5.6-terra", "gpt-6-sol", "gpt-5.10", "gpt-10", "gpt-5.5-pro"])
def test_later_models_use_responses_and_get_their_reasoning_back(wire, provider, name):
    answer = wire.ask(provider, reply(RESPONSES, thought="Hmm.", calls=["a"]), name=name)
    wire.ask(provider, reply(RESPONSES), request=request_of(QUESTION, *answered(answer.message)), name=name)
    rules.check(RESPONSES, wire.last.body)
    assert endpoints(wire) == ["responses"] * 2 and values_of(wire.last.body, "encrypted_content")


@pytest.mark.parametrize("name", ["gpt-5.5", "gpt-35-turbo", "gpt-oss-120b", "openai/gpt-6-sol"])
def test_other_models_stay_on_chat(wire, name):
    wire.ask("openai", reply("openai"), name=name)
    assert endpoints(wire) == ["completions"]


@pytest.mark.parametrize("provider", ["openai", "azure"])
@pytest.mark.parametrize(
    "response", [refusal(POINTER), refusal("This model is only supported in v1/responses", 404)]
)
def test_server_that_points_to_responses_is_followed_for_good(wire, provider, response):
    wire.responses.extend([response, reply(RESPONSES), reply(RESPONSES)])
    assert ask(wire.provider(provider, name="prod"), 2) == ["Done."] * 2
    assert endpoints(wire) == ["completions", "responses", "responses"]


def test_gateway_without_responses_keeps_serving_chat(wire):
    wire.responses.extend([refusal("Not Found", 404), reply("openai"), reply("openai")])
    assert ask(wire.provider("openai", name="gpt-6-sol"), 2) == ["Done."] * 2
    assert endpoints(wire) == ["responses", "completions", "completions"]


def test_server_that_takes_neither_fails_under_the_users_name_for_the_model(wire):
    with pytest.raises(ProviderError, match=r"^openai:gpt-6-sol: HTTP 404"):
        wire.ask("openai", refusal("Not Found", 404), refusal(POINTER), name="gpt-6-sol")


def test_options_written_for_chat_are_respelled(wire):
    options = {
        "reasoning_effort": "low",
        "verbosity": "low",
        "max_completion_tokens": 99,
        "tool_choice": {"type": "function", "function": {"name": "search"}},
        "response_format": {"type": "json_schema", "json_schema": {"name": "n", "schema": {}}},
    }
    wire.ask("openai", reply(RESPONSES), name="gpt-6-sol", options=options)
    body = wire.last.body
    rules.check(RESPONSES, body)
    assert (body["reasoning"], body["max_output_tokens"]) == ({"effort": "low"}, 99)
    assert body["text"] == {"verbosity": "low", "format": {"type": "json_schema", "name": "n", "schema": {}}}


@pytest.mark.parametrize(
    ("suffix", "model"),
    [
        ("", "gpt-6-sol"),
        ("/openai/v1/", "gpt-6-sol"),
        ("?api-version=2024-10-21", "gpt-6-sol"),
        ("/openai/deployments/prod/chat/completions?api-version=2024-10-21", "prod"),
    ],
)
def test_any_form_of_azures_address_leads_to_its_responses(wire, suffix, model):
    wire.ask("azure", reply(RESPONSES), name="gpt-6-sol", base_url=wire.url + suffix)
    assert (wire.last.path, wire.last.body["model"]) == ("/openai/v1/responses", model)
    assert wire.last.headers["api-key"] == "secret-of-AZURE_OPENAI"


@pytest.fixture
def entra(monkeypatch):
    """Takes the place of azure-identity's chain, so that nothing looks for a real identity."""
    from azure.core.credentials import AccessToken

    def get_token(scope):
        if fake.error:
            raise fake.error
        fake.scopes.append(scope)
        time.sleep(0.01)  # Long enough for other threads to arrive.
        return AccessToken(f"entra-token-{len(fake.scopes)}", int(time.time()) + fake.lifetime)

    fake = SimpleNamespace(scopes=[], lifetime=3600, error=None, get_token=get_token)
    monkeypatch.setattr("azure.identity.DefaultAzureCredential", lambda: fake)
    monkeypatch.delenv("AZURE_OPENAI_API_KEY")
    monkeypatch.setenv("AZURE_TOKEN_CREDENTIALS", "EnvironmentCredential")
    return fake


def bearers(wire):
    return [request.headers["authorization"].removeprefix("Bearer ") for request in wire.requests]


@pytest.mark.parametrize(("name", "dialect"), [("prod", "azure"), ("gpt-6-sol", RESPONSES)])
def test_threads_share_one_entra_token(wire, entra, name, dialect):
    wire.responses.extend(reply(dialect) for _ in range(4))
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(ask, [wire.provider("azure", name=name)] * 4))
    assert bearers(wire) == ["entra-token-1"] * 4
    assert entra.scopes == ["https://cognitiveservices.azure.com/.default"]


def test_token_near_its_end_is_renewed_and_serves_while_renewal_fails(wire, entra):
    wire.responses.extend(reply("azure") for _ in range(3))
    adapter, entra.lifetime = wire.provider("azure"), 200
    ask(adapter, 2)
    entra.error = OSError("connection refused")
    ask(adapter)
    assert bearers(wire) == ["entra-token-1", "entra-token-2", "entra-token-2"]


@pytest.mark.parametrize(
    ("reason", "kind"), [("AADSTS7000215: bad client-secret-9", "fatal"), ("Connection refused", "transient")]
)
def test_failed_sign_in_says_why_without_the_secret(wire, entra, monkeypatch, reason, kind):
    monkeypatch.setenv("AZURE_CLIENT_SECRET", "client-secret-9")
    entra.error = ValueError(reason)
    with pytest.raises(ProviderError, match=reason[:10]) as failure:
        wire.ask("azure")
    assert failure.value.kind == kind
    assert "secret-9" not in "".join(traceback.format_exception(failure.value))


def test_token_that_the_server_quotes_is_masked(wire, entra):
    with pytest.raises(ProviderError, match=r"Bad token \*\*\*"):
        wire.ask("azure", refusal("Bad token entra-token-1", 401))


def test_entra_is_asked_only_when_chosen_and_there_is_no_key(wire, entra, monkeypatch):
    wire.ask("azure", reply("azure"), headers={"api-key": "a-given-key"})
    monkeypatch.delenv("AZURE_TOKEN_CREDENTIALS")
    with pytest.raises(ProviderError, match="set AZURE_OPENAI_API_KEY"):
        wire.ask("azure")
    monkeypatch.setenv("AZURE_OPENAI_AD_TOKEN", "a-given-token")
    wire.ask("azure", reply("azure"))
    assert wire.last.headers["authorization"] == "Bearer a-given-token" and not entra.scopes


def test_missing_extra_is_named(wire, entra, monkeypatch):
    monkeypatch.setitem(sys.modules, "azure.identity", None)
    with pytest.raises(ProviderError, match=r"\.\[azure\]"):
        wire.ask("azure")
