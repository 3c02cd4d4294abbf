"""Offers an MCP server's tools as plain ones. The SDK is imported only when an agent has a server."""

import asyncio
import atexit
import concurrent.futures
import functools
import hashlib
import json
import os
import re
import threading
from collections.abc import Awaitable, Callable, Coroutine
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, TypeVar

from celeriac.config.models import McpServer
from celeriac.errors import CeleriacError, ConfigError
from celeriac.tools import TOOL_NAME, Tool, ToolContext, ToolError
from celeriac.tools.rendering import Output
from celeriac_tasks.mcp.results import read_result

if TYPE_CHECKING:
    from celeriac_tasks.mcp.connection import Connection

T = TypeVar("T")

_POLL_SECONDS = 0.05
_CLOSE_SECONDS = 5
# Agents that differ only in which tools they take, and how, share one connection.
_IDENTITY = {"name", "command", "args", "env", "cwd", "url", "headers"}


class McpUnavailableError(CeleriacError):
    """The server cannot be reached. Trying again later repeats nothing that must not be repeated."""


def mcp_tools(server: McpServer) -> list[Tool]:
    """Connect, and list the server's tools. Raises `McpUnavailableError` or `ConfigError`."""
    if not find_spec("mcp"):
        raise ConfigError(f"MCP server {server.name!r} needs the MCP SDK: pip install 'celeriac[mcp]'")
    try:
        listed = _request(server, lambda connection: connection.list_tools(), repeatable=True)
    except ToolError as error:
        raise McpUnavailableError(f"MCP server {server.name!r} did not list its tools: {error}") from None
    by_name = {item.name: item for item in listed}
    for key in ("tools", "idempotent", "requires_approval"):
        names = getattr(server, key)
        if isinstance(names, tuple) and (missing := [name for name in names if name not in by_name]):
            raise ConfigError(
                f"MCP server {server.name!r} has no tool {missing[0]!r}, which `{key}` names. "
                f"It has: {', '.join(by_name) or 'none'}"
            )
    # Sorted, so that every worker sends the same list and prompt caches hit.
    return [
        _McpTool(server, by_name[name]) for name in sorted(by_name if server.tools is None else server.tools)
    ]


class _McpTool(Tool):
    """The server checks the arguments: its schema may use a dialect or patterns that Python cannot."""

    def __init__(self, server: McpServer, listed: Any) -> None:
        self._server = server
        self._remote_name: str = listed.name
        self._input_schema: dict[str, Any] = {"type": "object", "properties": {}} | listed.input_schema
        super().__init__(
            lambda **arguments: self._call(arguments, None),
            name=_local_name(server.prefix + listed.name),
            description=listed.description or listed.title or "",
            timeout=server.timeout,
            idempotent=_applies(server.idempotent, listed.name),
            requires_approval=_applies(server.requires_approval, listed.name),
        )

    @property
    def parameters(self) -> dict[str, Any]:
        return self._input_schema

    def bind(self, arguments: dict[str, Any], context: ToolContext) -> Callable[[], Any]:
        try:
            json.dumps(arguments, ensure_ascii=False, allow_nan=False).encode()
        except ValueError:
            # The SDK would drop the whole connection over it.
            raise ToolError(f"Invalid arguments for {self.name}: they are not valid Unicode JSON.") from None
        return functools.partial(self._call, arguments, context.stop)

    def _call(self, arguments: dict[str, Any], stop: threading.Event | None) -> Output | str:
        result = _request(
            self._server,
            lambda connection: connection.call(self._remote_name, arguments),
            repeatable=self.idempotent,
            stop=stop,
        )
        output = read_result(result)
        if result.is_error:
            raise ToolError(output.text or f"{self.name} failed, and gave no reason.")
        return output if output.attachments else output.text


def _applies(setting: bool | tuple[str, ...], name: str) -> bool:
    return setting if isinstance(setting, bool) else name in setting


def _local_name(name: str) -> str:
    """MCP allows names that providers refuse. The digest keeps `a.b` and `a_b` apart."""
    if TOOL_NAME.fullmatch(name):
        return name
    plain = re.sub(r"^(?![A-Za-z_])|[^A-Za-z0-9_-]", "_", name)
    return f"{plain[:57]}_{hashlib.sha256(name.encode()).hexdigest()[:6]}"


def _request(
    server: McpServer,
    send: Callable[["Connection"], Awaitable[T]],
    *,
    repeatable: bool,
    stop: threading.Event | None = None,
) -> T:
    from celeriac_tasks.mcp.connection import Connection, Lost, NotSent

    hub = _Hub.current()
    key = server.model_dump_json(include=_IDENTITY)

    async def attempt() -> T:
        # A connection that was already open may have gone stale, so it earns one more try.
        connection = hub.connections.get(key)
        for is_last in (not connection or connection.retired, True):
            if not (connection := hub.connections.get(key)) or connection.retired:
                connection = hub.keep(key, Connection(server))
            try:
                return await send(connection)
            except (Lost, NotSent) as error:
                if isinstance(error, Lost) and not repeatable:
                    raise ToolError(
                        f"The connection to MCP server {server.name!r} ended during the call ({error}). "
                        "The outcome is unknown: it may or may not have taken effect."
                    ) from None
                cause = str(error)
                if is_last:
                    break
        raise McpUnavailableError(f"MCP server {server.name!r} cannot be reached: {cause}")

    return hub.run(attempt(), stop or threading.Event())


class _Hub:
    """This process's connections, and the thread whose event loop alone touches them."""

    _by_process: dict[int, "_Hub"] = {}  # noqa: RUF012

    def __init__(self) -> None:
        self.connections: dict[str, Connection] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._loop = asyncio.new_event_loop()

    @classmethod
    def current(cls) -> "_Hub":
        # A forked child gets its own. It keeps the parent's unused, as collecting that would end its servers.
        if not (hub := cls._by_process.get(os.getpid())):
            fresh = cls()
            if (hub := cls._by_process.setdefault(os.getpid(), fresh)) is fresh:
                threading.Thread(target=hub._loop.run_forever, name="mcp", daemon=True).start()
            else:
                fresh._loop.close()
        return hub

    @classmethod
    def close_current(cls) -> None:
        if hub := cls._by_process.get(os.getpid()):
            concurrent.futures.wait(
                [asyncio.run_coroutine_threadsafe(hub._close(), hub._loop)], _CLOSE_SECONDS
            )

    def keep(self, key: str, connection: "Connection") -> "Connection":
        self.connections[key] = connection
        self._tasks.add(connection.task)
        connection.task.add_done_callback(self._tasks.discard)
        return connection

    def run(self, work: Coroutine[Any, Any, T], stop: threading.Event) -> T:
        if stop.is_set():
            work.close()
            raise ToolError("The call was cancelled.")
        future = asyncio.run_coroutine_threadsafe(work, self._loop)
        while not concurrent.futures.wait([future], _POLL_SECONDS).done:
            if stop.is_set() and future.cancel():
                raise ToolError("The call was cancelled.")
        return future.result()

    async def _close(self) -> None:
        for connection in self.connections.values():
            connection.retire()
        await asyncio.gather(*self._tasks, return_exceptions=True)


def close_connections() -> None:
    """End this process's sessions and servers in good order. A later call connects again."""
    _Hub.close_current()


atexit.register(close_connections)
