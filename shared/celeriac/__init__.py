"""Durable LLM agent jobs on Celery workers. Everything public is named here or in `celeriac.testing`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from celeriac.attachments import Attachment
    from celeriac.client.asynchronous import AsyncClient, AsyncRun, AsyncSession
    from celeriac.client.blocking import Client, Run, Session
    from celeriac.config import load_agents
    from celeriac.config.agent import Agent
    from celeriac.errors import (
        CeleriacError,
        ConfigError,
        InputError,
        NotFoundError,
        StateError,
        StoreError,
        StoreUnavailableError,
    )
    from celeriac.events import Event
    from celeriac.messages import Message, Reasoning, ToolCall, ToolSchema, Usage
    from celeriac.results import (
        Approval,
        Overview,
        PendingCall,
        QueueInfo,
        Result,
        RunInfo,
        Status,
        WorkerInfo,
    )
    from celeriac.tokens import EstimatingCounter, TokenCounter, count_approx_tokens
    from celeriac.tools import Deferred, Tool, ToolContext, ToolError, tool
    from celeriac.windows import context_limit

    __version__: str

# Searched in this order on first use, lightest first, so that a program loads only what it needs.
_HOMES = (
    "errors",
    "messages",
    "events",
    "results",
    "tokens",
    "windows",
    "tools",
    "client.blocking",
    "client.asynchronous",
    "config",
)
# A module of agents needs no client, so it does not wait for one to load.
_OWN_HOMES = {"Agent": "config.agent"}

__all__ = [
    "Agent",
    "Approval",
    "AsyncClient",
    "AsyncRun",
    "AsyncSession",
    "Attachment",
    "CeleriacError",
    "Client",
    "ConfigError",
    "Deferred",
    "EstimatingCounter",
    "Event",
    "InputError",
    "Message",
    "NotFoundError",
    "Overview",
    "PendingCall",
    "QueueInfo",
    "Reasoning",
    "Result",
    "Run",
    "RunInfo",
    "Session",
    "StateError",
    "Status",
    "StoreError",
    "StoreUnavailableError",
    "TokenCounter",
    "Tool",
    "ToolCall",
    "ToolContext",
    "ToolError",
    "ToolSchema",
    "Usage",
    "WorkerInfo",
    "context_limit",
    "count_approx_tokens",
    "load_agents",
    "tool",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        from importlib.metadata import version

        return globals().setdefault(name, version("celeriac"))
    if name in __all__:
        for home in [_OWN_HOMES[name]] if name in _OWN_HOMES else _HOMES:
            if value := getattr(import_module(f"celeriac.{home}"), name, None):
                globals()[name] = value
                return value
    raise AttributeError(f"module 'celeriac' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
