"""One process of a peer: reads a list of prompts, runs them all at once, and prints the answers."""

import asyncio
import json
import os
import sys
from importlib import import_module

import uvloop

from benchmarks.compare.peers.common import Options

_MODULES = {
    "langgraph": "with_langgraph",
    "langgraph-delta": "with_langgraph",
    "dbos": "with_dbos",
    "openai-agents": "with_openai_agents",
}


async def serve(options: Options) -> None:
    # Whatever a library prints stays out of the replies.
    replies, sys.stdout = sys.stdout, sys.stderr
    job = await import_module(f"benchmarks.compare.peers.{_MODULES[options.name]}").start(options)
    print('"ready"', file=replies, flush=True)
    while line := await asyncio.to_thread(sys.stdin.readline):
        answers = await asyncio.gather(*map(job, json.loads(line)), return_exceptions=True)
        print(json.dumps(answers, default=repr), file=replies, flush=True)
    # Its database is about to be dropped, so there is nothing to wind down.
    os._exit(0)


if __name__ == "__main__":
    uvloop.run(serve(Options(**json.loads(sys.argv[1]))))
