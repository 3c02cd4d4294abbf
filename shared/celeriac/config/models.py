"""An agent and its sections, under one import path."""

from celeriac.config.agent import Agent
from celeriac.config.sections import (
    CompactConfig,
    ContextConfig,
    Limits,
    McpServer,
    ModelConfig,
    Placement,
    Price,
    Section,
    Strategy,
    SummaryConfig,
    Threshold,
)

__all__ = [
    "Agent",
    "CompactConfig",
    "ContextConfig",
    "Limits",
    "McpServer",
    "ModelConfig",
    "Placement",
    "Price",
    "Section",
    "Strategy",
    "SummaryConfig",
    "Threshold",
]
