"""Workers whose agents files differ, as they do during a deploy.

Each worker tells the store what it has. One that gets a step which it cannot do leaves it to the others.
"""

import math
import random
from collections.abc import Mapping

from celeriac._support.bounds import MAX_DEPLOY_SECONDS
from celeriac.store.deployment import Profile, Stock
from celeriac.store.steps import FinishStep, Step
from celeriac_tasks.runtime.agents import LoadedAgent
from celeriac_tasks.runtime.logs import logger
from celeriac_tasks.runtime.services import Runtime

_FIRST_SECONDS = 0.1
_LONGEST_SECONDS = 5
# Most passes go by when only a few of many workers have what the step needs.
_LONGEST_BESIDE_A_TAKER = 1


def tool_offer(agent_id: str, name: str) -> str:
    """Names one tool of one agent."""
    return f"tool {name[:100]!a} {agent_id}"


def delegate_offer(agent_id: str, target: str) -> str:
    """Names one agent that another may delegate to."""
    return f"delegate {target[:300]!a} {agent_id}"


def stock_of(agents: Mapping[str, LoadedAgent]) -> Stock:
    """What a worker with these agents has, beyond their ids."""
    offers = []
    for name, agent in agents.items():
        offers += [tool_offer(name, tool.name) for tool in agent.local_tools]
        offers += [delegate_offer(name, target) for target in agent.config.delegates]
    return Stock(offers, {name: _profile(name, agents) for name in agents})


def _with_delegates(name: str, agents: Mapping[str, LoadedAgent]) -> list[LoadedAgent]:
    """The agent, and those among `agents` that its runs can reach."""
    names = [name]
    for each in names:
        targets = agents[each].config.delegates
        names += [target for target in targets if target in agents and target not in names]
    return [agents[each] for each in names]


def _profile(name: str, agents: Mapping[str, LoadedAgent]) -> Profile:
    queues: set[str] = set()
    limits: list[int | None] = []
    for agent in _with_delegates(name, agents):
        queues |= {tool.queue or "tools" for tool in agent.local_tools}
        if agent.config.mcp_servers:
            queues.add("tools")
        limits += [tool.max_concurrency for tool in agent.local_tools]
        model = agent.config.model
        limits += [model.max_concurrency, math.ceil((model.requests_per_minute or 0) / 60)]
    narrowest = min(filter(None, limits), default=None)
    own = agents[name]
    return Profile(sorted(queues), narrowest, bool(own.on_finish) or None, bool(own.config.delegates) or None)


def pass_on(runtime: Runtime, step: Step, *, has_taker: bool = False) -> bool:
    """Leave the step to another worker. Returns False, and does not, once it has waited too long for one.

    `has_taker` says that a live worker could do it, and then it waits for as long as that takes.
    """
    if step.passed_seconds >= MAX_DEPLOY_SECONDS and not has_taker:
        return False
    longest = _LONGEST_BESIDE_A_TAKER if has_taker else _LONGEST_SECONDS
    seconds = min(_FIRST_SECONDS * 2.0 ** min(step.passes, 20), longest)
    runtime.store(step.pass_on, seconds * random.uniform(0.5, 1))
    return True


def pass_on_agent(runtime: Runtime, step: Step) -> None:
    """This worker lacks the step's agent. An agent that no worker has had fails its run at once."""
    is_live = runtime.store(runtime.deployment.knows_agent, step.agent_id)
    was_known = (
        is_live or step.run.turns or runtime.store(runtime.deployment.was_offered, f"agent {step.agent_id}")
    )
    if was_known and pass_on(runtime, step, has_taker=is_live):
        return
    if isinstance(step, FinishStep):
        logger.warning("No worker has agent %s, so its on_finish missed run %s", step.agent_id, step.run_id)
        runtime.store(step.close)
    else:
        waited = f" No worker has had it for {MAX_DEPLOY_SECONDS // 60} minutes." if was_known else ""
        known = ", ".join(sorted(runtime.agents))
        runtime.store(step.fail_run, f"Unknown agent {step.agent_id!r}.{waited} The workers have: {known}")
