"""Checks Redis for a worker: as it starts, and whenever Redis comes back."""

import math
import threading
import time

from celery import Celery

from celeriac.store import requirements
from celeriac_tasks.runtime.logs import logger
from celeriac_tasks.runtime.services import Runtime

# A full Redis passes, and seems to come back many times a second.
_GOOD_FOR_SECONDS = 1.0


class RedisCheck:
    """Logs each warning once, for as long as it holds.

    Args:
        runtime: The worker's.
        app: The worker's.
        is_broker: Whether the store's Redis is the app's broker too.
    """

    def __init__(self, runtime: Runtime, app: Celery, is_broker: bool) -> None:
        self._runtime = runtime
        namespace, db = runtime.settings.namespace, runtime.redis.address.options.get("db", 0)
        # Where kombu listens for remote control. A user's own app has channels of its own choosing.
        is_ours = is_broker and app.conf.control_exchange == namespace
        self._channel = f"/{db}.{namespace}.pidbox" if is_ours else None
        self._warnings: list[str] = []
        self._passed_at = -math.inf
        self._lock = threading.Lock()

    def run(self) -> None:
        """Raise a `StoreError` if Redis is away, lacks something, or holds data of a later format."""
        with self._lock:
            if time.monotonic() - self._passed_at < _GOOD_FOR_SECONDS:
                return
            runtime = self._runtime
            namespace, by_sentinel = runtime.settings.namespace, bool(runtime.redis.address.sentinels)
            check = requirements.check(namespace, by_sentinel=by_sentinel, channel=self._channel)
            warnings = runtime.redis.run(check)
            runtime.redis.run(runtime.deployment.overview(with_waiting_runs=False))
            for warning in warnings:
                if warning not in self._warnings:
                    logger.warning(warning)
            self._warnings, self._passed_at = warnings, time.monotonic()
