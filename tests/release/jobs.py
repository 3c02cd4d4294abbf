"""What a program does with a client. Both versions run it, so it uses only what the release has."""

import dataclasses
import json
import os
import time
import uuid
from pathlib import Path

HISTORY = [
    {"role": "user", "content": "Où est ma commande ? 订单"},
    {
        "role": "assistant",
        "reasoning_content": "Look it up.",
        "tool_calls": [
            {"id": "c1", "type": "function", "function": {"name": "echo", "arguments": '{"text": "sent"}'}}
        ],
    },
    {"role": "tool", "tool_call_id": "c1", "content": "sent"},
    {"role": "assistant", "content": "It was sent."},
]
_PATIENCE = 90


def until(condition):
    """As `wait_until`, whose module is free to import what the release lacks."""
    deadline = time.monotonic() + _PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "Waited in vain"
        time.sleep(0.05)
    return value


def start(client, agent_id, play, **options):
    return client.submit(agent_id, f"{play} {uuid.uuid4().hex[:8]}", **options)


def happened(run, kind):
    return [event.data for event in run.events(follow=False) if event.type == kind]


def _has_started(name):
    return Path(os.environ["TEST_FOLDER"], f"{name}.started").exists()


def write_finished(client):
    """Returns run ids by name."""
    runs = {
        "whose": start(client, "plain", "whose"),
        "tools": start(client, "plain", "tools"),
        "summarized": start(client, "reader", "read"),
        "not summarized": start(client, "reader", "garble"),
        "compacted": start(client, "compacting", "read"),
        "capped": start(client, "capped", "long"),
        "delegated": start(client, "lead", "delegate"),
        "typed": start(client, "typed", "invoice"),
        "reasoned": start(client, "thinker", "answer"),
        "imported": start(client, "plain", "answer", history=HISTORY),
        "keyed": start(client, "plain", "answer", idempotency_key="order-17"),
        "cut": start(client, "plain", "cut"),
        "looped": start(client, "guarded", "loop"),
        "limited": start(client, "plain", "tools", limits={"max_tool_calls": 1}),
        "failed": start(client, "plain", "fail"),
        "cancelled": start(client, "plain", "ask"),
        "denied": start(client, "backed", "fall_back_then_ask"),
    }
    until(runs["cancelled"].pending_approvals)
    runs["cancelled"].cancel()
    [call] = until(runs["denied"].pending_approvals)
    runs["denied"].steer("Be brief")
    runs["denied"].deny(call.execution_id, "Too risky")
    for run in runs.values():
        run.result(_PATIENCE)
    runs["delegated child"] = client.run(happened(runs["delegated"], "delegation")[0]["run_id"])
    return {name: run.id for name, run in runs.items()}


def write_unfinished(client):
    """Brings a run into each state. Returns run ids by name."""
    runs = {
        "approval": start(client, "plain", "ask_then_more", limits={"max_tool_calls": 2}),
        "fallen back": start(client, "backed", "fall_back_then_ask"),
        "mid-call": start(client, "narrow", "ponder"),
        "mid-tool": start(client, "plain", "hold"),
        "mid-idempotent-tool": start(client, "plain", "hold_alone"),
        "mid-summary": start(client, "reader", "stall"),
        "parent": start(client, "lead", "supervise"),
        "steered": start(client, "plain", "hold_again"),
    }
    runs["child"] = client.run(until(lambda: happened(runs["parent"], "delegation"))[0]["run_id"])
    in_tools = [runs[name].id for name in ("mid-tool", "mid-idempotent-tool", "steered", "child")]
    until(lambda: all(map(_has_started, [*in_tools, "ponder", "summary"])))
    until(lambda: happened(runs["mid-summary"], "summary_call"))
    until(lambda: runs["approval"].pending_approvals() and runs["fallen back"].pending_approvals())
    runs["steered"].steer("Turn left")

    runs["behind"] = start(client, "plain", "answer", session_id=runs["approval"].session_id)
    runs["gate"] = start(client, "narrow", "answer")
    runs["permit"] = start(client, "plain", "hold_alone")
    until(lambda: runs["gate"].status() == runs["permit"].status() == "waiting")
    runs["timer"] = start(client, "backed", "throttle")
    until(lambda: runs["timer"].status() == "waiting")
    return {name: run.id for name, run in runs.items()}


def submit(client, agent_id, play):
    return start(client, agent_id, play).id


def approve(client, run_id):
    run = client.run(run_id)
    [call] = until(run.pending_approvals)
    run.approve(call.execution_id)


def join_in(client, other_id):
    """Submits a job like another client's, approves both, and reads them once they have ended."""
    ids = {"own": submit(client, "reader", "everything"), "other": other_id}
    for run_id in ids.values():
        approve(client, run_id)
    for run_id in ids.values():
        client.run(run_id).result(_PATIENCE)
    return ids, read(client, ids)


def read(client, ids):
    """All that a client can learn of these runs and their deployment, as JSON data."""
    found = {
        "runs": {name: _read_run(client, client.run(run_id)) for name, run_id in ids.items()},
        "newest": client.runs(limit=100),
        "totals": client.overview().totals,
    }
    return json.loads(json.dumps(found, default=dataclasses.asdict))


def _read_run(client, run):
    info = run.info()
    session = client.session(run.session_id)
    transcript = session.transcript()
    results = [message.execution_id for message in transcript if message.role == "tool"]
    return {
        "info": info,
        "result": run.result(0) if info.finished_at else None,
        "events": list(run.events(follow=False)),
        "approvals": run.pending_approvals(),
        "transcript": transcript,
        "context": session.context(),
        "summaries": session.summaries(),
        "outputs": [session.tool_output(execution_id) for execution_id in results],
        "session's runs": client.runs(session_id=session.id),
    }


def narrowed(value, model):
    """`value` without the keys that `model` lacks, since later versions may add keys."""
    if isinstance(value, dict) and isinstance(model, dict):
        return {key: narrowed(value[key], model[key]) for key in model if key in value}
    if isinstance(value, list) and isinstance(model, list) and len(value) == len(model):
        return [narrowed(*pair) for pair in zip(value, model, strict=True)]
    return value
