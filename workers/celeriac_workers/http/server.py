"""Runs the app on uvicorn."""

import socket
from collections.abc import Callable

import uvicorn

from celeriac._support.file_limit import allow_open_files
from celeriac.errors import ConfigError
from celeriac.settings import Settings
from celeriac_workers.http.access import Access
from celeriac_workers.http.app import build_app, key_from_env
from celeriac_workers.http.backend import Backends
from celeriac_workers.http.exchanges import GRACE_SECONDS, Stop
from celeriac_workers.monitoring.access import is_loopback

_BACKLOG = 4096
# Longer than the minute for which load balancers reuse an idle connection.
_IDLE_CONNECTION_SECONDS = 75


def access_for(host: str) -> Access:
    """Raises `ConfigError` if other machines could reach `host` and no key is set."""
    key = key_from_env()
    if not key and not is_loopback(host):
        raise ConfigError(
            f"A server on {host!r} could be reached from other machines, so it needs a key: set CELERIAC_API_KEY"
        )
    return Access(key)


def run_server(
    settings: Settings, access: Access, host: str, port: int, loglevel: str, announce: Callable[[str], None]
) -> None:
    """Serve until a signal comes. `announce` gets the base URL once connections are accepted."""
    stop = Stop()

    class Server(uvicorn.Server):
        async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
            stop.begin()  # Left alone, uvicorn would wait for streams that last hours.
            await super().shutdown(sockets)

    config = uvicorn.Config(
        build_app(Backends(settings.redis_url, settings.namespace), access, stop),
        log_level=loglevel,
        lifespan="off",
        ws="none",
        backlog=_BACKLOG,
        server_header=False,
        timeout_keep_alive=_IDLE_CONNECTION_SECONDS,
        timeout_graceful_shutdown=int(GRACE_SECONDS) + 3,
    )
    allow_open_files()
    with _listen(host.strip("[]"), port) as listener:
        name = f"[{host.strip('[]')}]" if ":" in host else host
        announce(f"http://{name}:{listener.getsockname()[1]}/v1")
        Server(config).run([listener])


def _listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, backlog=_BACKLOG)
    except (OSError, TypeError) as error:
        raise ConfigError(f"Cannot serve on {host}:{port}: {getattr(error, 'strerror', error)}") from None
    # Connections inherit this. asyncio sets it only on sockets that name their protocol.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
