"""LangGraph's `create_agent`, checkpointed to PostgreSQL before each step begins."""

import uuid
from typing import Annotated

from langchain.agents import AgentState, create_agent
from langchain_openai import ChatOpenAI
from langgraph.channels.delta import DeltaChannel
from langgraph.checkpoint.postgres.aio import AsyncPostgresSaver
from langgraph.graph.message import _messages_delta_reducer
from psycopg.rows import dict_row
from psycopg_pool import AsyncConnectionPool

from benchmarks.compare.peers.common import Job, Options, fetch, http_client
from benchmarks.compare.peers.postgres import database_url
from benchmarks.compare.workloads import INSTRUCTIONS, MODEL, STEP_LIMIT


class DeltaState(AgentState):
    """A checkpoint stores only the new messages."""

    messages: Annotated[list, DeltaChannel(_messages_delta_reducer)]


async def start(options: Options) -> Job:
    pool = AsyncConnectionPool(
        database_url(options.database),
        min_size=options.connections,
        timeout=600,
        kwargs={"autocommit": True, "prepare_threshold": 0, "row_factory": dict_row},
        open=False,
    )
    await pool.open(wait=True)
    await AsyncPostgresSaver(pool).setup()
    model = ChatOpenAI(
        model=MODEL,
        base_url=options.model_url,
        api_key="unused",
        http_async_client=http_client(),
        use_responses_api=False,
        streaming=options.stream,
        stream_usage=True,
    )
    state = DeltaState if options.name == "langgraph-delta" else None
    agent = create_agent(model, [fetch], system_prompt=INSTRUCTIONS, state_schema=state)

    async def job(prompt: str) -> str:
        # A saver holds one lock around all its queries. With one for each job, jobs use the pool in parallel.
        own = agent.copy({"checkpointer": AsyncPostgresSaver(pool)})
        config = {"configurable": {"thread_id": uuid.uuid4().hex}, "recursion_limit": STEP_LIMIT}
        result = await own.ainvoke({"messages": [("user", prompt)]}, config, durability="sync")
        return result["messages"][-1].content

    return job
