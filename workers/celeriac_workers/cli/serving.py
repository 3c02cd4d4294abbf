"""The command that serves OpenAI's HTTP API."""

from contextlib import suppress
from typing import Annotated

from typer import Option

from celeriac_workers.cli.services import LOOPBACK, Host, LogLevel


def serve(
    host: Host = LOOPBACK,
    port: Annotated[int, Option(min=0, max=65535, metavar="N", help="0: any.")] = 8484,
    loglevel: LogLevel = "warning",
) -> None:
    """Serve the agents to OpenAI clients over HTTP."""
    from celeriac import Client
    from celeriac.errors import StoreUnavailableError
    from celeriac_workers.cli.output import note, warn_if_unstaffed
    from celeriac_workers.http.server import access_for, run_server
    from celeriac_workers.processes.stack import deployment

    access = access_for(host)
    with suppress(KeyboardInterrupt), deployment(create=False) as settings:
        with Client(settings.redis_url) as client:
            try:
                warn_if_unstaffed(client)  # It also shows a wrong URL or password now.
            except StoreUnavailableError as error:
                note(f"{error}. Requests get 503 until it is back.")
        run_server(settings, access, host, port, loglevel, lambda url: print(f"OpenAI API: {url}"))
