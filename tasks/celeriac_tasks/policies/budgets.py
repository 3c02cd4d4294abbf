"""A run's limits."""

from collections.abc import Mapping
from dataclasses import replace

from celeriac.config.models import Agent, Limits
from celeriac.errors import ConfigError
from celeriac.store.records import RunRecord
from celeriac.store.steps import TurnStep
from celeriac_tasks.providers.pricing import has_price

_CALL_LIMITS = ("max_tool_calls", "max_parallel_tools")


def limits_of(run: RunRecord, own: Limits) -> Limits:
    """The lowest of the agent's limits, those given at submission, and those of the run's earlier turns.

    During a deploy those turns may have had another agents file.
    """
    stored = {
        "max_total_tokens": run.max_tokens,
        "max_cost": run.max_cost,
        "timeout_seconds": run.timeout and run.timeout / 1000,
    }
    lower: dict[str, float] = {}
    for name, value in (*run.limits.items(), *run.state.limits.items(), *stored.items()):
        current = lower.get(name, getattr(own, name, 0))
        if value is not None and (current is None or value < current):
            lower[name] = value
    return own.model_copy(update=lower) if lower else own


def keep_call_limits(step: TurnStep, limits: Limits) -> None:
    """Leave the limits on tool calls for the run's later turns. The store keeps the others itself."""
    kept: dict[str, float] = {name: getattr(limits, name) for name in _CALL_LIMITS}
    if kept != step.state.limits:
        step.set_state(replace(step.state, limits=kept))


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
