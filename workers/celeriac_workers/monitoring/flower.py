"""Flower for a deployment."""

import asyncio
import logging
import os
from collections.abc import Callable
from http import HTTPStatus
from typing import Any

from tornado.ioloop import IOLoop, PeriodicCallback
from tornado.options import options
from tornado.web import OutputTransform

from celeriac import Client
from celeriac._support.redaction import keep_secret, redact
from celeriac.errors import ConfigError
from celeriac.settings import Settings
from celeriac_workers.celery_app.app import create_app
from celeriac_workers.monitoring import private
from celeriac_workers.monitoring.access import Access, is_loopback

DEFAULT_PORT = 5555
_TICK_MS = 500


def check_exposure(host: str, password: str | None) -> None:
    keep_secret(password)
    if not is_loopback(host) and not password:
        raise ConfigError(
            f"Flower on {host!r} could be reached from other machines, so it needs a password: "
            "set CELERIAC_FLOWER_PASSWORD"
        )


class Dashboard:
    """Binds at once. With no `port` it takes the usual one, or any free one if that is taken."""

    def __init__(
        self, settings: Settings, host: str, port: int | None, user: str, password: str | None
    ) -> None:
        check_exposure(host, password)
        with Client(settings.redis_url, namespace=settings.namespace) as client:
            client.overview()  # With a wrong URL, Flower itself would show empty pages and no reason.
        private.define_options()
        options.tasks_columns = "name,args,state,received,runtime,worker"
        try:
            private.read_environment()
        except ValueError as error:
            raise ConfigError(f"A FLOWER_ variable is not valid: {error}") from None
        options.address = host
        options.port = DEFAULT_PORT if port is None else port
        options.enable_events = False  # Our workers always send them.
        if password:
            options.basic_auth = [f"{user}:{password}"]
        self.access = Access(bool(options.basic_auth or options.auth), read_only=options.read_only)
        if not self.access.has_login:
            # Every user of the machine can reach loopback. They may look, but not stop workers or send tasks.
            options.read_only = True
            os.environ["FLOWER_UNAUTHENTICATED_API"] = "true"
        handler = logging.StreamHandler()
        handler.setFormatter(_OneLine())
        logging.basicConfig(level=logging.ERROR, handlers=[handler])
        logging.getLogger("celeriac").setLevel(logging.WARNING)

        asyncio.set_event_loop(asyncio.new_event_loop())
        self.server = private.Server(create_app(settings))
        self.server.application.add_transform(_SameOriginOnly)
        if options.basic_auth:
            self.server.application.add_transform(_AskForPassword)
        scheme = "https" if options.certfile else "http"
        bound = self._bind(any_port=port is None)
        self.url = f"{scheme}://{f'[{host}]' if ':' in host else host}:{bound}"

    def _bind(self, any_port: bool) -> int:
        try:
            return self.server.bind()
        except OSError as error:
            if not any_port:
                raise ConfigError(
                    f"Flower cannot listen on {options.address}:{options.port}: {error.strerror}"
                ) from None
        options.port = 0
        return self._bind(any_port=False)

    def serve(self, tick: Callable[[], None] = lambda: None) -> None:
        """Run until interrupted, or until `tick` raises."""
        failures: list[Exception] = []

        def on_tick() -> None:
            self.server.inspect_newcomers()
            try:
                tick()
            except Exception as error:
                failures.append(error)
                IOLoop.current().stop()

        PeriodicCallback(on_tick, _TICK_MS).start()
        try:
            self.server.run()
        finally:
            logging.disable()  # Its threads would report each part of the stack that stops.
        if failures:
            raise failures[0]


class _SameOriginOnly(OutputTransform):
    """With no password Flower lets any web page read its API through the visitor's browser."""

    def transform_first_chunk(self, status_code: int, headers: Any, chunk: bytes, finishing: bool) -> Any:
        headers.pop("Access-Control-Allow-Origin", None)
        return status_code, headers, chunk


class _AskForPassword(OutputTransform):
    """Flower's API refuses a request without asking for the password.

    Unasked, a browser sends it only under the folder where it logged in. So Flower's buttons would
    fail for whoever came in by a link to a run or a task.
    """

    def transform_first_chunk(self, status_code: int, headers: Any, chunk: bytes, finishing: bool) -> Any:
        if status_code == HTTPStatus.UNAUTHORIZED:
            headers.setdefault("WWW-Authenticate", 'Basic realm="flower"')
        return status_code, headers, chunk


class _OneLine(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        cause = f" ({record.exc_info[1]!r})" if record.exc_info else ""
        return redact(f"Flower: {record.getMessage()}{cause}".replace("\n", " "))
