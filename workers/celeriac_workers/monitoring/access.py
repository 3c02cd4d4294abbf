"""Who may read conversations and act on runs, and which requests come from somewhere else."""

import hmac
import ipaddress
import secrets

from tornado.httputil import HTTPServerRequest

from celeriac._support.redaction import keep_secret


def is_loopback(host: str) -> bool:
    """Whether the name or address can only mean this machine."""
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def is_from_own_page(request: HTTPServerRequest) -> bool:
    """Whether a request that changes something was made by one of Flower's pages, or by no page at all."""
    # A form cannot set a header, and another site's script needs a permission that is never given.
    if "X-Requested-With" not in request.headers:
        return False
    if site := request.headers.get("Sec-Fetch-Site"):
        return site == "same-origin"
    origin = request.headers.get("Origin")
    return origin is None or origin.partition("://")[2] == request.host


class Access:
    """With Flower's own login, whoever passes it is trusted. Without, only whoever has opened the private link.

    Args:
        has_login: Whether Flower asks for a password, or uses OAuth.
        read_only: Whether the operator has turned every action off.
    """

    def __init__(self, has_login: bool, *, read_only: bool) -> None:
        self.has_login = has_login
        self.read_only = read_only
        self._token: str | None = None
        self._cookie = secrets.token_urlsafe(32)
        keep_secret(self._cookie)

    @property
    def has_link(self) -> bool:
        """Whether a private link has been given out."""
        return self._token is not None

    def invite(self) -> str:
        """The token of the private link. It holds until the process ends."""
        self._token = self._token or secrets.token_urlsafe(32)
        keep_secret(self._token)
        return self._token

    def exchange(self, token: str) -> str | None:
        """The cookie for the private link's token, or None for any other."""
        return self._cookie if self._token and _same(token, self._token) else None

    def trusts(self, cookie: str | None) -> bool:
        """For a request that has passed Flower's own login, if there is one."""
        return self.has_login or _same(cookie or "", self._cookie)

    def answers_to(self, host_name: str) -> bool:
        """Any site can point a name of its own at loopback, and then read the pages that need no login."""
        return self.has_login or is_loopback(host_name)


def _same(given: str, secret: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), secret.encode())
