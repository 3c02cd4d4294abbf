"""Tells a worker that consumes from one that is merely alive."""

import os
import socket
import time
from collections.abc import Callable, Sequence
from typing import Any

from celeriac.results import Overview, WorkerInfo
from celeriac_workers.celery_app import private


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
        now, concurrency = time.monotonic(), self._worker.concurrency
        counts = private.task_counts()
        active = counts.active if counts else 0
        if counts is None:
            self._worked_at = now
        elif counts.accepted != self._accepted or active >= concurrency:
            self._accepted, self._worked_at = counts.accepted, now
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
