"""Forty real conversations, replayed through separate turn, tool and summary workers."""

import json
from collections import Counter

from celeriac.testing import Call, Reply
from tests.support.data import data_path

# The model adds each call's place in the recording to its arguments, since calls repeat with other results.
TOOLS = """
import json, pathlib
from celeriac import ToolContext, tool
from tests.support.toolbox import note

RECORDED = json.loads(pathlib.Path(__file__).with_name("recorded.json").read_text())

def replay(context: ToolContext, **arguments):
    note(context, "call", session=context.session_id, place=arguments["place"])
    return RECORDED[context.session_id][arguments["place"]]["content"]

NAMES = sorted({message["name"] for messages in RECORDED.values() for message in messages if "name" in message})
TOOLS = [tool(replay, name=name, description=name, parameters={"type": "object"}) for name in NAMES]
"""


def replies_in(messages):
    for place, message in enumerate(messages):
        if message["role"] == "assistant":
            calls = [
                Call(
                    c["function"]["name"],
                    {**json.loads(c["function"]["arguments"]), "place": place + n},
                    c["id"],
                )
                for n, c in enumerate(message.get("tool_calls") or (), 1)
            ]
            yield Reply(message["content"], calls)


def test_every_answer_and_output_equals_the_recording(make_lab):
    data = json.loads(data_path("airline-conversations.json").read_text())
    recorded = {f"conversation-{n}": each["messages"] for n, each in enumerate(data["conversations"])}
    context = {
        "trigger_tokens": 2800,
        "summary": {"model": {"name": "summarizer"}, "prompt_max_tokens": 1500},
    }
    agent = {"instructions": data["system"], "tools": ["replayed:TOOLS"], "context": context}
    lab = make_lab([{"id": name, **agent} for name in recorded])
    (lab.folder / "recorded.json").write_text(json.dumps(recorded))
    (lab.folder / "replayed.py").write_text(TOOLS)
    replies = {name: replies_in(messages) for name, messages in recorded.items()}
    lab.script(
        lambda r: "A customer is being helped." if r["model"] == "summarizer" else next(replies[r["model"]])
    )
    lab.start_workers("turns", "tools", "summaries")

    runs = {
        name: [
            lab.client.submit(name, m["content"], session_id=name) for m in messages if m["role"] == "user"
        ]
        for name, messages in recorded.items()
    }

    summarized = 0
    for name, messages in recorded.items():
        answers = [m["content"] for m in messages if m["role"] == "assistant" and not m.get("tool_calls")]
        assert [run.result(120).content for run in runs[name]] == answers
        session = lab.client.session(name)
        transcript = session.transcript()
        assert [(m.role, m.text) for m in transcript] == [(m["role"], m["content"] or "") for m in messages]
        outputs = [session.tool_output(m.execution_id) for m in transcript if m.role == "tool"]
        assert outputs == [m["content"] for m in messages if m["role"] == "tool"]
        summarized += bool(session.summaries())
    assert len(recorded) == 40
    assert summarized > 20
    calls = Counter((effect["session"], effect["place"]) for effect in lab.effects())
    assert (len(calls), set(calls.values())) == (229, {1})
    # The scripted model refuses any request whose calls and results are not paired.
    assert lab.model.rejected == []
