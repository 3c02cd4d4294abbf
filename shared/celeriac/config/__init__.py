"""Agents: their settings, and how they are read from a file or from code."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from celeriac.config.loader import activate, load_agents
    from celeriac.config.masking import describe
    from celeriac.config.model_names import parse_model

__all__ = ["activate", "describe", "load_agents", "parse_model"]

_HOMES = {"activate": "loader", "describe": "masking", "load_agents": "loader", "parse_model": "model_names"}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that importing the models does not import the YAML parser.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
