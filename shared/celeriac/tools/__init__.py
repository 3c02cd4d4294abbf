"""Python functions as tools: how they are declared, checked and called."""

from celeriac.tools.context import Deferred, ToolContext, ToolError
from celeriac.tools.definition import DEFAULT_TIMEOUT, TOOL_NAME, Tool, as_tools, tool
from celeriac.tools.rendering import render_result

__all__ = [
    "DEFAULT_TIMEOUT",
    "TOOL_NAME",
    "Deferred",
    "Tool",
    "ToolContext",
    "ToolError",
    "as_tools",
    "render_result",
    "tool",
]
