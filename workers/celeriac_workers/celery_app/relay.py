"""Carries messages from Redis to another broker.

Commits always push their messages to Redis lists, so publishing is atomic with them and clients need
only Redis. A message that is lost on the way is published again by the sweep.

The broker may be the store's own Redis under another name. The relay would then feed itself, so it
looks for that before it carries anything, and also ends if a message that it carried comes back.
"""

import base64
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from celery import Celery
from kombu.utils.encoding import str_to_bytes
from kombu.utils.json import loads

from celeriac.errors import StoreError
from celeriac.store.ids import new_id
from celeriac.store.probe import place_probe, remove_probe
from celeriac_tasks.runtime.logs import describe, logger
from celeriac_tasks.runtime.services import Runtime
from celeriac_workers.celery_app.broker import queue_named

_PAUSE_SECONDS = 1.0
_TIMEOUT_SECONDS = 5
# Options of the Redis transport. Others ignore them.
_TIMEOUTS = ("socket_timeout", "socket_connect_timeout")
_CARRIED_BY = "celeriac_relays"
"""The header that lists the relays which a message has passed."""


@dataclass(frozen=True)
class _Message:
    body: bytes
    headers: dict[str, Any]
    content_type: str
    content_encoding: str

    @classmethod
    def decode(cls, stored: bytes) -> "_Message":
        """Read an item of a list. The store leaves a body as it is, and kombu writes it in base64."""
        item = loads(stored)  # type: ignore[no-untyped-call]
        body = str_to_bytes(item["body"])  # type: ignore[no-untyped-call]
        if item["properties"].get("body_encoding") == "base64":
            body = base64.b64decode(body)
        return cls(body, dict(item["headers"]), item["content-type"], item["content-encoding"])


class Relay:
    """Two threads: one carries messages over, and one watches which of the broker's queues are empty."""

    def __init__(self, runtime: Runtime, app: Celery, stopped: threading.Event) -> None:
        self.on_reconnect: Callable[[], None] = lambda: None
        """Called when it carries again after a failure, which may have lost messages."""
        self.needed = True
        """False once the broker has turned out to read the store's lists itself."""
        self._runtime = runtime
        self._app = app
        self._stopped = stopped
        self._id = new_id()
        self._queues: list[str] = []
        self._empty: frozenset[str] = frozenset()
        self._last_seen_empty: frozenset[str] = frozenset()

    def start(self) -> None:
        for name, work in (("relay", self._carry), ("relay-depth", self._watch)):
            threading.Thread(target=self._keep_connected, args=(work,), name=name, daemon=True).start()

    def backlogged(self) -> list[str]:
        """The queues that are not known to be empty. Each sighting of an empty queue counts once."""
        if not self.needed:
            return []
        empty, self._empty = self._empty, frozenset()
        return [name for name in self._queue_names() if name not in empty]

    def _is_running(self) -> bool:
        return self.needed and not self._stopped.is_set()

    def _queue_names(self) -> list[str]:
        return self._runtime.redis.run(self._runtime.deployment.queues())

    def _connect(self) -> Any:
        """With time-outs, unless the app has its own: a silent connection would hold the relay for ever."""
        theirs = self._app.conf.broker_transport_options or {}
        options = {name: theirs.get(name) or _TIMEOUT_SECONDS for name in _TIMEOUTS}
        return self._app.connection_for_write(heartbeat=0, transport_options=options)

    def _keep_connected(self, work: Callable[[Any], None]) -> None:
        warned = False
        while self._is_running():
            try:
                with self._connect() as connection:
                    connection.ensure_connection(max_retries=0)
                    if work == self._carry and self._sees_store_lists(connection):
                        self._retire()
                    if warned:
                        self.on_reconnect()
                    while self._is_running():
                        work(connection.default_channel)
                        warned = False
            except Exception as error:
                if not warned and not isinstance(error, StoreError):
                    logger.warning("Cannot relay to the broker, and will keep trying: %s", describe(error))
                warned = True
                self._stopped.wait(_PAUSE_SECONDS)

    def _sees_store_lists(self, connection: Any) -> bool:
        """Whether a queue that is made in the store shows in the broker, however the two are reached."""
        if connection.transport.driver_type != "redis":
            return False
        run = self._runtime.redis.run
        probe = run(place_probe(self._runtime.settings.namespace))
        try:
            return bool(connection.default_channel.queue_declare(probe).message_count)
        finally:
            run(remove_probe(probe))

    def _retire(self) -> None:
        self.needed = False
        logger.info("The broker is the store's own Redis, so messages need no relay.")

    def _carry(self, channel: Any) -> None:
        # Rotated, so that a busy queue does not starve the others.
        self._queues = self._queues[1:] + self._queues[:1]
        self._queues += [name for name in self._queue_names() if name not in self._queues]
        queue, items = self._runtime.redis.run(self._runtime.deployment.pop_messages(self._queues, 1))
        producer = self._app.amqp.Producer(channel, auto_declare=False)
        for item in items:
            try:
                message = _Message.decode(item)
            except (ValueError, KeyError, TypeError, AttributeError):
                logger.warning("Dropped an item of %s that is not a Celery message.", queue)
                continue
            self._publish(producer, queue, message)

    def _publish(self, producer: Any, queue: str, message: _Message) -> None:
        relays = message.headers.get(_CARRIED_BY, [])
        if self._id in relays and self.needed:
            self._retire()  # Publishing what has been popped puts it back in its list.
        producer.publish(
            message.body,
            exchange="",
            routing_key=queue,
            headers={**message.headers, _CARRIED_BY: [*relays, self._id]},
            content_type=message.content_type,
            content_encoding=message.content_encoding,
            declare=[queue_named(self._app, queue)],
        )

    def _watch(self, channel: Any) -> None:
        settings = self._runtime.settings
        empty = frozenset(
            name
            for name in self._queue_names()
            if not queue_named(self._app, settings.queue(name))(channel).queue_declare().message_count
        )
        # One sighting may be from just before a backlog was carried over.
        self._empty, self._last_seen_empty = empty & self._last_seen_empty, empty
        self._stopped.wait(min(settings.lease_seconds / 4, _PAUSE_SECONDS))
