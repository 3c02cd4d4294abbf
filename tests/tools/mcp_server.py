"""A real MCP server for the tests: stdio by default, or HTTP on the loopback port given."""

import os
import subprocess
import sys
import time
from pathlib import Path

import anyio
from mcp.server.mcpserver import Image, MCPServer
from mcp.server.mcpserver.exceptions import ToolError

server = MCPServer("tests", log_level="WARNING")


@server.tool()
def add(a: int, b: int) -> int:
    """Add two numbers."""
    return a + b


@server.tool()
def pid() -> int:
    return os.getpid()


@server.tool()
def variable(name: str) -> str:
    return os.environ.get(name, "unset")


@server.tool(structured_output=False)
def repeat(text: str, times: int) -> str:
    return text * times


@server.tool()
def refuse() -> str:
    raise ToolError("out of stock")


@server.tool(name="chart.draw")
def draw() -> Image:
    return Image(data=b"\x89PNG\r\n\x1a\n and a picture", format="png")


@server.tool()
async def wait(log: str) -> str:
    Path(log).write_text("started")
    try:
        await anyio.sleep(60)
    finally:
        Path(log).write_text("stopped")
    return "done"


@server.tool()
def die_once(log: str) -> str:
    first = not Path(log).exists()
    with open(log, "a") as file:
        file.write("ran\n")
    if first:
        os._exit(1)
    return "survived"


@server.tool()
async def hang(log: str) -> str:
    """Blocks the event loop, so the server cannot see its input close, and leaves a child of its own."""
    child = subprocess.Popen(["sleep", "60"])
    Path(log).write_text(f"{os.getpid()} {child.pid}")
    time.sleep(60)
    return "done"


def serve_http(port):
    import uvicorn
    from starlette.responses import Response

    inner = server.streamable_http_app()

    async def app(scope, receive, send):
        headers = dict(scope.get("headers", ()))
        if scope["type"] == "http" and headers.get(b"authorization") != b"Bearer let-me-in":
            return await Response(status_code=401)(scope, receive, send)
        # A server from before the stateless protocol: it knows no discovery, and keeps sessions.
        if headers.get(b"x-era") == b"sessions" and headers.get(b"mcp-method") == b"server/discover":
            return await Response(status_code=400)(scope, receive, send)
        return await inner(scope, receive, send)

    uvicorn.run(app, host="127.0.0.1", port=port, log_level="error")


if __name__ == "__main__":
    if sys.argv[1:]:
        serve_http(int(sys.argv[1]))
    else:
        server.run()
