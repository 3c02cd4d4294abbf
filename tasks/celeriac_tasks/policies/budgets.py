"""A run's limits: the agent's, lowered by those given at submission."""

from collections.abc import Mapping

from celeriac.config.models import Agent, Limits
from celeriac.errors import ConfigError
from celeriac_tasks.providers.pricing import has_price


def lowered(limits: Limits, asked: dict[str, float]) -> Limits:
    if not asked:
        return limits
    own = limits.model_dump()
    return limits.model_copy(
        update={name: value for name, value in asked.items() if own[name] is None or value < own[name]}
    )


def require_prices(agent: Agent, others: Mapping[str, Agent]) -> None:
    """A cost limit that missed some of a run's calls would be no limit."""
    reachable = [agent]
    for each in reachable:
        reachable += [
            others[name] for name in each.delegates if name in others and others[name] not in reachable
        ]
        for model in (each.model, each.summary_model, *each.fallback_models):
            if not has_price(model):
                raise ConfigError(
                    f"limits.max_cost needs the price of {model.provider}:{model.name}, which is not known. "
                    "Give that model `price: {input: ..., output: ...}`, in US dollars per million tokens"
                )
