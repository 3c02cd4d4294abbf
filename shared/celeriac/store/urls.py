"""Reads Redis URLs, Sentinel's among them."""

from dataclasses import dataclass, field
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from redis.connection import parse_url

from celeriac._support.redaction import keep_url_secret, redact
from celeriac.errors import ConfigError

_SENTINEL = "redis+sentinel"
_SENTINEL_FORM = f"{_SENTINEL}://[:password@]host:port[,host:port...]/master[/db]"


@dataclass(frozen=True)
class Address:
    """Where Redis is. `options` are redis-py's connection arguments."""

    options: dict[str, Any] = field(repr=False)
    tls: bool = False
    sentinels: tuple[tuple[str, int], ...] = ()
    master: str = ""
    sentinel_password: str | None = field(default=None, repr=False)

    def __str__(self) -> str:
        if self.sentinels:
            return f"{self.master} (by Sentinel)"
        options = self.options
        return str(options.get("path") or f"{options.get('host', 'localhost')}:{options.get('port', 6379)}")


def parse(url: str) -> Address:
    keep_url_secret(url)
    try:
        if url.startswith(f"{_SENTINEL}://"):
            return _parse_sentinel(url)
        options = dict(parse_url(url))  # type: ignore[no-untyped-call]
    except ConfigError:
        raise
    except ValueError as error:
        # The error may quote part of a password that holds an unescaped / or #.
        cause = "write special characters in the password as %XX" if "@" in url else redact(str(error))
        raise ConfigError(
            f"The Redis URL is not valid ({cause}). Use redis://, rediss://, unix:// or {_SENTINEL_FORM}"
        ) from None
    options.pop("connection_class", None)
    if "ssl_cert_reqs" in options:
        # Celery's documentation writes CERT_REQUIRED, and redis-py's writes required.
        options["ssl_cert_reqs"] = options["ssl_cert_reqs"].lower().removeprefix("cert_")
        if options["ssl_cert_reqs"] not in ("none", "optional", "required"):
            raise ConfigError("In the Redis URL, ssl_cert_reqs must be required, optional or none")
    if not url.startswith("unix://") and "db" not in options and urlsplit(url).path.strip("/"):
        raise ConfigError("The Redis URL's path must be a database number, as in redis://localhost:6379/0")
    return Address(options, tls=url.startswith("rediss://"))


def _parse_sentinel(url: str) -> Address:
    parts = urlsplit(url)
    if "@" in parts.path + parts.query + parts.fragment:
        raise ValueError("a password ends too early")
    master, _, db = parts.path.strip("/").partition("/")
    hosts = [urlsplit(f"//{host}") for host in parts.netloc.rpartition("@")[2].split(",")]
    query = dict(parse_qsl(parts.query))
    if unknown := query.keys() - {"sentinel_password"}:
        raise ConfigError(f"A Sentinel URL takes only sentinel_password, not {', '.join(sorted(unknown))}")
    if not master:
        raise ConfigError(f"The Sentinel URL names no master. Its form is {_SENTINEL_FORM}")
    credentials = {"username": parts.username, "password": parts.password}
    return Address(
        {"db": int(db or 0), **{name: unquote(value) for name, value in credentials.items() if value}},
        sentinels=tuple((host.hostname or "localhost", host.port or 26379) for host in hosts),
        master=unquote(master),
        sentinel_password=query.get("sentinel_password"),
    )
