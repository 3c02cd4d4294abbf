"""Who is answered: whoever has the key, or without a key, programs on this machine."""

import hmac
import re

from starlette.requests import Request

from celeriac._support.redaction import keep_secret
from celeriac.errors import ConfigError
from celeriac_workers.http.errors import ApiError
from celeriac_workers.monitoring.access import is_loopback

_SET_A_KEY = "Set CELERIAC_API_KEY on the server to lift that"


class Access:
    """Checks requests against the bearer token `key`, if there is one."""

    def __init__(self, key: str | None) -> None:
        if key and not re.fullmatch(r"[!-~]+", key):
            raise ConfigError("The API key must be ASCII with no spaces, since it travels in a header")
        keep_secret(key)
        self._key = key

    def check(self, request: Request) -> None:
        """Raise `ApiError` unless the request may be answered."""
        if not self._key:
            return _check_is_local(request)
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() != "bearer" or not hmac.compare_digest(token.strip().encode(), self._key.encode()):
            message = "The API key is missing or wrong. Send CELERIAC_API_KEY as `Authorization: Bearer KEY`"
            raise ApiError(401, message, code="invalid_api_key", headers={"WWW-Authenticate": "Bearer"})
        return None


def _check_is_local(request: Request) -> None:
    # Any site can point a name of its own at loopback, so the name counts as well as the peer.
    host = re.sub(r":[0-9]+$", "", request.headers.get("Host", ""))
    peer = request.client.host.removeprefix("::ffff:") if request.client else "localhost"
    if not (is_loopback(host) and is_loopback(peer)):
        message = f"With no API key, only requests from and to loopback are answered. {_SET_A_KEY}"
        raise ApiError(403, message, code="loopback_only")
    if "Origin" in request.headers or request.headers.get("Sec-Fetch-Site", "none") != "none":
        message = f"With no API key, requests from web pages are refused. {_SET_A_KEY}"
        raise ApiError(403, message, code="web_page")
