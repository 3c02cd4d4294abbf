"""What an agent's models are offered: its own tools, and those that its MCP servers list for a run."""

import hashlib
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from celeriac._support.awaiting import waiter
from celeriac._support.codec import dumps
from celeriac.config.models import Agent, McpServer
from celeriac.errors import ConfigError
from celeriac.messages import ToolSchema
from celeriac.tools import Tool
from celeriac.tools.run_headers import values_for
from celeriac_tasks.context import ContextManager
from celeriac_tasks.context.base import Send, Situation, Summarize
from celeriac_tasks.mcp.tools import Offer, offer_of
from celeriac_tasks.runtime.calling import wait_for

_MAX_TOOLKITS = 256


@dataclass(frozen=True)
class Toolkit:
    """The tools of a run, and what depends on them."""

    tools: Mapping[str, Tool]
    schemas: tuple[ToolSchema, ...]
    instructions: str
    """The agent's, with those of its MCP servers."""
    contexts: tuple[ContextManager, ...]
    """One for each of the agent's models, whose windows differ."""


@dataclass
class _Slot:
    """Has a lock of its own, so that a server that is slow for one user holds up no other."""

    toolkit: Toolkit | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)


@dataclass(frozen=True)
class _Preamble:
    """What every request starts with."""

    instructions: str
    schemas: tuple[ToolSchema, ...]

    def __hash__(self) -> int:
        return hash((self.instructions, *(schema.name for schema in self.schemas)))


class _Context(ContextManager):
    """Has an async `compress` function run on the loop that tools and hooks share."""

    def prepare(self, situation: Situation) -> Send | Summarize:
        before = waiter.set(wait_for)
        try:
            return super().prepare(situation)
        finally:
            waiter.reset(before)


class Toolkits:
    """One agent's toolkits: one for each set of headers that recent runs have sent to its servers."""

    def __init__(self, config: Agent, local_tools: Sequence[Tool], demand: str) -> None:
        """`demand` is the last of the instructions, which says what form the answer must have."""
        self._config = config
        self._local_tools = local_tools
        self._demand = demand
        self._slot = lru_cache(_MAX_TOOLKITS)(lambda digest: _Slot())
        # Most users of a server are offered the same tools.
        self._contexts = lru_cache(_MAX_TOOLKITS)(self._build_contexts)
        self.local = self._build([])

    def for_run(self, deps: dict[str, Any]) -> Toolkit:
        """On first use with these headers, this asks the agent's MCP servers for their tools."""
        if not (servers := self._config.mcp_servers):
            return self.local
        values = [values_for(server.name, server.headers, deps) for server in servers]
        slot = self._slot(hashlib.sha256(dumps(values)).digest())  # A digest, so that no token is kept.
        with slot.lock:
            if slot.toolkit is None:
                slot.toolkit = self._build([offer_of(server, deps) for server in servers])
            return slot.toolkit

    def _build(self, offers: list[Offer]) -> Toolkit:
        tools = _by_name(self._local_tools, offers)
        schemas = tuple(tool.schema for tool in tools.values())
        parts = [self._config.instructions, *(offer.instructions for offer in offers), self._demand]
        instructions = "\n\n".join(filter(None, parts))
        return Toolkit(tools, schemas, instructions, self._contexts(_Preamble(instructions, schemas)))

    def _build_contexts(self, preamble: _Preamble) -> tuple[ContextManager, ...]:
        config = self._config
        return tuple(
            _Context(
                config.model_copy(update={"model": model}), model, preamble.instructions, preamble.schemas
            )
            for model in (config.model, *config.fallback_models)
        )


def _by_name(local_tools: Sequence[Tool], offers: list[Offer]) -> dict[str, Tool]:
    tools: dict[str, Tool] = {}
    for tool in local_tools:
        if tools.setdefault(tool.name, tool) is not tool:
            raise ConfigError(f"Two tools have the name {tool.name!r}")
    owners: dict[str, McpServer] = {}
    for offer in offers:
        for tool in offer.tools:
            if tool.name in tools:
                raise _clash(tool.name, owners.get(tool.name), offer.server)
            tools[tool.name], owners[tool.name] = tool, offer.server
    return tools


def _clash(name: str, first: McpServer | None, second: McpServer) -> ConfigError:
    owner = f"MCP server {first.name!r}" if first else "the agent"
    return ConfigError(
        f"Two tools have the name {name!r}: one of {owner}, and one of MCP server {second.name!r}. "
        "Give a server a `prefix`, or leave the tool out of its `tools`"
    )
