"""The OpenAI Agents SDK, which keeps a run in memory: the reference for no durability at all."""

from agents import Agent, OpenAIChatCompletionsModel, Runner, function_tool, set_tracing_disabled

from benchmarks.compare.peers.common import Job, Options, fetch, openai_client
from benchmarks.compare.workloads import INSTRUCTIONS, MODEL, STEP_LIMIT


async def start(options: Options) -> Job:
    set_tracing_disabled(True)
    model = OpenAIChatCompletionsModel(MODEL, openai_client(options))
    agent = Agent(name="bench", instructions=INSTRUCTIONS, model=model, tools=[function_tool(fetch)])

    async def job(prompt: str) -> str:
        if not options.stream:
            return (await Runner.run(agent, prompt, max_turns=STEP_LIMIT)).final_output
        result = Runner.run_streamed(agent, prompt, max_turns=STEP_LIMIT)
        async for _ in result.stream_events():
            pass
        return result.final_output

    return job
