"""Celeriac's client in a process of its own, so that it can be the release's.

Each line of standard input has prompts and whether to follow their runs. The reply has their answers, and
the CPU seconds that all such batches took so far.
"""

import asyncio
import json
import sys
import time

from celeriac import AsyncClient

_RUN_SECONDS = 1800


async def _job(client: AsyncClient, agent_id: str, prompt: str, follow: bool) -> str:
    run = await client.submit(agent_id, prompt)
    deltas: list[str] = []
    if follow:
        async for event in run.events(timeout=_RUN_SECONDS):
            if event.type == "text_delta":
                deltas.append(event.data["text"])
            elif event.type == "text_reset":  # A worker that is far behind loses leases.
                deltas.clear()
    result = await run.result(_RUN_SECONDS)
    if follow and not result.error and "".join(deltas) != result.content:
        return f"deltas that differ from the result: {''.join(deltas)}"
    return result.error or result.content


async def _serve(agent_id: str) -> None:
    seconds = 0.0
    async with AsyncClient() as client:
        print('"ready"', flush=True)
        while line := await asyncio.to_thread(sys.stdin.readline):
            started = time.process_time()
            prompts, follow = json.loads(line)
            answers = await asyncio.gather(*(_job(client, agent_id, prompt, follow) for prompt in prompts))
            seconds += time.process_time() - started
            print(json.dumps([answers, seconds]), flush=True)


if __name__ == "__main__":
    asyncio.run(_serve(sys.argv[1]))
