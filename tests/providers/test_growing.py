"""An adapter keeps its work on a history between turns, which must never show in what it sends."""

from dataclasses import replace

import pytest

from celeriac.messages import Message, Reasoning, ToolCall
from celeriac_tasks.providers.wire import growing
from celeriac_tasks.providers.wire.calls import WireIds
from celeriac_tasks.providers.wire.jsonio import dumps
from tests.providers.replies import reply
from tests.providers.wire import DIALECTS, QUESTION, Response, answered, request_of

CHAT = [QUESTION, Message("assistant", "Yes.", reasoning=(Reasoning("Hm.", "other"),))] * 17
NOTICE = Message("system", "Hurry up.")


def calls(count, turn, output="found"):
    made = tuple(ToolCall("call_0", "search", {"q": turn}) for _ in range(count))
    return answered(Message("assistant", "", made), turn, output)


def check_each(wire, provider, requests):
    seasoned = wire.provider(provider)
    for request in requests:
        wire.responses.append(reply(provider, stream=False))
        seasoned.complete(request, lambda text: None)
        assert wire.last.raw == dumps(wire.provider(provider).prepare(request)[0])


@pytest.mark.parametrize("provider", [*DIALECTS, "deepseek", "mistral"])
def test_adapter_that_has_seen_a_history_sends_what_a_new_one_would(wire, provider):
    grown = [*CHAT, QUESTION, *calls(2, 0, "half a pair: \ud800"), NOTICE]
    longer = [*grown, *calls(20, 1)]
    rewritten = [*longer[:5], Message("assistant", "No."), *longer[6:]]
    requests = [request_of(*each) for each in (CHAT, grown, longer, longer, grown, longer, rewritten)]
    changes = [{"preserve_reasoning_as_text": True}, {"reasoning_text_chars": 1}, {"instructions": "Go."}]
    for change in (*changes, {"tools": ()}):
        requests.append(replace(requests[-1], **change))
    check_each(wire, provider, requests)


@pytest.mark.parametrize("provider", DIALECTS)
def test_signed_reasoning_goes_back_on_every_turn_of_a_long_run(wire, provider):
    adapter, history, requests = wire.provider(provider), [QUESTION], []
    for turn in range(20):
        requests.append(request_of(*history))
        wire.responses.append(reply(provider, thought="Hmm.", calls=[f"call_{turn}"]))
        history += answered(adapter.complete(requests[-1], lambda text: None).message, turn)
    assert wire.last.raw.count(b"Hmm." if provider == "openai" else b"c2lnbmVk") == 19
    check_each(wire, provider, requests)


def test_hosted_call_is_left_out_once_its_result_can_no_longer_come(wire):
    call = {"type": "server_tool_use", "id": "srvtoolu_1", "name": "web_search", "input": {}}
    body = {"content": [call, {"type": "text", "text": "Looking. "}], "stop_reason": "pause_turn"}
    paused = [*CHAT, QUESTION, wire.ask("anthropic", Response(body)).message]
    check_each(wire, "anthropic", [request_of(*paused), request_of(*paused, QUESTION)])
    assert [b"srvtoolu_1" in each.raw for each in wire.requests[1:]] == [True, False]


@pytest.mark.parametrize("provider", DIALECTS)
def test_earlier_messages_are_neither_converted_nor_encoded_again(wire, provider, monkeypatch):
    adapter, history = wire.provider(provider), [QUESTION]
    for turn in range(30):
        history += calls(1, turn)
    wire.responses.extend([reply(provider), reply(provider)])
    adapter.complete(request_of(*history), lambda text: None)
    converted, of_call = [], WireIds.of_call
    monkeypatch.setattr(WireIds, "of_call", lambda ids, call: converted.append(call) or of_call(ids, call))
    monkeypatch.setattr(growing, "dumps", lambda value: pytest.fail("encoded again"))
    adapter.complete(request_of(*history, *calls(1, 30)), lambda text: None)
    assert [call.arguments for call in converted] == [{"q": 30}]
