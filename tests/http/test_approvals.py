"""An approval ends a response, and its run goes on in the next."""

import json

import openai
import pytest

from celeriac.testing import Call, Reply
from tests.http.common import decisions, finished, gate, run_of, said
from tests.support.lab import tool_results


def risky(text):
    return Call("echo_approved", {"text": text})


def answer(api, response, input, **options):
    return api.responses.create(
        model=response.model, previous_response_id=response.id, input=input, **options
    )


def test_an_approved_call_runs_once_however_often_the_decision_is_sent(api, lab):
    lab.script(Reply("May I?", [risky("refund")]), "Refunded.", "Welcome.")
    with api.responses.stream(model="clerk", input="Go") as stream:
        first = stream.get_final_response()
    _, request = first.output
    assert (request.name, json.loads(request.arguments)) == ("echo_approved", {"text": "refund"})
    assert run_of(lab, first).info().waiting_for == "approval"

    events = list(answer(api, first, decisions(first), stream=True))
    second = events[-1].response
    call, _ = second.output
    assert [event.sequence_number for event in events] == list(range(len(events)))
    assert (call.approval_request_id, call.output, second.output_text) == (request.id, "refund", "Refunded.")
    assert answer(api, first, decisions(first)) == second
    assert len(lab.effects(run_of(lab, first))) == 2
    assert (
        first.usage.total_tokens + second.usage.total_tokens == run_of(lab, first).info().usage.total_tokens
    )
    assert api.responses.retrieve(first.id).output[-1].id == request.id
    with pytest.raises(openai.BadRequestError, match=f"approved already. The run goes on in {second.id}"):
        answer(api, first, decisions(first, approve=False))
    assert answer(api, second, "Thanks").output_text == "Welcome."


def test_a_turns_requests_come_together_and_are_answered_together(api, lab):
    lab.script([risky("a"), Call("echo", {"text": "b"}), risky("c")], risky("d"), "Done.")
    first = api.responses.create(model="clerk", input="Go")
    yes, no = decisions(first)[0], decisions(first, approve=False, reason="Too much")[1]
    with pytest.raises(openai.BadRequestError, match=no["approval_request_id"]):
        answer(api, first, [yes])
    assert len(run_of(lab, first).pending_approvals()) == 2

    second = finished(api, answer(api, first, [yes, no], background=True).id)
    assert sorted(item.output or "" for item in second.output[:3]) == ["", "a", "b"]
    assert "Too much" in tool_results(lab.requests[1])[2]
    third = answer(api, second, decisions(second))
    assert (third.id, third.output_text) == (f"{first.id}_2", "Done.")


def test_a_conversation_takes_no_message_until_its_approval_is_answered_or_cancelled(api, lab):
    lab.script(risky("a"), "Fine.")
    first = api.responses.create(model="clerk", input="Go")
    message = {"role": "user", "content": "Never mind"}
    for written in ([message], [*decisions(first), message], [message, *decisions(first)]):
        with pytest.raises(openai.BadRequestError) as refusal:
            answer(api, first, written)
        assert refusal.value.code == "approval_pending"

    api.responses.cancel(first.id)
    assert answer(api, first, decisions(first)).status == "cancelled"
    assert answer(api, first, [message]).output_text == "Fine."
    assert lab.effects(run_of(lab, first)) == []


def test_a_client_that_keeps_the_history_itself_approves_and_chats_on(api, lab):
    lab.script(risky("a"), "Done.", "Welcome.")
    history = [{"role": "user", "content": "Go"}]
    first = api.responses.create(model="clerk", input=history, store=False)
    history += [*first.output, *decisions(first)]
    second = api.responses.create(model="clerk", input=history, store=False)
    history += [*second.output, {"role": "user", "content": "Thanks"}]

    assert api.responses.create(model="clerk", input=history, store=False).output_text == "Welcome."
    assert [text for _, text in said(lab.requests[-1])] == ["Go", None, "a", "Done.", "Thanks"]


def test_nothing_that_comes_with_a_decision_is_dropped_unsaid(api, lab):
    lab.script(lambda request: "{}" if tool_results(request) else risky("a"))
    asked, late = ({"role": "user", "content": text} for text in ("Go", "But only half"))
    settings = {"instructions": "Be kind.", "max_tool_calls": 3, "text": {"format": {"type": "json_object"}}}
    first, other = (api.responses.create(model="clerk", input=[asked], **each) for each in (settings, {}))
    request = {"model": "clerk", "input": decisions(first), **settings}
    for change, param in [
        ({"input": [asked, *first.output, late, *decisions(first)]}, "input"),
        ({"input": decisions(other) + decisions(first)}, "input[0]"),
        ({"model": "lead"}, "model"),
        ({"instructions": "Be curt."}, "instructions"),
        ({"text": {"format": {"type": "json_schema", "name": "x", "schema": {}}}}, "text.format"),
        ({"max_tool_calls": 2}, "max_tool_calls"),
        ({"tool_choice": "none"}, "tool_choice"),
        ({"parallel_tool_calls": False}, "parallel_tool_calls"),
    ]:
        with pytest.raises(openai.BadRequestError) as refusal:
            api.responses.create(**request | change)
        assert refusal.value.param == param
    assert len(run_of(lab, first).pending_approvals()) == len(run_of(lab, other).pending_approvals()) == 1

    api.responses.cancel(other.id)
    assert api.responses.create(**request).output_text == "{}"


def test_a_decision_made_elsewhere_leaves_the_responses_as_they_are(api, lab):
    lab.script(risky("a"), "Done.")
    started = api.responses.create(model="clerk", input="Go", background=True)
    first = finished(api, started.id)
    run = run_of(lab, first)
    run.approve(run.pending_approvals()[0].execution_id, {"text": "edited"})
    run.result(30)

    assert api.responses.retrieve(first.id) == first
    call, _ = answer(api, first, decisions(first)).output
    assert (json.loads(call.arguments), call.status) == ({"text": "edited"}, "completed")


def test_the_approvals_of_delegated_runs_come_in_an_order_that_replays(api, lab):
    name, wait = gate()

    def model(request):
        prompt, results = said(request)[0][1] if request["model"] == "clerk" else None, tool_results(request)
        if request["model"] == "lead":
            calls = [Call("delegate_to_agent", {"target_agent": "clerk", "prompt": each}) for each in "xy"]
            return "Both done." if results else calls
        if prompt == "y" and not results:
            lab.open_gate(name)
        script = [wait, risky("x"), "x done"] if prompt == "x" else [risky("y"), "y done"]
        return script[len(results)]

    lab.script(model)
    streams = [list(api.responses.create(model="lead", input="Go", stream=True))]
    while answers := decisions(streams[-1][-1].response):
        streams.append(list(answer(api, streams[-1][-1].response, answers, stream=True)))

    responses = [events[-1].response for events in streams]
    calls = [item for each in responses for item in each.output if item.type == "mcp_call"]
    assert len(responses) == 3 and responses[-1].output_text == "Both done."
    assert sorted(call.output for call in calls if call.status == "completed") == [
        "x",
        "x done",
        "y",
        "y done",
    ]
    total = run_of(lab, responses[0]).info().usage.total_tokens
    assert sum(each.usage.total_tokens for each in responses) == total
    for events in streams:
        assert list(api.responses.retrieve(events[0].response.id, stream=True))[2:-1] == events[2:-1]
