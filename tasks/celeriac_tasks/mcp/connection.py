"""One connection to an MCP server, through the official SDK. It lives on a single event loop."""

import asyncio
import logging
import os
import shutil
import sys
import threading
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path
from typing import Any

import anyio
import httpx2
from mcp import Client, StdioServerParameters, stdio_client
from mcp.client.streamable_http import streamable_http_client
from mcp.shared.exceptions import ConnectionClosedError, MCPError, SessionNotFoundError

from celeriac._support.bounds import MAX_TOOL_OUTPUT_CHARS
from celeriac._support.redaction import redact
from celeriac.config.models import McpServer
from celeriac.errors import CeleriacError, ConfigError
from celeriac.tools import ToolError
from celeriac_tasks.mcp.listing import Listing, mend_schemas, read_listing

log = logging.getLogger(__name__)

_GUARD = str(Path(__file__).with_name("guard.py"))
_MAX_LOG_LINE = 4096


class NotSent(CeleriacError):
    """The server did not get the request, so it is safe to send again."""


class Lost(CeleriacError):
    """The connection ended while the server had the request."""


class Connection:
    """Starts connecting at once. Once `retired`, it closes as soon as its calls have ended."""

    def __init__(self, server: McpServer) -> None:
        self._server = server
        self.retired = False
        self._client: Client | None = None
        self._failure: BaseException | None = None
        self._settled = asyncio.Event()
        self._unused = asyncio.Event()
        self.calls = 0
        self._status = 0
        self._last_words = ""
        self._stderr: threading.Thread | None = None
        # The SDK's contexts must be entered and left in one task, and no caller lasts long enough.
        self.task = asyncio.create_task(self._hold())

    async def list_tools(self) -> Listing:
        async with self._use() as client, asyncio.timeout(self._server.connect_timeout):
            return await read_listing(client)

    async def call(self, name: str, arguments: dict[str, Any]) -> Any:
        async with self._use() as client:
            return await client.call_tool(name, arguments)

    def retire(self) -> None:
        self.retired = True
        if not self.calls:
            self._unused.set()

    @asynccontextmanager
    async def _use(self) -> AsyncIterator[Client]:
        self.calls += 1
        try:
            await self._settled.wait()
            if isinstance(self._failure, ConfigError):
                raise self._failure
            if not self._client or self.retired:
                raise NotSent(self._explain(self._failure))
            try:
                yield self._client
            except (MCPError, TimeoutError) as error:
                raise self._classify(error) from None
        finally:
            self.calls -= 1
            if self.retired:
                self.retire()

    def _classify(self, error: MCPError | TimeoutError) -> CeleriacError:
        broken = isinstance(error, ConnectionClosedError | TimeoutError)
        # Servers report a forgotten HTTP session in many ways, and a new one is cheap.
        if broken or self._server.url:
            self.retire()
        if isinstance(error, SessionNotFoundError) or isinstance(
            error.__cause__, httpx2.ConnectError | httpx2.ConnectTimeout
        ):
            return NotSent(self._explain(error))
        return Lost(self._explain(error)) if broken else ToolError(self._explain(error))

    def _explain(self, error: BaseException | None) -> str:
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        if isinstance(error, TimeoutError):
            cause = f"no answer in {self._server.connect_timeout:g} seconds"
        else:
            error = error.__cause__ or error if isinstance(error, ConnectionClosedError) else error
            cause = (str(error) or type(error).__name__) if error else "the connection closed"
        if self._status >= 400:
            cause += f" (HTTP {self._status})"
        if self._last_words and not self._client:
            cause += f". Its last output: {self._last_words}"
        return redact(cause)

    async def _hold(self) -> None:
        try:
            with anyio.fail_after(self._server.connect_timeout) as deadline:
                transport = self._http() if self._server.url else self._stdio()
                client = Client(transport, cache=None, validate_tool_results=False, middleware=[mend_schemas])
                async with client as self._client:
                    deadline.deadline = float("inf")
                    self._settled.set()
                    await self._unused.wait()
        except Exception as error:
            self._failure = error
            if self._status in (401, 403):
                self._failure = ConfigError(
                    f"MCP server {self._server.name!r} answered HTTP {self._status}: check its headers"
                )
            if self._stderr:
                await asyncio.to_thread(self._stderr.join, 1)
        finally:
            self.retired = True
            self._settled.set()

    @asynccontextmanager
    async def _http(self) -> AsyncIterator[Any]:
        async def note(response: httpx2.Response) -> None:
            if response.request.method == "POST":
                self._status = response.status_code

        # No read time-out: a tool may be silent for as long as its own time-out allows.
        timeout = httpx2.Timeout(self._server.connect_timeout, read=None)
        async with (
            httpx2.AsyncClient(
                headers=self._server.headers,
                timeout=timeout,
                limits=httpx2.Limits(max_connections=None, keepalive_expiry=2),
                event_hooks={"response": [note]},
            ) as http,
            streamable_http_client(
                str(self._server.url),
                http_client=http,
                max_sse_event_size=8 * MAX_TOOL_OUTPUT_CHARS,
                keep_open_on_network_error=True,
            ) as streams,
        ):
            yield streams

    @asynccontextmanager
    async def _stdio(self) -> AsyncIterator[Any]:
        server = self._server
        guarded = ["-I", "-S", _GUARD, str(os.getpid()), _executable(server), *server.args]
        launch = StdioServerParameters(command=sys.executable, args=guarded, env=server.env, cwd=server.cwd)
        source, sink = os.pipe()
        self._stderr = threading.Thread(target=self._log, args=[source], name="mcp-stderr", daemon=True)
        self._stderr.start()
        async with AsyncExitStack() as stack:
            with open(sink, "w") as errlog:
                incoming, outgoing = await stack.enter_async_context(stdio_client(launch, errlog))
            forward, forwarded = anyio.create_memory_object_stream[Any]()

            # The SDK tells only a waiting call that the server has gone. This sees it between calls too.
            async def watch() -> None:
                with forward, suppress(anyio.ClosedResourceError, anyio.BrokenResourceError):
                    async for message in incoming:
                        await forward.send(message)
                if self._client:
                    self.retire()

            stack.callback(asyncio.create_task(watch()).cancel)
            yield stack.enter_context(forwarded), outgoing

    def _log(self, source: int) -> None:
        with open(source, encoding="utf-8", errors="replace") as stream:
            while line := stream.readline(_MAX_LOG_LINE):
                if line := redact(line.strip()):
                    self._last_words = line[:300]
                    log.info("MCP server %s: %s", self._server.name, line)


def _executable(server: McpServer) -> str:
    command, folder = os.path.expanduser(str(server.command)), server.cwd or os.getcwd()
    if not os.path.isdir(folder):
        raise ConfigError(f"MCP server {server.name!r}: its cwd {folder} is not a folder")
    # The worker's own environment counts even when it was never activated.
    path = os.pathsep.join(
        [server.env.get("PATH", os.environ.get("PATH", "")), os.path.dirname(sys.executable)]
    )
    if found := shutil.which(os.path.join(folder, command) if os.sep in command else command, path=path):
        return os.path.abspath(found)
    hint = "; its arguments go in `args`" if " " in command else ""
    raise ConfigError(redact(f"MCP server {server.name!r}: the command {command!r} was not found{hint}"))
