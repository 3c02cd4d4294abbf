"""What the workers import, the release's too. Each call notes its start and end, and its result names the attempt."""

import os
import random
import time
from pathlib import Path

from pydantic import BaseModel

import celeriac
from celeriac import ToolContext, tool
from tests.support.toolbox import note

SCARCE_PERMITS = 2
OVERDUE_PERMITS = 2
LAX_PERMITS = 3
STRICT_PERMITS = 1
DEFERRED_SECONDS = 1
ALL_ENDED = "all-ended"
"""The gate that opens once every run has ended."""


class Answer(BaseModel):
    job: int


def _note_start(context, key):
    carried = {name: dict(getattr(context, name, None) or {}) for name in ("deps", "metadata")}
    note(context, "start", key=key, worker=os.environ["CHAOS_WORKER"], **carried)


def _is_open(gate):
    return Path(os.environ["TEST_FOLDER"], f"{gate}.gate").exists()


def work(context: ToolContext, key: str, seconds: float = 0, padding: int = 0) -> str:
    """Do a piece of work."""
    _note_start(context, key)
    time.sleep(seconds)
    note(context, "end", key=key)
    return f"{key} by attempt {context.attempt} " + "text " * padding


def elsewhere(context: ToolContext, key: str, answered: str) -> str:
    """Start work that is answered `early`, `late` or `never`."""
    _note_start(context, key)
    while answered == "early" and not _is_open(key) and not context.cancelled:
        time.sleep(0.05)
    note(context, "end", key=key)
    raise celeriac.Deferred(timeout=DEFERRED_SECONDS if answered == "never" else 3600)


TOOLS = [
    tool(work, name="once"),
    tool(work, name="again", idempotent=True),
    tool(work, name="risky", requires_approval=True),
    tool(work, name="scarce", idempotent=True, max_concurrency=SCARCE_PERMITS),
]
OVERDUE = [tool(work, name="overdue", timeout=0.2, max_concurrency=OVERDUE_PERMITS)]
LAX = [
    tool(work, name="guarded"),
    tool(work, name="fragile", idempotent=True),
    tool(work, name="tight", idempotent=True, max_concurrency=LAX_PERMITS),
]
STRICT = [
    tool(work, name="guarded", requires_approval=True),
    tool(work, name="fragile"),
    tool(work, name="tight", idempotent=True, max_concurrency=STRICT_PERMITS),
    tool(work, name="fresh"),
]
NOT_IDEMPOTENT = {"once", "risky", "overdue", "elsewhere", "guarded", "fresh"}


def slow_hook(event):
    note(event, "hook", id=event.id)
    time.sleep(0.2)


def hung_hook(event):
    note(event, "hook", id=event.id)
    while event.type == "model_call" and not _is_open(ALL_ENDED):
        time.sleep(1)


def on_finish(result):
    if random.random() < 0.05:
        raise ConnectionError("The receiver is down")
    note(result, "finish", status=result.status, content=result.content, metadata=result.metadata)
