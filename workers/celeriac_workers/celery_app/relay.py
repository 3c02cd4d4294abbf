"""Carries messages from Redis to another broker.

Commits always push their messages to Redis lists, so publishing is atomic with them and clients need only Redis.
A message that is lost on the way is published again by the sweep.
"""

import json
import threading
from typing import Any

from celery import Celery

from celeriac.errors import StoreError
from celeriac_tasks.runtime.logs import describe, logger
from celeriac_tasks.runtime.services import Runtime
from celeriac_workers.celery_app.broker import queue_named

_PAUSE_SECONDS = 1.0


class Relay:
    def __init__(self, runtime: Runtime, app: Celery, stopped: threading.Event) -> None:
        self._runtime = runtime
        self._app = app
        self._stopped = stopped
        self._queues: list[str] = []
        self._empty: frozenset[str] = frozenset()
        self._last_seen_empty: frozenset[str] = frozenset()

    def start(self) -> None:
        threading.Thread(target=self._loop, args=(self._forward,), name="relay", daemon=True).start()
        threading.Thread(target=self._loop, args=(self._measure,), name="relay-depth", daemon=True).start()

    def backlogged(self) -> list[str]:
        """The queues that are not known to be empty. Each sighting of an empty queue counts once."""
        empty, self._empty = self._empty, frozenset()
        return [
            name for name in self._runtime.redis.run(self._runtime.deployment.queues()) if name not in empty
        ]

    def _loop(self, work: Any) -> None:
        warned = False
        while not self._stopped.is_set():
            try:
                with self._app.connection_for_write(heartbeat=0) as connection:
                    connection.ensure_connection(max_retries=0)
                    while not self._stopped.is_set():
                        work(connection.default_channel)
                        warned = False
            except Exception as error:
                if not warned and not isinstance(error, StoreError):
                    logger.warning("Cannot relay to the broker, and will keep trying: %s", describe(error))
                warned = True
                self._stopped.wait(_PAUSE_SECONDS)

    def _forward(self, channel: Any) -> None:
        run, store = self._runtime.redis.run, self._runtime.deployment
        # Rotated, so that a busy queue does not starve the others.
        self._queues = self._queues[1:] + self._queues[:1]
        self._queues += [name for name in run(store.queues()) if name not in self._queues]
        name, messages = run(store.pop_messages(self._queues, 1))
        producer = self._app.amqp.Producer(channel, auto_declare=False)
        for encoded in messages:
            message = json.loads(encoded)
            producer.publish(
                message["body"],
                exchange="",
                routing_key=name,
                headers=message["headers"],
                content_type=message["content-type"],
                content_encoding=message["content-encoding"],
                declare=[queue_named(self._app, name)],
            )

    def _measure(self, channel: Any) -> None:
        settings = self._runtime.settings
        names = self._runtime.redis.run(self._runtime.deployment.queues())
        empty = frozenset(
            name
            for name in names
            if not queue_named(self._app, settings.queue(name))(channel).queue_declare().message_count
        )
        # One sighting may be from just before a backlog was carried over.
        self._empty, self._last_seen_empty = empty & self._last_seen_empty, empty
        self._stopped.wait(min(settings.lease_seconds / 4, _PAUSE_SECONDS))
