"""A run's limits: the agent's, lowered by those given at submission."""

from celeriac.config.models import Limits
from celeriac.store.steps import TurnStep
from celeriac_tasks.agents import require_prices
from celeriac_tasks.runtime import Job


def lowered(limits: Limits, asked: dict[str, float]) -> Limits:
    if not asked:
        return limits
    own = limits.model_dump()
    return limits.model_copy(
        update={name: value for name, value in asked.items() if own[name] is None or value < own[name]}
    )


def apply(job: Job[TurnStep]) -> Limits:
    """Hand the store the limits that it enforces. Only workers have the agents file, so a turn does this."""
    step, agent = job.step, job.agent
    limits = lowered(agent.config.limits, step.limits)
    if step.configure(bool(agent.hooks), limits.max_total_tokens, limits.max_cost, limits.timeout_seconds):
        job.commit(step.record)
        if limits.max_cost:
            require_prices(agent.config, job.runtime.configs)
    return limits
