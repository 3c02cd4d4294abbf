"""OpenAI's SDK against a server process and a worker."""

import json
import uuid

import openai
import pytest

from celeriac import Usage
from celeriac.testing import Call, Failure, Reply
from tests.attachments.files import document, png
from tests.http.common import Invoice, data_url, finished, gate, run_of, said, until
from tests.support.lab import tool_results
from tests.support.servers import wait_until

LONG = " ".join(f"word{number}" for number in range(30))


def test_the_models_are_the_workers_agents(api):
    assert [model.id for model in api.models.list()] == ["clerk", "lead", "typed"]
    assert api.models.retrieve("lead").id == "lead"
    with pytest.raises(openai.NotFoundError, match="nobody"):
        api.models.retrieve("nobody")


def test_a_response_has_the_runs_text_calls_usage_and_metadata(api, lab):
    calls = [Call("echo", {"text": "tënt"}), Call("misbehave", {"how": "refuse"})]
    lab.script(Reply("Let me look.", calls), Reply("Two.", usage=Usage(100, 20, 30, reasoning_tokens=5)))
    response = api.responses.create(
        model="clerk",
        input="Tents?",
        instructions="Be brief.",
        metadata={"shop": "7"},
        parallel_tool_calls=False,
    )

    before, good, bad, answer = response.output
    assert (response.status, response.model, response.metadata) == ("completed", "clerk", {"shop": "7"})
    assert (before.phase, before.content[0].text) == ("commentary", "Let me look.")
    assert (answer.phase, answer.content[0].text) == ("final_answer", "Two.")
    assert (good.name, json.loads(good.arguments), good.output) == ("echo", {"text": "tënt"}, "tënt")
    assert (good.status, bad.status, bad.error.content) == ("completed", "failed", "Not allowed")
    result = run_of(lab, response).result()
    assert (result.metadata, result.usage.total_tokens) == ({"shop": "7"}, response.usage.total_tokens)
    assert response.usage.input_tokens_details.cached_tokens == 30
    assert response.usage.output_tokens_details.reasoning_tokens == 5
    assert lab.requests[0]["messages"][0]["content"] == "Be a clerk.\n\nBe brief."
    assert api.responses.retrieve(response.id).output == response.output


def test_a_background_job_is_polled_to_its_end(api, lab):
    name, call = gate()
    lab.script(call, "Done.")
    response = api.responses.create(model="clerk", input="Go", background=True)
    assert response.background and response.status in ("queued", "in_progress")
    wait_until(lambda: api.responses.retrieve(response.id).status == "in_progress")
    lab.open_gate(name)
    assert finished(api, response.id).output_text == "Done."


def test_cancelling_ends_the_run_and_its_stream_and_can_be_repeated(api, lab):
    lab.script(gate()[1])
    stream = api.responses.create(model="clerk", input="Go", background=True, stream=True)
    response = until(stream, "response.mcp_call.in_progress")[0].response
    cancelled = api.responses.cancel(response.id)
    *_, last = stream

    assert cancelled.status == last.response.status == run_of(lab, response).status() == "cancelled"
    assert (last.type, cancelled.output[0].status) == ("response.incomplete", "failed")
    assert api.responses.cancel(response.id) == cancelled


def test_a_failed_run_gives_its_reason_and_once_retried_goes_on_in_the_next_response(api, lab):
    lab.script(Failure(401, "No such key"), "Now it works.")
    *_, last = api.responses.create(model="clerk", input="Go", stream=True)
    assert last.type == "response.failed" and "No such key" in last.response.error.message
    with pytest.raises(openai.NotFoundError):
        api.responses.retrieve(f"{last.response.id}_1", stream=True)

    run_of(lab, last.response).retry()
    assert finished(api, f"{last.response.id}_1").output_text == "Now it works."
    assert api.responses.retrieve(last.response.id).status == "failed"


def test_a_reply_that_was_cut_off_fails_and_keeps_its_text(api, lab):
    lab.script(Reply("Half an ans", finish_reason="length"))
    response = api.responses.create(model="clerk", input="Go")
    assert (response.status, response.output_text) == ("failed", "Half an ans")
    assert response.output[-1].status == "incomplete"


def test_a_stream_resumes_after_any_event_with_the_same_events(api, lab):
    lab.script(Reply("Looking now.", [Call("echo", {"text": "a"})]), Reply(LONG, chunk_delay=0.02))
    live = list(api.responses.create(model="clerk", input="Go", stream=True))
    response = live[-1].response

    assert [event.sequence_number for event in live] == list(range(len(live)))
    deltas = [event.delta for event in live if event.type == "response.output_text.delta"]
    assert "".join(deltas) == response.output_text == "Looking now." + LONG and len(deltas) > 2
    whole = list(api.responses.retrieve(response.id, stream=True))
    assert whole[2:-1] == live[2:-1] and whole[-1].response.output == response.output
    for after in range(len(live) + 1):
        assert (
            list(api.responses.retrieve(response.id, stream=True, starting_after=after)) == whole[after + 1 :]
        )


def test_the_stream_helper_builds_the_response_from_the_start_or_from_an_id(api, lab):
    lab.script(Reply("Looking.", [Call("echo", {"text": "a"})]), "It is a.")
    with api.responses.stream(model="clerk", input="Go") as stream:
        snapshots = [event.snapshot for event in stream if event.type == "response.output_text.delta"]
        response = stream.get_final_response()
    assert (snapshots[-1], response.output_text) == ("It is a.", "Looking.It is a.")
    with api.responses.stream(response_id=response.id, starting_after=3) as stream:
        assert next(stream).sequence_number == 4
        assert stream.get_final_response().output_text == response.output_text


def test_the_text_of_a_failed_attempt_is_closed_as_incomplete_and_left_out_of_the_response(api, lab):
    lab.script(Reply("Wrong " + LONG, cut=True), "Right.")
    with api.responses.stream(model="clerk", input="Go") as stream:
        events = list(stream)
        response = stream.get_final_response()

    done = [event.item for event in events if event.type == "response.output_item.done"]
    assert any("Wrong" in event.delta for event in events if event.type == "response.output_text.delta")
    assert [(item.status, len(item.content)) for item in done] == [("incomplete", 0), ("completed", 1)]
    assert response.output_text == api.responses.retrieve(response.id).output_text == "Right."
    replayed = api.responses.retrieve(response.id, stream=True)
    assert [event.type for event in replayed] == [event.type for event in events]


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({}, "cancelled"),
        ({"background": True}, "completed"),
        ({"extra_headers": {"Idempotency-Key": "k"}}, "completed"),
    ],
)
def test_a_dropped_connection_cancels_only_a_run_that_nobody_will_come_back_for(api, lab, options, status):
    name, call = gate()
    lab.script(call, "Done.")
    with api.responses.create(model="clerk", input="Go", stream=True, **options) as stream:
        run = run_of(lab, until(stream, "response.mcp_call.in_progress")[0].response)
    if status == "completed":
        with pytest.raises(TimeoutError):
            run.result(0.3)
        lab.open_gate(name)
    assert run.result(30).status == status


def test_a_conversation_goes_on_by_its_id_or_its_latest_response_and_cannot_branch(api, lab):
    lab.script("A.", "B.", "C.")
    name = f"ticket/{uuid.uuid4()} ü"
    first = api.responses.create(model="clerk", input="1", conversation=name)
    api.responses.create(model="clerk", input="2", previous_response_id=first.id)
    more = [
        {"role": role, "content": text}
        for role, text in (("developer", "Shout."), ("user", "3"), ("user", "4"))
    ]
    third = api.responses.create(model="clerk", input=more, conversation={"id": name})

    assert first.conversation.id == third.conversation.id == name
    assert [text for _, text in said(lab.requests[2])] == ["1", "A.", "2", "B.", "3\n\n4"]
    assert lab.requests[2]["messages"][0]["content"].endswith("Shout.")
    with pytest.raises(openai.BadRequestError, match=f"{third.id} has followed"):
        api.responses.create(model="clerk", input="5", previous_response_id=first.id)
    with pytest.raises(openai.BadRequestError, match="takes only the new messages"):
        api.responses.create(model="clerk", input=[*third.output, more[1]], conversation=name)
    with pytest.raises(openai.BadRequestError, match="does not belong"):
        api.responses.create(model="clerk", input="5", previous_response_id=third.id, conversation="other")


@pytest.mark.parametrize("by_reference", [False, True])
def test_a_history_replays_earlier_output_items(api, lab, by_reference):
    calls = [Call("echo", {"text": "a"}), Call("misbehave", {"how": "refuse"})]
    lab.script(Reply("Wrong " + LONG, cut=True), Reply("Looking.", calls), "It is a.", "Yes.")
    asked = {"role": "user", "content": "What is it?"}
    first = api.responses.create(model="clerk", input=[asked], parallel_tool_calls=False)
    output = (
        [{"type": "item_reference", "id": item.id} for item in first.output] if by_reference else first.output
    )
    second = api.responses.create(model="clerk", input=[asked, *output, {"role": "user", "content": "Sure?"}])

    assert second.output_text == "Yes." and second.conversation != first.conversation
    assert said(lab.requests[-1]) == [
        ("user", "What is it?"),
        ("assistant", "Looking."),
        ("tool", "a"),
        ("assistant", None),
        ("tool", "Error: Not allowed"),
        ("assistant", "It is a."),
        ("user", "Sure?"),
    ]


def test_an_idempotency_key_returns_the_first_run_though_its_conversation_has_moved(api, lab):
    lab.script("A.", "B.")
    first = api.responses.create(model="clerk", input="1")
    request = {"previous_response_id": first.id, "extra_headers": {"Idempotency-Key": uuid.uuid4().hex}}
    second, again = (api.responses.create(model="clerk", input="2", **request) for _ in range(2))
    assert second == again and again.output_text == "B." and len(lab.requests) == 2
    api.responses.create(model="clerk", input="2", text={"format": {"type": "json_object"}}, **request)
    assert api.responses.retrieve(second.id).output == second.output


def test_images_and_files_reach_the_model(api, lab):
    lab.script("A picture and a paper.")
    image, paper = data_url(png(), "image/png"), data_url(document().data, "application/pdf")
    content = [
        {"type": "input_text", "text": "What are these?"},
        {"type": "input_image", "image_url": image, "detail": "auto"},
        {"type": "input_file", "file_data": paper, "filename": "paper.pdf"},
    ]
    api.responses.create(model="clerk", input=[{"role": "user", "content": content}])
    sent = json.dumps(lab.requests[0])
    assert all(each in sent for each in (image, paper, "paper.pdf", "What are these?"))


@pytest.mark.parametrize(("options", "results"), [({"max_tool_calls": 1}, 1), ({"tool_choice": "none"}, 0)])
def test_a_request_can_lower_the_number_of_tool_calls(api, lab, options, results):
    lab.script([Call("echo", {"text": "a"})] * 2, "Done.")
    response = api.responses.create(model="clerk", input="Go", **options)
    assert tool_results(lab.requests[-1]).count("a") == results
    assert sum(item.status == "failed" for item in response.output) == 2 - results


def test_a_long_tool_output_is_cut_and_odd_text_survives(api, lab):
    lab.script(Call("echo", {"text": "ab", "times": 100_000}), "Line\u2028break\r\n\ndata: 😀")
    *_, last = api.responses.create(model="clerk", input="Go", stream=True)
    assert len(last.response.output[0].output) == 100_000
    assert last.response.output_text == "Line\u2028break\r\n\ndata: 😀"


FENCED = 'Here it is:\n```json\n{"customer": "Ann", "total": 3}\n```'


def test_a_typed_agent_answers_with_bare_json_after_its_repairs(api, lab):
    lab.script('{"customer": "Ann"}', 'Here: {"customer": "Ann", "total": "3"}')
    response = api.responses.create(model="typed", input="Go")
    assert json.loads(response.output_text) == {"customer": "Ann", "total": 3}


@pytest.mark.parametrize("agent", ["typed", "clerk"])
def test_a_format_gives_only_the_json_in_a_stream_and_on_any_later_read(api, lab, agent):
    lab.script(Reply("Let me look.", [Call("echo", {"text": "a"})]), FENCED)
    with api.responses.stream(model=agent, input="Go", text_format=Invoice) as stream:
        text = "".join(event.delta for event in stream if event.type == "response.output_text.delta")
        response = stream.get_final_response()
    assert response.output_parsed == Invoice.model_validate_json(text) == Invoice(customer="Ann", total=3)
    assert api.responses.retrieve(response.id).output_text == text
    assert '"additionalProperties":false' in lab.requests[0]["messages"][0]["content"]


@pytest.mark.parametrize(
    ("answer", "reason"), [("No.", "not JSON"), ('{"customer": "Ann"}', "'total' is a required")]
)
def test_an_answer_that_does_not_fit_the_format_fails_the_response(api, lab, answer, reason):
    lab.script(answer)
    response = api.responses.parse(model="clerk", input="Go", text_format=Invoice)
    assert response.status == api.responses.retrieve(response.id).status == "failed"
    assert reason in response.error.message
