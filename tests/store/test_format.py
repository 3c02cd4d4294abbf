"""Data that an earlier release wrote stays readable, and data of a later one is left alone.

format-1.json holds the keys of a deployment whose worker was killed in the session's second run. Never edit
it to suit the code: a layout that cannot open it is a new format, and needs a migration.
"""

import json
from pathlib import Path

import pytest

from celeriac import StoreError
from celeriac.testing import Call
from tests.store.driver import LEASE, NAMESPACE, answer, load
from tests.support.lab import tool_results

AGENT = {
    "id": "reader",
    "tools": ["tests.support.toolbox:TOOLS"],
    "max_tool_output_chars": 400,
    "limits": {"max_parallel_tools": 2},
}


def test_format_1_is_read_and_its_unfinished_run_resumes(make_lab, redis_server):
    lab = make_lab([AGENT])
    keys = json.loads(Path(__file__).with_name("format-1.json").read_text())
    with redis_server.connect() as redis:
        load(redis, {key.replace(NAMESPACE, lab.namespace, 1): value for key, value in keys.items()})
    unfinished, finished = (lab.client.run(info.id) for info in lab.client.runs())
    session = lab.client.session("user:1")

    assert finished.result(0).content == "I read both pages."
    assert lab.client.submit("reader", "Again", idempotency_key="first").id == finished.id
    events = list(finished.events())
    assert (events[0].type, events[-1].data["content"]) == ("run_started", "I read both pages.")
    call = next(event.data for event in events if event.type == "tool_call")
    assert call["args"] == {"text": "page one ", "times": 60}
    assert session.tool_output(call["execution_id"]) == "page one " * 60
    assert session.summaries() == ["Two pages were read."]
    assert session.transcript()[0].text == "Read two pages"

    lab.script(Call("get_tool_response", {"execution_id": call["execution_id"]}), "Resumed.")
    lab.open_gate("later")
    [approval] = unfinished.pending_approvals()
    unfinished.approve(approval.execution_id)
    lab.start_worker()
    assert unfinished.result(60).content == "Resumed."
    assert sorted(effect["text"] for effect in lab.effects() if effect["what"] == "start") == [
        "approved",
        "later",
    ]
    assert tool_results(lab.requests[0])[-3:] == ["finished", "later", "approved"]
    assert "Two pages were read." in json.dumps(lab.requests[0])
    assert "page one page one" in tool_results(lab.requests[1])[-1]
    assert lab.requests[0]["messages"][-1]["content"] == "Be brief"


def test_newer_format_is_refused_and_left_untouched(store):
    run, turn = store.start()
    store.redis.set(f"{NAMESPACE}:format", 3)
    before, session = store.dump(), store.client.session(run.session_id)

    for request in (
        lambda: store.client.submit("agent", "Go"),
        lambda: store.do(answer(turn)),
        lambda: store.sweep(after=LEASE),
        run.info,
        run.cancel,
        session.transcript,
        session.delete,
    ):
        with pytest.raises(StoreError, match="format 3, and this release reads up to format 2: upgrade"):
            request()
    assert store.dump() == before
