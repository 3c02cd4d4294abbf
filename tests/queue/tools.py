"""Tools and callbacks for the queue's tests."""

import time
from dataclasses import asdict
from datetime import timedelta

from celeriac import Client, Deferred, ToolContext, tool
from tests.support.toolbox import TOOLS as COMMON
from tests.support.toolbox import echo, note


def whoami(context: ToolContext) -> str:
    """Notes what the run was given."""
    note(context, "start", deps=context.deps, metadata=context.metadata)
    return "noted"


def ask(context: ToolContext, seconds: float = 0, early: str = "") -> str:
    """Leaves the result to someone else, who with `early` is quicker than the tool."""
    note(context, "start")
    if early:
        with Client() as client:
            client.run(context.run_id).resolve(context.execution_id, early)
        time.sleep(0.1)
    raise Deferred(timedelta(seconds=seconds) if seconds else None)


TOOLS = [*COMMON, whoami, ask]
PLAIN = [echo]
NARROW = [tool(echo, max_concurrency=4)]


def finished(result):
    note(result, "finished", result=asdict(result))


_tries = []


async def finished_at_the_third_try(result):
    _tries.append(result.run_id)
    if _tries.count(result.run_id) < 3:
        raise ConnectionError("The webhook is down")
    finished(result)
