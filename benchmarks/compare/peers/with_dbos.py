"""Pydantic AI in a DBOS workflow on PostgreSQL. Each model call and each tool call is a step."""

import uuid
from collections.abc import AsyncIterable

from dbos import DBOS
from pydantic_ai import Agent, RunContext, UsageLimits
from pydantic_ai.durable_exec.dbos import DBOSDurability
from pydantic_ai.models.openai import OpenAIChatModel
from pydantic_ai.providers.openai import OpenAIProvider

from benchmarks.compare.peers.common import Job, Options, fetch, openai_client
from benchmarks.compare.peers.postgres import database_url
from benchmarks.compare.workloads import INSTRUCTIONS, MODEL, STEP_LIMIT


async def _drain(_: RunContext, events: AsyncIterable[object]) -> None:
    async for _event in events:
        pass


async def start(options: Options) -> Job:
    # With no Conductor key and no OTLP, DBOS talks only to its database. This version has no admin server.
    DBOS(
        config={
            "name": "bench",
            "system_database_url": database_url(options.database),
            "sys_db_pool_size": options.connections,
            "db_engine_kwargs": {"pool_timeout": 600},
            "executor_id": uuid.uuid4().hex,
            "enable_otlp": False,
            "log_level": "WARNING",
        }
    )
    agent = Agent(
        OpenAIChatModel(MODEL, provider=OpenAIProvider(openai_client=openai_client(options))),
        name="bench",
        instructions=INSTRUCTIONS,
        tools=[DBOS.step()(fetch)],
        capabilities=[DBOSDurability()],
    )
    limits = UsageLimits(request_limit=STEP_LIMIT)
    # A handler makes the run stream. Given to DBOSDurability instead, it would add a step for each tool event.
    handler = _drain if options.stream else None

    @DBOS.workflow()
    async def job(prompt: str) -> str:
        return (await agent.run(prompt, usage_limits=limits, event_stream_handler=handler)).output

    DBOS.launch()
    return job
