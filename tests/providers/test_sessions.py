"""Sessions on a real worker, so that every reply passes through Redis before it is sent back."""

import base64

import pytest

from tests.providers import rules
from tests.providers.replies import REDACTED, SIGNATURE, reply
from tests.providers.wire import DIALECTS, KEYS, MODELS, values_of
from tests.support.deployment import Deployment

ROUTE = [*DIALECTS, "deepseek"]


@pytest.fixture(scope="module")
def client(redis_server, tmp_path_factory, wire_server):
    def agent(provider, stream):
        model = {
            "provider": provider,
            "name": MODELS[provider],
            "base_url": wire_server.url,
            "stream": stream,
        }
        if provider in ("anthropic", "bedrock"):
            model["options"] = rules.THINKING
        shared = {"instructions": "Be brief.", "tools": ["tests.providers.wire:search"]}
        return {"id": f"{provider}-{stream}", "model": model, "limits": {"max_tool_calls": 3}, **shared}

    agents = [agent(provider, stream) for provider in ROUTE for stream in (True, False)]
    with Deployment(redis_server.url, tmp_path_factory.mktemp("providers"), agents, env=KEYS) as deployment:
        deployment.start_worker()
        yield deployment.client


def chat(client, agent, session):
    result = client.submit(agent, "Find it.", session_id=session).result(timeout=60)
    assert (result.status, result.content) == ("completed", "Done."), result.error
    return result


@pytest.mark.parametrize("stream", [True, False])
def test_bedrocks_signed_and_redacted_blocks_round_trip_through_redis(client, wire, stream):
    thinking = {"thought": "Hmm\u2028 é\n", "redacted": REDACTED}
    wire.responses.extend(reply("bedrock", stream, calls=calls, **thinking) for calls in (["a"], [], []))
    for _ in range(2):
        result = chat(client, f"bedrock-{stream}", f"round-trip-{stream}")

    body = wire.last.body
    blocks = [
        {"reasoningText": {"text": thinking["thought"], "signature": SIGNATURE}},
        {"redactedContent": REDACTED},
    ]
    assert [values_of(message["content"][:2], "reasoningContent") for message in body["messages"][1::2]] == [
        blocks
    ] * 2
    rules.check("bedrock", body)
    assert result.usage.cost > 0


def test_one_session_visits_every_provider_and_returns(client, wire):
    for provider in [*ROUTE, "anthropic"]:
        wire.reset()
        signature = base64.b64encode(provider.encode()).decode()
        for calls in (["call_0", "call_1"], ["search:0", ""], []):
            wire.responses.append(reply(provider, thought="Hmm.", signature=signature, calls=calls))
        chat(client, f"{provider}-True", "travelling")

        assert len(wire.requests) == 3
        for request in wire.requests:
            rules.check(provider, request.body)
            signatures = values_of(request.body, "signature", "encrypted_content", "thoughtSignature")
            assert set(signatures) <= {signature, "skip_thought_signature_validator"}
        assert b"Answer directly" in wire.last.raw
    assert len(values_of(wire.last.body, "tool_use_id")) == 4 * (len(ROUTE) + 1)
