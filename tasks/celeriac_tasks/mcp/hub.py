"""This process's connections to MCP servers, and the thread whose event loop alone touches them."""

import asyncio
import concurrent.futures
import contextvars
import os
import threading
from collections.abc import Coroutine, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from celeriac._support.redaction import keeping_secret
from celeriac.config.models import McpServer
from celeriac.tools import ToolError
from celeriac.tools.run_headers import fill, values_for

if TYPE_CHECKING:
    from celeriac_tasks.mcp.connection import Connection

T = TypeVar("T")

MAX_IDLE_CONNECTIONS = 32
"""Of those whose headers come from a run. The busy ones are as many as the worker has steps running."""
IDLE_SECONDS = 120
_POLL_SECONDS = 0.05
_CLOSE_SECONDS = 5
# Agents that differ only in which tools they take, and how, share one connection.
_IDENTITY = {"name", "command", "args", "env", "cwd", "url", "headers"}


@dataclass(frozen=True)
class Address:
    """A server as one run reaches it. Runs share a connection only if their keys are equal."""

    server: McpServer
    key: str = field(repr=False)
    run_values: list[str] = field(repr=False)
    """What the run's deps put in the headers."""

    @classmethod
    def of(cls, server: McpServer, deps: dict[str, Any]) -> "Address":
        """Raises `ConfigError` if the headers need something that `deps` cannot give."""
        if values := values_for(server.name, server.headers, deps):
            server = server.model_copy(update={"headers": fill(server.headers, values)})
        return cls(server, server.model_dump_json(include=_IDENTITY), list(values.values()))


class Hub:
    """Keeps an agent's own connections for good, and those of runs for a while."""

    _by_process: dict[int, "Hub"] = {}  # noqa: RUF012

    def __init__(self) -> None:
        self._connections: dict[str, Connection] = {}
        self._idle: dict[Connection, asyncio.TimerHandle] = {}
        """The longest idle first, each with the timer that will close it."""
        self._tasks: set[asyncio.Task[None]] = set()
        self._loop = asyncio.new_event_loop()

    @classmethod
    def current(cls) -> "Hub":
        """This process's hub."""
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
        """Close this process's connections, if it has any."""
        if hub := cls._by_process.get(os.getpid()):
            closing = asyncio.run_coroutine_threadsafe(hub._close(), hub._loop)
            concurrent.futures.wait([closing], _CLOSE_SECONDS)

    def run(self, work: Coroutine[Any, Any, T], stop: threading.Event) -> T:
        """From any thread, run this on the hub's loop. The other methods are for such work."""
        if stop.is_set():
            work.close()
            raise ToolError("The call was cancelled.")
        future = asyncio.run_coroutine_threadsafe(work, self._loop)
        while not concurrent.futures.wait([future], _POLL_SECONDS).done:
            if stop.is_set() and future.cancel():
                raise ToolError("The call was cancelled.")
        return future.result()

    def is_connected(self, address: Address) -> bool:
        """Whether `using` would give a connection that exists already."""
        connection = self._connections.get(address.key)
        return connection is not None and not connection.retired

    @contextmanager
    def using(self, address: Address) -> Iterator["Connection"]:
        """The address's connection, which is opened if need be."""
        if not self.is_connected(address):
            # It outlasts the step that opens it, so it takes none of that step's context along.
            contextvars.Context().run(self._open, address)
        connection = self._connections[address.key]
        self._end_idling(connection)
        try:
            yield connection
        finally:
            if address.run_values and not connection.calls and not connection.retired:
                self._start_idling(connection)

    def _open(self, address: Address) -> None:
        from celeriac_tasks.mcp.connection import Connection

        # What the SDK logs for this connection is masked for as long as it lives, and no longer.
        with keeping_secret(address.run_values):
            connection = self._connections[address.key] = Connection(address.server)
        self._tasks.add(connection.task)
        connection.task.add_done_callback(partial(self._forget, address.key, connection))

    def _forget(self, key: str, connection: "Connection", task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        self._end_idling(connection)
        if self._connections.get(key) is connection:
            del self._connections[key]

    def _start_idling(self, connection: "Connection") -> None:
        self._idle[connection] = self._loop.call_later(IDLE_SECONDS, self._retire, connection)
        while len(self._idle) > MAX_IDLE_CONNECTIONS:
            self._retire(next(iter(self._idle)))

    def _end_idling(self, connection: "Connection") -> None:
        if timer := self._idle.pop(connection, None):
            timer.cancel()

    def _retire(self, connection: "Connection") -> None:
        self._end_idling(connection)
        connection.retire()

    async def _close(self) -> None:
        for connection in self._connections.values():
            self._retire(connection)
        await asyncio.gather(*self._tasks, return_exceptions=True)
