"""OpenAI's HTTP API over a deployment: `celeriac serve`, and the ASGI app that it runs."""

from importlib.util import find_spec

from celeriac._support.extras import how_to_install
from celeriac.errors import ConfigError

if not (find_spec("starlette") and find_spec("uvicorn")):
    raise ConfigError(f"Serving HTTP needs the http extra: {how_to_install('http')}")

from celeriac_workers.http.app import create_app

__all__ = ["create_app"]
