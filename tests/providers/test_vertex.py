"""Vertex AI, with a service account whose token server is on loopback."""

import json
import subprocess
import sys
import traceback
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import parse_qs

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from celeriac.config.models import ModelConfig
from celeriac.errors import ConfigError
from celeriac.messages import Message, ToolCall
from celeriac_tasks.providers import ProviderError, create_provider
from tests.providers import rules
from tests.providers.replies import reply
from tests.providers.wire import QUESTION, Response, Wire, answered, request_of, values_of
from tests.support.deployment import Deployment

NAMES = {"vertex": "gemini-3.1-pro-preview", "anthropic-vertex": "claude-haiku-4-5@20251001"}
DIALECT = {"vertex": "gemini", "anthropic-vertex": "anthropic"}
GEMINI = "publishers/google/models/gemini-3.1-pro-preview:streamGenerateContent?alt=sse"
CLAUDE = "publishers/anthropic/models/claude-haiku-4-5@20251001:streamRawPredict"


@pytest.fixture(scope="module")
def account(tmp_path_factory):
    key = rsa.generate_private_key(65537, 2048).private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    path = tmp_path_factory.mktemp("vertex") / "account.json"
    with Wire() as server:
        fields = {"type": "service_account", "project_id": "of-account", "client_email": "agent@example.com"}
        path.write_text(json.dumps(fields | {"private_key": key.decode(), "token_uri": server.url}))
        yield path, server


@pytest.fixture(autouse=True)
def tokens(fake_credentials, account, monkeypatch):
    """The token server. With a file named, google-auth looks nowhere else."""
    path, server = account
    monkeypatch.setenv("GOOGLE_APPLICATION_CREDENTIALS", str(path))
    monkeypatch.setenv("NO_GCE_CHECK", "true")
    for name in ("ANTHROPIC_VERTEX_PROJECT_ID", "CLOUD_ML_REGION", "GCLOUD_PROJECT"):
        monkeypatch.delenv(name, raising=False)
    server.reset()
    return server


def token(number, seconds=3600):
    return Response({"access_token": f"access-token-{number}", "expires_in": seconds})


def adapter_of(provider, **settings):
    return create_provider(ModelConfig(**{"provider": provider, "name": NAMES[provider]} | settings))


def ask(adapter, *history):
    return adapter.complete(request_of(QUESTION, *history), lambda text: None)


def bearers(wire):
    return [each.headers["authorization"].removeprefix("Bearer access-token-") for each in wire.requests]


@pytest.mark.parametrize(("provider", "model"), [("vertex", GEMINI), ("anthropic-vertex", CLAUDE)])
def test_request_goes_to_the_accounts_project_with_its_token_and_no_api_key(wire, tokens, provider, model):
    tokens.responses.append(token(1))
    wire.responses.append(reply(DIALECT[provider]))
    history = answered(Message("assistant", "", (ToolCall("a", "search"),)))
    assert ask(adapter_of(provider, base_url=wire.url), *history).message.text == "Done."
    assert wire.last.path == f"/v1/projects/of-account/locations/global/{model}"
    assert bearers(wire) == ["1"] and "secret-of" not in str(wire.last.headers)
    body = wire.last.body
    if provider == "vertex":
        assert not values_of(body, "id")
    else:
        assert body.pop("anthropic_version") == "vertex-2023-10-16" and "model" not in body
        rules.check("anthropic", body | {"model": NAMES[provider]})


@pytest.mark.parametrize(
    ("provider", "variables", "settings", "host", "place"),
    [
        ("vertex", {}, {}, "aiplatform", "p/locations/global"),
        ("vertex", {"GOOGLE_CLOUD_LOCATION": "us-east5"}, {}, "us-east5-aiplatform", "p/locations/us-east5"),
        (
            "anthropic-vertex",
            {"GOOGLE_CLOUD_LOCATION": "us", "CLOUD_ML_REGION": "eu", "ANTHROPIC_VERTEX_PROJECT_ID": "a"},
            {},
            "aiplatform.eu.rep",
            "a/locations/eu",
        ),
        (
            "vertex",
            {"GOOGLE_CLOUD_LOCATION": "us"},
            {"options": {"project": 123, "location": "asia-east1"}},
            "asia-east1-aiplatform",
            "123/locations/asia-east1",
        ),
        (
            "vertex",
            {"GOOGLE_CLOUD_LOCATION": "us"},
            {"base_url": "https://us-west1-aiplatform.googleapis.com/v1"},
            "us-west1-aiplatform",
            "p/locations/us-west1",
        ),
        (
            "anthropic-vertex",
            {},
            {"base_url": "https://aiplatform.googleapis.com/v1/projects/b/locations/global/"},
            "aiplatform",
            "b/locations/global",
        ),
        (
            "vertex",
            {},
            {"name": "projects/n/locations/us-west1/publishers/google/models/gemini-3.1-pro-preview"},
            "us-west1-aiplatform",
            "n/locations/us-west1",
        ),
    ],
)
def test_address_follows_the_project_and_location(monkeypatch, provider, variables, settings, host, place):
    for name, value in ({"GOOGLE_CLOUD_PROJECT": "p"} | variables).items():
        monkeypatch.setenv(name, value)
    adapter = adapter_of(provider, **settings)
    base = adapter.base_url().rstrip("/")
    model = GEMINI if provider == "vertex" else CLAUDE
    assert base + adapter.path(base) == f"https://{host}.googleapis.com/v1/projects/{place}/{model}"
    assert not {"project", "location"} & adapter.prepare(request_of(QUESTION))[0].keys()


def test_location_that_is_no_name_is_refused(monkeypatch):
    with pytest.raises(ConfigError, match="not a Vertex AI location"):
        adapter_of("vertex", options={"location": "US Central"})
    monkeypatch.setenv("GOOGLE_CLOUD_LOCATION", "example.com/")
    with pytest.raises(ProviderError, match="not a Vertex AI location"):
        adapter_of("vertex").base_url()


def test_threads_share_one_token(wire, tokens):
    tokens.responses.append(token(1))
    wire.responses.extend(reply("gemini") for _ in range(4))
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(ask, [adapter_of("vertex", base_url=wire.url)] * 4))
    assert (bearers(wire), len(tokens.requests)) == (["1"] * 4, 1)


def test_token_is_replaced_when_it_expires_and_when_it_is_revoked(wire, tokens):
    tokens.responses.extend([token(1, seconds=5), token(2), token(3)])
    wire.responses.extend([reply("gemini"), reply("gemini"), Response(b"{}", status=401), reply("gemini")])
    adapter = adapter_of("vertex", base_url=wire.url, options={"project": "p"})
    for _ in range(3):
        ask(adapter)
    assert bearers(wire) == ["1", "2", "2", "3"]


def failure_of(adapter):
    with pytest.raises(ProviderError) as caught:
        ask(adapter)
    return caught.value, "".join(traceback.format_exception(caught.value))


def test_token_that_the_service_quotes_is_masked(wire, tokens):
    tokens.responses.extend([token(1), token(2)])
    wire.responses.extend(Response({"message": f"Bad access-token-{n}"}, status=401) for n in (1, 2))
    error, printed = failure_of(adapter_of("vertex", base_url=wire.url))
    assert error.kind == "fatal" and "GOOGLE_APPLICATION_CREDENTIALS" in str(error)
    assert "access-token-" not in printed


def test_token_servers_refusal_is_reported_without_what_it_quotes(wire, tokens):
    def quoting():
        [assertion] = parse_qs(tokens.last.raw.decode())["assertion"]
        said = {"error": "invalid_grant", "error_description": assertion, "id_token": "hidden-" + "identity"}
        yield json.dumps(said).encode()

    tokens.responses.append(Response(quoting(), status=400))
    error, printed = failure_of(adapter_of("vertex", base_url=wire.url))
    assert error.kind == "fatal" and "invalid_grant" in str(error)
    assert "eyJ" not in printed and "hidden-identity" not in printed


def test_token_server_that_breaks_off_is_a_passing_failure(wire, tokens):
    tokens.responses.append(Response(b"{", cut=True))
    assert failure_of(adapter_of("vertex", base_url=wire.url))[0].kind == "transient"


def test_token_in_a_variable_takes_the_place_of_credentials(wire, tokens, monkeypatch):
    monkeypatch.setenv("MY_TOKEN", "access-token-mine")
    settings = {"base_url": wire.url, "api_key_env": "MY_TOKEN"}
    assert "GOOGLE_CLOUD_PROJECT" in str(failure_of(adapter_of("vertex", **settings))[0])
    wire.responses.append(reply("gemini"))
    ask(adapter_of("vertex", **settings, options={"project": "p"}))
    assert (bearers(wire), tokens.requests) == (["mine"], [])


def test_check_needs_no_credentials_and_a_call_says_that_they_are_missing(wire, tmp_path, monkeypatch):
    monkeypatch.setenv("GOOGLE_APPLICATION_CREDENTIALS", str(tmp_path / "missing.json"))
    agents = [
        {"id": provider, "instructions": "Hi.", "model": f"{provider}:{name}"}
        for provider, name in NAMES.items()
    ]
    (tmp_path / "agents.yaml").write_text(json.dumps({"agents": agents}))
    command = [
        sys.executable,
        "-c",
        "from celeriac_workers.cli import main; raise SystemExit(main())",
        "check",
        "agents.yaml",
    ]
    checked = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout + checked.stderr
    error, _ = failure_of(adapter_of("vertex", base_url=wire.url))
    assert error.kind == "fatal" and "missing.json" in str(error)


def test_worker_runs_both_models_with_a_tool(redis_server, tmp_path, wire, tokens, account):
    shared = {"instructions": "Be brief.", "tools": ["tests.providers.wire:search"]}
    agents = [
        {"id": provider, "model": {"provider": provider, "name": name, "base_url": wire.url}, **shared}
        for provider, name in NAMES.items()
    ]
    tokens.responses.extend([token(1), token(2)])
    env = {"GOOGLE_APPLICATION_CREDENTIALS": str(account[0]), "NO_GCE_CHECK": "true"}
    with Deployment(redis_server.url, tmp_path, agents, env=env) as deployment:
        deployment.start_worker()
        for provider, dialect in DIALECT.items():
            wire.responses.extend([reply(dialect, calls=["a"]), reply(dialect)])
            result = deployment.client.submit(provider, "Find it.").result(timeout=60)
            assert (result.status, result.content) == ("completed", "Done."), result.error
            assert b"found" in wire.last.raw
    assert bearers(wire) == ["1", "1", "2", "2"]
