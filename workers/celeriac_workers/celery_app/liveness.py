"""Tells a worker that consumes from one that is merely alive."""

import os
import socket
import time
from collections.abc import Callable, Sequence
from typing import Any

from celery.worker import state

from celeriac.results import Overview, WorkerInfo


class Liveness:
    def __init__(self, worker: Any, lease_seconds: float) -> None:
        self._worker = worker
        self._patience = lease_seconds
        self.interval = min(lease_seconds / 4, 1.0)
        self._queues: tuple[str, ...] = ()
        self._beat_at = self._worked_at = time.monotonic()
        self._accepted = 0

    def beat(self, queues: Sequence[str]) -> None:
        self._queues, self._beat_at = tuple(queues), time.monotonic()

    def describe(self, overview: Callable[[], Overview]) -> WorkerInfo:
        """It consumes if its event loop turns, and it does not sit idle beside work in its own queues."""
        now, active, concurrency = time.monotonic(), len(state.active_requests), self._worker.concurrency
        if state.all_total_count[0] != self._accepted or active >= concurrency:
            self._accepted, self._worked_at = state.all_total_count[0], now
        ignores_work = now - self._worked_at > 2 * self._patience and any(
            queue.name in self._queues and queue.oldest_wait > 2 * self._patience
            for queue in overview().queues
        )
        consuming = bool(self._queues) and now - self._beat_at < self._patience and not ignores_work
        return WorkerInfo(
            self._worker.hostname,
            socket.gethostname(),
            os.getpid(),
            self._queues,
            concurrency,
            active,
            consuming,
        )
