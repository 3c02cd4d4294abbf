"""Tools and hooks for workers under test. They note what they do in the deployment's effects file."""

import asyncio
import json
import os
import sys
import time
from pathlib import Path

from celeriac import ToolContext, ToolError, tool


def note(context, what, **details):
    entry = {"what": what, "run": context.run_id, "pid": os.getpid(), "time": time.time(), **details}
    if isinstance(context, ToolContext):
        entry.update(execution_id=context.execution_id, attempt=context.attempt)
    descriptor = os.open(
        Path(os.environ["TEST_FOLDER"], "effects.jsonl"), os.O_WRONLY | os.O_APPEND | os.O_CREAT
    )
    try:
        os.write(descriptor, json.dumps(entry).encode() + b"\n")
    finally:
        os.close(descriptor)


def most_at_once(effects):
    running = peak = 0
    for effect in effects:
        running += {"start": 1, "end": -1}.get(effect["what"], 0)
        peak = max(peak, running)
    return peak


def echo(context: ToolContext, text: str, times: int = 1, seconds: float = 0) -> str:
    """Return the text."""
    note(context, "start", text=text[:100])
    time.sleep(seconds)
    note(context, "end", text=text[:100])
    return text * times


def wait_for(context: ToolContext, gate: str) -> str:
    """Return once the test opens the gate, or the call is cancelled."""
    note(context, "start", text=gate)
    while not Path(os.environ["TEST_FOLDER"], f"{gate}.gate").exists():
        if context.cancelled:
            note(context, "cancelled", text=gate)
            return "cancelled"
        time.sleep(0.02)
    note(context, "end", text=gate)
    return gate


def misbehave(context: ToolContext, how: str, until_attempt: int = 1000) -> str:
    """Fail in the given way on every attempt before `until_attempt`."""
    note(context, "start", text=how)
    if context.attempt < until_attempt:
        match how:
            case "raise":
                raise ValueError("no such row")
            case "refuse":
                raise ToolError("Not allowed")
            case "sys.exit":
                sys.exit(3)
            case "os._exit":
                os._exit(3)
            case "hang":
                time.sleep(3600)
    return f"fine on attempt {context.attempt}"


@tool(timeout=0.5)
async def nap(context: ToolContext, seconds: float, blocking: bool = False) -> dict:
    """Sleep on the event loop."""
    try:
        time.sleep(seconds) if blocking else await asyncio.sleep(seconds)
    except asyncio.CancelledError:
        note(context, "cancelled")
        raise
    return {"slept": seconds}


TOOLS = [
    echo,
    wait_for,
    misbehave,
    nap,
    tool(echo, name="echo_again", idempotent=True),
    tool(echo, name="echo_approved", requires_approval=True),
    tool(echo, name="echo_two_at_once", max_concurrency=2),
    tool(wait_for, name="wait_again", idempotent=True),
    tool(misbehave, name="misbehave_again", idempotent=True, retries=2, timeout=1),
    tool(misbehave, name="misbehave_briefly", timeout=0.5),
]


def record_event(event):
    note(event, "hook", type=event.type, id=event.id)


def broken_hook(event):
    raise RuntimeError("the hook is broken")
