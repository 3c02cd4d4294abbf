"""The ASGI app: its routes, and what every request goes through."""

import asyncio
import os
from collections.abc import Awaitable, Callable

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route
from starlette.types import ASGIApp

from celeriac_workers.http import chat
from celeriac_workers.http.access import Access
from celeriac_workers.http.backend import Backends
from celeriac_workers.http.bodies import json_reply
from celeriac_workers.http.errors import ApiError, Json, explain
from celeriac_workers.http.exchanges import Exchange, Stop
from celeriac_workers.http.responses import handlers

Handler = Callable[[Exchange], Awaitable[Response]]

_HEALTH_SECONDS = 5


def create_app(
    url: str | None = None,
    *,
    namespace: str | None = None,
    api_key: str | None = None,
    check_access: bool = True,
) -> ASGIApp:
    """The app that `celeriac serve` runs, to mount in your own. It needs no lifespan events.

        app.mount("/agents", create_app())  # OpenAI(base_url="https://example.com/agents/v1")

    Args:
        url: Where Redis is, as for `Client`. It is first used by the first request.
        namespace: As for `Client`.
        api_key: The bearer token. Default: `CELERIAC_API_KEY`. With none, only programs on this machine
            are answered.
        check_access: False answers every request, for an app that authenticates them before they get here.

    Raises:
        ConfigError: The key cannot be sent in a header.
    """
    access = Access(api_key or key_from_env()) if check_access else None
    return build_app(Backends(url, namespace), access, Stop())


def key_from_env() -> str | None:
    """The bearer token, if one is set."""
    return os.environ.get("CELERIAC_API_KEY", "").strip() or None


def build_app(backends: Backends, access: Access | None, stop: Stop) -> Starlette:
    """The app, from its parts."""

    def route(method: str, path: str, handler: Handler, *, is_open: bool = False) -> Route:
        async def endpoint(request: Request) -> Response:
            try:
                if access and not is_open:
                    access.check(request)
                return await handler(Exchange(request, backends.current(), stop))
            except Exception as error:
                return _error_reply(error)

        return Route(path, endpoint, methods=[method])

    routes = [
        route("GET", "/health", _health, is_open=True),
        route("GET", "/v1/models", _list_models),
        route("GET", "/v1/models/{id:path}", _get_model),
        route("POST", "/v1/responses", handlers.create),
        route("GET", "/v1/responses/{id}", handlers.retrieve),
        route("POST", "/v1/responses/{id}/cancel", handlers.cancel),
        route("POST", "/v1/chat/completions", chat.create),
    ]
    app = Starlette(routes=routes, exception_handlers={HTTPException: _no_route})
    app.router.redirect_slashes = False
    return app


def _error_reply(caught: Exception) -> Response:
    error = explain(caught)
    return json_reply(error.json(), error.status, error.headers)


async def _no_route(request: Request, caught: Exception) -> Response:
    error = explain(caught)
    error.code = "unknown_url" if error.status == 404 else "method_not_allowed"
    error.message = (
        f"{request.method} {request.scope['path']:.200} is not served. "
        "This server has /v1/responses, /v1/chat/completions and /v1/models"
    )
    return _error_reply(error)


async def _health(exchange: Exchange) -> Response:
    async with asyncio.timeout(_HEALTH_SECONDS):
        await exchange.backend.agents()
    return json_reply({"status": "ok"})


async def _list_models(exchange: Exchange) -> Response:
    return json_reply({"object": "list", "data": list(map(_model, await exchange.backend.agents()))})


async def _get_model(exchange: Exchange) -> Response:
    agent_id = exchange.request.path_params["id"]
    if agent_id not in await exchange.backend.agents():
        raise ApiError(404, f"No worker has the agent {agent_id!r:.300}", "model", "model_not_found")
    return json_reply(_model(agent_id))


def _model(agent_id: str) -> Json:
    return {"id": agent_id, "object": "model", "created": 0, "owned_by": "celeriac"}
