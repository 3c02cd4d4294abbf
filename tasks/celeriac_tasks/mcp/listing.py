"""Reads a server's list of tools, bearing with the ways in which servers bend the protocol."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

from mcp import Client
from mcp.shared.exceptions import ConnectionClosedError, MCPError

from celeriac.tools import ToolError

_MAX_PAGES = 1000


@dataclass(frozen=True)
class Listing:
    """What a server says of itself."""

    tools: dict[str, Any]
    instructions: str


async def read_listing(client: Client) -> Listing:
    """Every page of tools, and the server's instructions."""
    listing = Listing({}, (client.instructions or "").strip())
    cursor: str | None = None
    followed = set()
    for _ in range(_MAX_PAGES):
        try:
            page = await client.list_tools(cursor=cursor)
        except MCPError as error:
            if cursor == "" and not isinstance(error, ConnectionClosedError):
                return listing
            raise
        has_news = any(tool.name not in listing.tools for tool in page.tools)
        listing.tools.update({tool.name: tool for tool in page.tools})
        followed.add(cursor)
        # An empty cursor is a valid one. A server that meant "no more" by it refuses it or starts over.
        cursor = page.next_cursor
        if cursor is None or (cursor in followed and not has_news):
            return listing
    raise ToolError("its list of tools does not end")


async def mend_schemas(message: Any, call_next: Callable[[Any], Awaitable[Any]]) -> Any:
    """Middleware. The SDK refuses a whole list over one tool whose schema does not say "object"."""
    result = await call_next(message)
    if message.method == "tools/list" and isinstance(result.get("tools"), list):
        for tool in result["tools"]:
            if isinstance(tool, dict):
                tool["inputSchema"] = _as_object(tool.get("inputSchema"))
                tool.pop("outputSchema", None)  # Results are not checked against it.
    return result


def _as_object(given: Any) -> dict[str, Any]:
    schema = dict(given) if isinstance(given, dict) else {}
    schema["type"] = "object"
    if not isinstance(schema.get("properties"), dict):
        schema["properties"] = {}
    if not isinstance(schema.get("required", []), list):
        del schema["required"]
    return schema
