"""An agent ready to run: its tools, hooks and providers, imported and built once per process."""

import inspect
import sys
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from celeriac._support.imports import name_of, resolve
from celeriac.config.models import Agent
from celeriac.errors import ConfigError
from celeriac.tools import Tool, as_tools
from celeriac_tasks.context.base import Archive
from celeriac_tasks.context.recall import recall_tools
from celeriac_tasks.context.summarizer import for_summaries
from celeriac_tasks.mcp.tools import missing_sdk
from celeriac_tasks.policies import delegation
from celeriac_tasks.policies.budgets import require_prices
from celeriac_tasks.policies.finalize import forces_calls
from celeriac_tasks.policies.output import OutputFormat
from celeriac_tasks.runtime.logs import logger
from celeriac_tasks.runtime.models import Chain, Model
from celeriac_tasks.runtime.toolkits import Toolkit, Toolkits


class LoadedAgent:
    def __init__(
        self, config: Agent, others: Mapping[str, Agent], open_archive: Callable[[str], Archive]
    ) -> None:
        self.config = config
        try:
            self.models = tuple(Model(model) for model in (config.model, *config.fallback_models))
            summary = config.context.summary.model
            if summary:
                self.summary_models = (Model(summary),) * len(self.models)
            else:
                self.summary_models = tuple(map(_as_summarizer, self.models))
            self.chain = Chain(self.models)
            self.summary_chains = tuple(Chain([model]) for model in self.summary_models)
            receiver = config.on_finish
            self.on_finish = None if receiver is None else _hook(receiver, "on_finish", "result")
            self.hooks = tuple(_hook(spec) for spec in config.hooks)
            self.output = None if config.output is None else OutputFormat(config.output)
            self.local_tools = [tool for spec in config.tools for tool in _tools(spec)]
            for tool in self.local_tools:
                _warn_if_celery_task(config.id, tool)
            if config.delegates:
                self.local_tools.append(delegation.delegate_tool(config, others))
            capped = any(tool.max_output_chars for tool in self.local_tools)
            self.local_tools += recall_tools(config, open_archive, capped=capped)
            # Built even if MCP servers will add to it: faults show at start, and summarizers need no server.
            self._toolkits = Toolkits(config, self.local_tools, self.output.demand if self.output else "")
            self.local_toolkit = self._toolkits.local
            if self.local_tools or config.mcp_servers:
                _warn_if_calls_are_forced(config.id, self.models)
            # Only a warning, since a worker that takes only summaries needs no server.
            if config.mcp_servers and (problem := missing_sdk(config.mcp_servers[0])):
                logger.warning("Agent %s: %s", config.id, problem)
            if config.limits.max_cost:
                require_prices(config, others)
        except ConfigError as error:
            raise ConfigError(f"Agent {config.id!r}: {error}") from None

    def toolkit(self, deps: dict[str, Any]) -> Toolkit:
        """The tools of a run with these deps. Raises `McpUnavailableError` or `ConfigError`."""
        return self._toolkits.for_run(deps)


def _as_summarizer(model: Model) -> Model:
    config = for_summaries(model.config)
    return model if config is model.config else Model(config)


def _tools(spec: object) -> list[Tool]:
    found = resolve(spec)
    try:
        return as_tools(found)
    except ConfigError as error:
        raise ConfigError(f"{name_of(spec)}: {error}") from None


def _warn_if_celery_task(agent_id: str, tool: Tool) -> None:
    function = tool.function
    while isinstance(function, partial):
        function = function.func
    tasks = sys.modules.get("celery.app.task")  # If it is not loaded, nothing is a task.
    if tasks and isinstance(function, tasks.Task):
        logger.warning(
            "The tool %s of agent %s is a Celery task. It runs inline, without the task's retries, "
            "queue or time limits. To send it, write a tool that calls delay() and raises Deferred",
            tool.name,
            agent_id,
        )


def _warn_if_calls_are_forced(agent_id: str, models: tuple[Model, ...]) -> None:
    for model in models:
        if forces_calls(model.config.options):
            logger.warning(
                "Agent %s: the tool_choice in the options of %s holds for every request, so every turn will "
                "call a tool, and a run cannot answer until limits.max_tool_calls is spent",
                agent_id,
                model.label,
            )


def _hook(spec: object, what: str = "hook", takes: str = "event") -> Callable[[Any], Any]:
    hook: Callable[[Any], Any] = resolve(spec)
    if not callable(hook):
        raise ConfigError(f"The {what} {name_of(spec)} is not callable")
    # A Celery task takes anything, and hands it to `run`.
    function = getattr(hook, "run", hook) if hasattr(hook, "apply_async") else hook
    try:
        # A decorator may supply some of the arguments, so only the outermost function counts.
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return hook  # Some built-in functions do not say what they take.
    try:
        signature.bind(None)
    except TypeError as error:
        raise ConfigError(
            f"The {what} {name_of(spec)} must take one argument, the {takes}: {error}"
        ) from None
    return hook


def check_agent(agent: Agent, others: Mapping[str, Agent] | None = None) -> list[str]:
    """Import and validate all that an agent names, with no server. Returns its tools' names."""

    def no_archive(session_id: str) -> Archive:
        raise ConfigError("No tool runs during a check")

    return [tool.name for tool in LoadedAgent(agent, others or {}, no_archive).local_tools]
