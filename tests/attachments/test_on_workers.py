"""Attachments on their way from clients and tools, through Redis and a worker, to the model."""

import asyncio
import base64
import json
import shutil

import pytest

from celeriac import AsyncClient, Attachment, InputError
from celeriac.history import to_openai
from celeriac.testing import Call, Failure
from celeriac_workers.cli import progress
from tests.attachments.files import document, image, png
from tests.support.lab import events_of, tool_results
from tests.support.servers import wait_until

TOOLS = ["tests.attachments.tools:TOOLS"]
# The protocol's reference server. Over stdio it opens no socket, and this tool returns a constant.
EVERYTHING = {"command": "mcp-server-everything", "args": ["stdio"], "tools": ["get-tiny-image"]}
AGENTS = [
    {"id": "eye", "tools": TOOLS},
    {"id": "narrow", "tools": TOOLS, "context": {"strategy": "sliding-window", "max_turns": 2}},
    {"id": "blind", "model": {"provider": "tests.attachments.tools:Echo", "context_window": 4000}},
    {"id": "small", "tools": TOOLS, "context": {"window_tokens": 4000}},
]
if shutil.which(EVERYTHING["command"]):
    AGENTS.append({"id": "guest", "mcp_servers": {"everything": EVERYTHING}})


@pytest.fixture(scope="module")
def lab(make_module_lab):
    return make_module_lab(AGENTS, "all")


@pytest.fixture
def redis(redis_server):
    with redis_server.connect() as redis:
        yield redis


def files_in(request):
    """The bytes of each image and file part."""
    contents = [message["content"] for message in request["messages"] if isinstance(message["content"], list)]
    parts = [part for content in contents for part in content if part["type"] != "text"]
    urls = [part["file"]["file_data"] if "file" in part else part["image_url"]["url"] for part in parts]
    return [base64.b64decode(url.partition(",")[2]) for url in urls]


def test_a_prompts_attachments_reach_the_model_and_are_stored_once_until_the_session_goes(lab, redis):
    given = (image(name="a.png", padding=200_000), document(2))
    lab.script("Seen.", "Again.")
    first, result = lab.run("eye", attachments=given)
    lab.run("eye", "", session_id=first.session_id, attachments=given[:1])

    assert result.content == "Seen."
    assert files_in(lab.requests[1]) == [given[0].data, given[1].data, given[0].data]
    assert events_of(first, "model_call")[0]["estimated_tokens"] > 4260
    session, prefix = lab.client.session(first.session_id), f"{lab.namespace}:{{{first.session_id}}}:"
    assert session.transcript()[0].attachments == session.context()[0].attachments == given
    assert sorted(redis.hvals(prefix + "attachments")) == sorted(each.data for each in given)
    assert sum(map(len, redis.hvals(prefix + "transcript"))) < 2000
    session.delete()
    assert not redis.exists(prefix + "attachments")


def test_storing_an_attachment_moves_the_data_to_format_2(redis_server, redis):
    async def formats():
        async with AsyncClient(redis_server.url, namespace="attached") as client:
            await client.submit("eye", "Go")
            before = redis.get("attached:format")
            await client.submit("eye", "Go", attachments=[image()])
            return before, redis.get("attached:format")

    assert asyncio.run(formats()) == (b"1", b"2")


def test_returned_bytes_become_an_attachment_or_a_short_note(lab):
    lab.script(Call("raw", {}), "Seen.")
    lab.run("eye")
    [text] = tool_results(lab.requests[1])
    assert files_in(lab.requests[1]) == [png(padding=50_000)]
    assert "10,240 bytes" in text and "('logo.svg') is not a PNG" in text and len(text) < 400


def test_a_deferred_call_can_be_resolved_with_an_attachment(lab):
    lab.script(Call("later", {}), "Seen.")
    run = lab.client.submit("eye", "Go")
    [call] = wait_until(run.pending_calls)
    with pytest.raises(InputError, match="is not a PNG"):
        run.resolve(call.execution_id, Attachment(b"junk", "image/png"))
    run.resolve(call.execution_id, ["Signed", document()])

    assert run.result(60).content == "Seen."
    assert files_in(lab.requests[1]) == [document().data]
    assert "Signed" in tool_results(lab.requests[1])[0]


def test_an_attachment_that_has_left_is_not_read_until_the_model_asks_and_it_survives_export(lab, redis):
    def script(request):
        turn = len(lab.requests)
        if turn == 5:
            [run] = lab.client.runs(1)
            return Call("get_tool_response", {"execution_id": f"{run.id}-2"})
        return Call("shoot", {"seed": turn}) if turn < 5 else "Done."

    lab.script(script)
    with redis.monitor() as monitor:
        run, _ = lab.run("narrow")
        redis.echo("end")
        commands = iter(lambda: monitor.next_command()["command"], "ECHO end")
        reads = [each for each in commands if each.startswith("HGET ") and f"{run.id}}}:attachments" in each]

    shots = [png(1500, 500, seed=seed) for seed in range(1, 5)]
    assert [files_in(request) for request in lab.requests[4:]] == [shots[2:], [shots[3], shots[0]]]
    assert len(reads) == sum(len(files_in(request)) for request in lab.requests)

    transcript = lab.client.session(run.session_id).transcript()
    lab.script("Imported.")
    copy, _ = lab.run("eye", history=json.loads(json.dumps(to_openai(transcript))))
    assert files_in(lab.requests[0]) == [*shots, shots[0]]
    imported = lab.client.session(copy.session_id).transcript()
    assert [m.attachments for m in imported[:-2]] == [m.attachments for m in transcript]


def test_an_adapter_that_takes_none_gets_a_note_and_an_event_says_so(lab):
    run, result = lab.run("blind", attachments=[document(50)])
    assert "cannot take it: paper.pdf (application/pdf)" in result.content
    [event] = events_of(run, "attachments_omitted")
    assert [each["name"] for each in event["attachments"]] == ["paper.pdf"]
    lines = dict(each[:2] for each in map(progress.describe, run.events()) if each)
    assert "does not get paper.pdf: The provider takes no" in lines["omitted"]


def test_a_server_that_refuses_images_is_asked_with_notes_for_the_rest_of_the_run(lab):
    refusal = Failure(400, "Invalid content type. image_url is only supported by certain models.")
    lab.script(refusal, Call("shoot", {}), Call("search_history", {"query": "Go"}), "Done.", "Seen.")
    run, result = lab.run("eye", attachments=[image()])

    assert result.content == "Done."
    assert [len(files_in(request)) for request in lab.requests] == [1, 0, 0, 0]
    first, second = events_of(run, "attachments_omitted")
    assert "only supported by certain models" in first["reason"] and len(second["attachments"]) == 2
    lab.run("eye", session_id=run.session_id)
    assert len(files_in(lab.requests[-1])) == 2


def test_a_refused_pdf_takes_no_room_in_the_window_and_images_still_go(lab):
    lab.script(Failure(400, "unsupported content[].type"), Call("shoot", {}), "Done.")
    run, result = lab.run("small", attachments=[document(50), image()])

    assert result.content == "Done."
    assert files_in(lab.requests[-1]) == [png(), png(1500, 500)]
    assert max(call["estimated_tokens"] for call in events_of(run, "model_call")) < 3000


@pytest.mark.parametrize("size", [(40, 30), (1500, 1500)])
def test_a_refusal_in_unknown_words_gets_a_try_with_notes(lab, size):
    lab.script(lambda request: Failure(400, "Code 20015") if files_in(request) else "Unseen.")
    run, result = lab.run("eye", attachments=[image(*size)])
    [event] = events_of(run, "attachments_omitted")
    assert result.content == "Unseen." and "Code 20015" in event["reason"]

    lab.script(lambda request: Failure(400, "Code 20015"))
    assert "Code 20015" in lab.run("eye", attachments=[image(*size)])[1].error
    assert len(lab.requests) == 2


def test_a_pdf_that_the_server_finds_too_long_fails_its_run_but_not_the_session(lab):
    too_long = Failure(400, "prompt is too long: 90000 tokens > 4000 maximum")
    lab.script(lambda request: too_long if files_in(request) else "Fine.")
    run, result = lab.run("small", attachments=[document(50)])
    assert result.status == "failed" and "does not fit" in result.error and "90000" in result.error
    assert lab.run("small", session_id=run.session_id)[1].content == "Fine."
    assert files_in(lab.requests[-1]) == []


@pytest.mark.skipif(
    not shutil.which(EVERYTHING["command"]),
    reason="the test extra cannot install a Node program: npm install -g @modelcontextprotocol/server-everything",
)
def test_an_image_from_the_reference_mcp_server_is_in_the_models_request(lab):
    lab.script(Call("get-tiny-image", {}), "Seen.")
    run, result = lab.run("guest")

    assert result.content == "Seen."
    [sent] = files_in(lab.requests[1])
    [stored] = lab.client.session(run.session_id).transcript()[2].attachments
    assert (stored.data, stored.media_type) == (sent, "image/png")
