"""Celery's broker settings for a deployment."""

import ssl
from functools import cache
from typing import Any
from urllib.parse import quote

from celery import Celery

from celeriac._support.redaction import MASK, keep_url_secret, redact
from celeriac.settings import Settings
from celeriac.store.connection import checks_host_name
from celeriac.store.urls import Address, parse
from celeriac_workers.celery_app import private

_REDIS_SCHEMES = ("redis://", "rediss://", "unix://", "redis+sentinel://")
_CERT_REQS = {"none": ssl.CERT_NONE, "optional": ssl.CERT_OPTIONAL, "required": ssl.CERT_REQUIRED}
_REDIS_OPTIONS = {
    # The store's leases and sweep recover lost messages sooner than kombu's own record of unacknowledged
    # ones, which costs two more synced writes a task.
    "ack_emulation": False,
    "priority_steps": [0],
    "socket_keepalive": True,
    "socket_connect_timeout": 5,
}
# A pop blocks for a second, so the least is above that.
_LEAST_PATIENCE, _MOST_PATIENCE = 2, 10


def broker_config(settings: Settings) -> dict[str, Any]:
    url = settings.broker_url or settings.find_redis_url()
    keep_url_secret(url)
    if not url.startswith(_REDIS_SCHEMES):
        return {"broker_url": url}
    address = parse(url)
    # The relay waits this long on a silent connection, and the event loop on a server that answers nothing.
    patience = round(min(max(settings.lease_seconds / 3, _LEAST_PATIENCE), _MOST_PATIENCE))
    options = {**_REDIS_OPTIONS, "socket_timeout": patience, "health_check_interval": patience}
    config: dict[str, Any] = {"broker_url": _kombu_url(address), "broker_transport_options": options}
    if address.sentinels:
        options.update(master_name=address.master, sentinel_kwargs={"password": address.sentinel_password})
    if address.tls:
        # Left to itself, kombu would not verify the server.
        tls = {name: value for name, value in address.options.items() if name.startswith("ssl_")}
        config["broker_use_ssl"] = {
            **tls,
            "ssl_check_hostname": checks_host_name(address),
            "ssl_cert_reqs": _CERT_REQS[tls.get("ssl_cert_reqs", "required")],
        }
    return config


def _kombu_url(address: Address) -> str:
    options = address.options
    user, password = (quote(options.get(part) or "", safe="") for part in ("username", "password"))
    login, db = f"{user}:{password}@" if user or password else "", options.get("db", 0)
    if "path" in options:
        return f"redis+socket://{login}{options['path']}?virtual_host={db}"
    scheme = "sentinel" if address.sentinels else "redis"
    hosts = address.sentinels or [(options.get("host", "localhost"), options.get("port", 6379))]
    return ";".join(
        f"{scheme}://{login}{f'[{host}]' if ':' in host else host}:{port}/{db}" for host, port in hosts
    )


def queue_named(app: Celery, name: str) -> Any:
    """The app's queue of that name, or one with the app's defaults. The app is left as it is."""
    if name in app.amqp.queues:
        return app.amqp.queues[name]
    return app.amqp.Queues((), create_missing=True)[name]


def reads_store_directly(app: Celery, address: Address) -> bool:
    """Whether the settings alone show that the app's queues are the lists that commits push to.

    If they do not, the relay finds out by trying.
    """
    with app.connection_for_read() as theirs, app.connection_for_read(_kombu_url(address)) as ours:
        options = theirs.transport_options
        if theirs.transport.driver_type != "redis" or options.get("global_keyprefix"):
            return False
        # Only the messages of priority 0 are kept under the queue's plain name.
        if 0 not in (options.get("priority_steps") or [0]):
            return False
        return options.get("master_name", "") == address.master and _place(theirs) == _place(ours)


@cache
def hide_secrets_from_inspection() -> None:
    """Celery's replies to Flower mask a plain URL's password, but not Sentinel's, a Unix socket's or a TLS key's."""
    private.filter_replies(("conf", "dump_conf", "stats", "report"), _masked)


def _masked(value: Any) -> Any:
    if isinstance(value, dict):
        return {
            key: MASK if item and "password" in str(key) else _masked(item) for key, item in value.items()
        }
    if isinstance(value, list | tuple):
        return [_masked(item) for item in value]
    return redact(value) if isinstance(value, str) else value


def _place(connection: Any) -> tuple[str, int, str]:
    return connection.hostname or "localhost", connection.port or 6379, _db(connection)


def _db(connection: Any) -> str:
    return str(connection.virtual_host or "").strip("/") or "0"
