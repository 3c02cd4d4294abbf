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
    return Stock(offers, {name: _profile(agent) for name, agent in agents.items()})


def _profile(agent: LoadedAgent) -> Profile:
    queues = {tool.queue or "tools" for tool in agent.local_tools}
    if agent.config.mcp_servers:
        queues.add("tools")
    model = agent.config.model
    limits = [tool.max_concurrency for tool in agent.local_tools]
    limits += [model.max_concurrency, model.requests_per_minute and math.ceil(model.requests_per_minute / 60)]
    return Profile(sorted(queues), min(filter(None, limits), default=None), bool(agent.on_finish) or None)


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
