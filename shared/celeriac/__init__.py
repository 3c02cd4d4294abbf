"""Durable LLM agent jobs on Celery workers. Everything public is named here or in `celeriac.testing`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from celeriac.client.asynchronous import AsyncClient, AsyncRun, AsyncSession
    from celeriac.client.blocking import Client, Run, Session
    from celeriac.config import load_agents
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
    from celeriac.messages import Message, Reasoning, ToolCall, Usage
    from celeriac.results import Approval, Result, RunInfo
    from celeriac.tokens import EstimatingCounter, TokenCounter, count_approx_tokens
    from celeriac.tools import ToolContext, ToolError, tool
    from celeriac.windows import context_limit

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

__all__ = [
    "Approval",
    "AsyncClient",
    "AsyncRun",
    "AsyncSession",
    "CeleriacError",
    "Client",
    "ConfigError",
    "EstimatingCounter",
    "Event",
    "InputError",
    "Message",
    "NotFoundError",
    "Reasoning",
    "Result",
    "Run",
    "RunInfo",
    "Session",
    "StateError",
    "StoreError",
    "StoreUnavailableError",
    "TokenCounter",
    "ToolCall",
    "ToolContext",
    "ToolError",
    "Usage",
    "context_limit",
    "count_approx_tokens",
    "load_agents",
    "tool",
]


def __getattr__(name: str) -> Any:
    if name in __all__:
        for home in _HOMES:
            if value := getattr(import_module(f"celeriac.{home}"), name, None):
                globals()[name] = value
                return value
    raise AttributeError(f"module 'celeriac' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
