"""Anthropic, Gemini and Bedrock on a real worker."""

import base64
import json

import pytest
from pydantic import BaseModel

from celeriac import Attachment
from tests.attachments.files import document, image
from tests.providers import rules
from tests.providers.blocks import BLOCK_DIALECTS, CITED, FOUND, HOSTED, SEARCHING, claude_says, refused
from tests.providers.replies import reply
from tests.providers.wire import KEYS, MODELS, values_of
from tests.support.deployment import Deployment
from tests.support.lab import events_of

each_dialect = pytest.mark.parametrize("provider", BLOCK_DIALECTS)
PIXEL = base64.b64decode(
    "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mNkYPhfDwAChwGA60e6kgAAAABJRU5ErkJggg=="
)
PDF = b"%PDF-1.4\n%%EOF\n"


class Answer(BaseModel):
    grams: int


def search(q: str) -> Attachment:
    """Search."""
    return Attachment(PIXEL, "image/png", "found.png")


@pytest.fixture(scope="module")
def client(redis_server, tmp_path_factory, wire_server):
    here, agents = "tests.providers.test_block_sessions", []
    for provider in BLOCK_DIALECTS:
        model = {"provider": provider, "name": MODELS[provider], "base_url": wire_server.url}
        agents += [
            {"id": provider, "model": model, "tools": [f"{here}:search"]},
            {"id": f"{provider}-typed", "model": model, "output": f"{here}:Answer"},
            {"id": f"{provider}-hosted", "model": model | {"options": HOSTED[provider]}},
        ]
    agents = [agent | {"instructions": "Be brief."} for agent in agents]
    with Deployment(redis_server.url, tmp_path_factory.mktemp("blocks"), agents, env=KEYS) as deployment:
        deployment.start_worker()
        yield deployment.client


def run(client, wire, agent, *responses, **settings):
    wire.responses.extend(responses)
    result = client.submit(agent, "Find it.", **settings).result(timeout=60)
    assert not wire.responses, result.error
    return result


def test_paused_turn_goes_on_with_the_servers_blocks(client, wire):
    second = SEARCHING | {"id": "srvtoolu_2"}
    pauses = [claude_says(SEARCHING, stop="pause_turn"), claude_says(FOUND, CITED, second, stop="pause_turn")]
    result = run(client, wire, "anthropic-hosted", *pauses, reply("anthropic"))
    assert (result.status, result.content) == ("completed", "Done.")
    assert [each.body["messages"][1:] for each in wire.requests] == [
        [],
        [{"role": "assistant", "content": [SEARCHING]}],
        [{"role": "assistant", "content": [SEARCHING, FOUND, CITED, second]}],
    ]


@each_dialect
def test_agent_with_no_tools_sends_its_hosted_one(client, wire, provider):
    assert run(client, wire, f"{provider}-hosted", reply(provider)).status == "completed"
    assert values_of(HOSTED[provider], "tools")[0][0] in values_of(wire.last.body, "tools")[0]


@each_dialect
def test_half_an_answer_with_an_unknown_reason_is_asked_for_again(client, wire, provider):
    result = run(client, wire, provider, reply(provider, text="Do", stop="network_error"), reply(provider))
    assert (result.status, result.content) == ("completed", "Done.")


def test_refused_run_fails_with_the_providers_reason(client, wire):
    refusal = claude_says(stop="refusal", stop_details={"type": "refusal", "explanation": "Too risky."})
    result = run(client, wire, "anthropic", refusal)
    assert result.status == "failed" and "Too risky." in result.error


@each_dialect
def test_repeated_call_runs_once_and_its_image_follows_the_prompts_pdf(client, wire, provider):
    attachments = [Attachment(PDF, "application/pdf", "roots.pdf")]
    result = run(
        client, wire, provider, reply(provider, calls=["a", "a"]), reply(provider), attachments=attachments
    )
    assert result.status == "completed"
    rules.check(provider, wire.last.body)
    assert [base64.b64decode(each) for each in values_of(wire.last.body, "data", "bytes")] == [PDF, PIXEL]


def test_text_only_model_gets_a_note_in_place_of_an_image(client, wire):
    refusal = refused("This model doesn't support the image content block that you provided.")
    attachments = [Attachment(PIXEL, "image/png", "root.png")]
    assert (
        run(client, wire, "bedrock", refusal, reply("bedrock"), attachments=attachments).status == "completed"
    )
    assert not values_of(wire.last.body, "image") and b"root.png" in wire.last.raw


def files_in(request):
    return [base64.b64decode(each) for each in values_of(request.body, "data", "bytes")]


def omitted(client, result):
    events = events_of(client.run(result.run_id), "attachments_omitted")
    return [([each["name"] for each in event["attachments"]], event["reason"]) for event in events]


def test_an_image_over_the_providers_limit_costs_no_other_its_place(client, wire):
    given = [image(name="large.png", padding=4 * 2**20), image(name="small.png")]
    result = run(client, wire, "bedrock", reply("bedrock", calls=["a"]), reply("bedrock"), attachments=given)
    assert list(map(files_in, wire.requests)) == [[given[1].data], [given[1].data, PIXEL]]
    assert omitted(client, result) == [
        (["large.png"], "The provider's limit is 3,932,160 bytes for each image")
    ]


def test_the_oldest_document_gives_way_to_bedrocks_limit_of_five_and_an_event_says_so(client, wire):
    given = [document(pages, f"{pages}.pdf") for pages in range(1, 7)]
    run(client, wire, "bedrock", reply("bedrock"), attachments=given[:1], session_id="six")
    result = run(client, wire, "bedrock", reply("bedrock"), attachments=given[1:], session_id="six")
    assert files_in(wire.last) == [each.data for each in given[1:]]
    assert omitted(client, result) == [(["1.pdf"], "The provider's limit is 5 documents in a request")]


def test_a_file_that_the_server_faults_costs_neither_its_run_nor_the_next_the_others(client, wire):
    tall = refused("At least one of the image dimensions exceed max allowed size: 8000 pixels")
    calling, done = reply("anthropic", calls=["a"]), reply("anthropic")
    bad, good, paper = image(10, 9000, name="tall.png"), image(name="good.png"), document()
    run(client, wire, "anthropic", tall, calling, done, attachments=[bad, paper], session_id="tall")
    assert files_in(wire.last) == [paper.data, PIXEL]
    result = run(client, wire, "anthropic", tall, done, attachments=[good], session_id="tall")
    assert files_in(wire.last) == [paper.data, good.data]
    assert "8000 pixels" in omitted(client, result)[0][1]


@each_dialect
def test_typed_answer_is_enforced_natively_and_still_repaired(client, wire, provider):
    answers = [reply(provider, text=json.dumps({"grams": grams})) for grams in ("many", 7)]
    assert run(client, wire, f"{provider}-typed", *answers).output == {"grams": 7}
    for request in wire.requests:
        rules.check(provider, request.body)
        assert "grams" in str(values_of(request.body, "schema", "responseJsonSchema"))


@each_dialect
def test_session_goes_on_after_a_run_that_failed_behind_a_tools_result(client, wire, provider):
    session = {"session_id": f"failed-{provider}"}
    failed = run(
        client, wire, provider, reply(provider, calls=["a"]), refused("API key not valid"), **session
    )
    assert failed.status == "failed"
    strict = refused("Conversation roles must alternate user/assistant/user/assistant/...")
    assert run(client, wire, provider, strict, reply(provider), **session).status == "completed"
    turns = wire.last.body.get("messages") or wire.last.body["contents"]
    assert [turn["role"] == "user" for turn in turns] == [True, False, True, False, True]
