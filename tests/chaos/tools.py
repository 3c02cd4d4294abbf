"""What the workers import. Each call notes its start and end, and its result names the attempt."""

import os
import time

from pydantic import BaseModel

from celeriac import ToolContext, tool
from tests.support.toolbox import note

SCARCE_PERMITS = 2


class Answer(BaseModel):
    job: int


def work(context: ToolContext, key: str, seconds: float = 0, padding: int = 0) -> str:
    """Do a piece of work."""
    note(context, "start", key=key, worker=os.environ["CHAOS_WORKER"])
    time.sleep(seconds)
    note(context, "end", key=key)
    return f"{key} by attempt {context.attempt} " + "text " * padding


TOOLS = [
    tool(work, name="once"),
    tool(work, name="again", idempotent=True),
    tool(work, name="risky", requires_approval=True),
    tool(work, name="scarce", idempotent=True, max_concurrency=SCARCE_PERMITS),
]
