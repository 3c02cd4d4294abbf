"""Offers an MCP server's tools as plain ones. The SDK is imported only when an agent has a server."""

import atexit
import functools
import hashlib
import json
import logging
import re
import threading
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, TypeVar

from celeriac._support.extras import how_to_install
from celeriac._support.redaction import redact
from celeriac.config.models import McpServer
from celeriac.errors import CeleriacError, ConfigError
from celeriac.tools import TOOL_NAME, Tool, ToolContext, ToolError
from celeriac.tools.rendering import Output
from celeriac.tools.run_headers import mentions_deps
from celeriac.tools.signatures import BrokenSchemaError, Signature
from celeriac_tasks.mcp.hub import Address, Hub
from celeriac_tasks.mcp.results import read_result

if TYPE_CHECKING:
    from celeriac_tasks.mcp.connection import Connection

T = TypeVar("T")

log = logging.getLogger(__name__)


class McpUnavailableError(CeleriacError):
    """The server cannot be reached. Trying again later repeats nothing that must not be repeated."""


@dataclass(frozen=True)
class Offer:
    """What a server gives to a run. It holds nothing from the run's deps: each call brings its own."""

    server: McpServer
    tools: list[Tool]
    instructions: str
    """What the server tells the model, under a line that names it."""


def missing_sdk(server: McpServer) -> str | None:
    """What to tell the user if the MCP SDK is not installed."""
    if find_spec("mcp"):
        return None
    return f"MCP server {server.name!r} needs the MCP SDK: {how_to_install('mcp')}"


def offer_of(server: McpServer, deps: dict[str, Any]) -> Offer:
    """Connect, and list the server's tools. Raises `McpUnavailableError` or `ConfigError`."""
    if problem := missing_sdk(server):
        raise ConfigError(problem)
    try:
        listing = _request(Address.of(server, deps), lambda it: it.list_tools(), repeatable=True)
    except ToolError as error:
        raise McpUnavailableError(f"MCP server {server.name!r} did not list its tools: {error}") from None
    _check_names(server, listing.tools)
    # Sorted, so that every worker sends the same list and prompt caches hit.
    names = sorted(name for name in listing.tools if server.tools is None or name in server.tools)
    tools: list[Tool] = [_McpTool(server, listing.tools[name]) for name in names]
    if not tools or not listing.instructions:
        return Offer(server, tools, "")
    naming = f", whose tools' names start with {server.prefix!r} here" if server.prefix else ""
    return Offer(server, tools, f"From the MCP server {server.name!r}{naming}:\n{listing.instructions}")


def _check_names(server: McpServer, listed: Collection[str]) -> None:
    for key in ("tools", "idempotent", "requires_approval"):
        names = getattr(server, key)
        if isinstance(names, tuple) and (missing := [name for name in names if name not in listed]):
            problem = (
                f"MCP server {server.name!r} has no tool {missing[0]!r}, which `{key}` names. "
                f"It has: {', '.join(listed) or 'none'}"
            )
            if not mentions_deps(server.headers):
                raise ConfigError(problem)
            # It may be a slip, or a tool that only other users are shown.
            log.warning("With one run's headers, %s", redact(problem))


class _McpTool(Tool):
    """The server checks the arguments. They are checked here only to spare a person a useless question."""

    def __init__(self, server: McpServer, listed: Any) -> None:
        self._server = server
        self._remote_name: str = listed.name
        self._input_schema: dict[str, Any] = listed.input_schema
        super().__init__(
            lambda **arguments: self._call(arguments, {}, None),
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
        if self.requires_approval and self._readable_signature:
            with suppress(BrokenSchemaError):
                _, arguments = self._readable_signature.bind(arguments, context)
        return functools.partial(self._call, arguments, context.deps, context.stop)

    @functools.cached_property
    def _readable_signature(self) -> Signature | None:
        """None if the schema uses a dialect or patterns that Python cannot read."""
        try:
            return Signature(self.name, self.function, self._input_schema)
        except ConfigError:
            return None

    def _call(
        self, arguments: dict[str, Any], deps: dict[str, Any], stop: threading.Event | None
    ) -> Output | str:
        result = _request(
            Address.of(self._server, deps),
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
    address: Address,
    send: Callable[["Connection"], Awaitable[T]],
    *,
    repeatable: bool,
    stop: threading.Event | None = None,
) -> T:
    from celeriac_tasks.mcp.connection import Lost, NotSent

    hub, server = Hub.current(), address.server

    async def attempt() -> T:
        # A connection that was already open may have gone stale, so it earns one more try.
        for is_last in (not hub.is_connected(address), True):
            try:
                with hub.using(address) as connection:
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


def close_connections() -> None:
    """End this process's sessions and servers in good order. A later call connects again."""
    Hub.close_current()


atexit.register(close_connections)
