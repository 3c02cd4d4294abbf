"""Tells a worker that consumes from one that is merely alive."""

import os
import socket
import time
from collections.abc import Callable, Sequence
from typing import Any

from celeriac.results import Overview, WorkerInfo
from celeriac.settings import Settings
from celeriac_workers.celery_app import private


class Liveness:
    """What one worker reports of itself.

    Args:
        worker: Celery's.
        settings: The deployment's.
    """

    def __init__(self, worker: Any, settings: Settings) -> None:
        self._worker = worker
        self.prefix = settings.queue("")
        # That pool runs tasks on the event loop, which cannot beat meanwhile.
        self._is_solo = worker.pool_cls.__module__.endswith(".solo")
        self._patience = settings.lease_seconds
        self.interval = min(settings.lease_seconds / 4, 1.0)
        self._queues: tuple[str, ...] = ()
        self._beat_at = self._worked_at = time.monotonic()
        self._accepted = 0

    def beat(self, queues: Sequence[str]) -> None:
        self._queues, self._beat_at = tuple(queues), time.monotonic()

    def has_our_queues(self) -> bool:
        """Whether any queue that the worker consumes now is the deployment's."""
        return any(name.startswith(self.prefix) for name in self._queues)

    def _slots(self) -> int:
        """Runs are let in by this, so a pool that grows on demand counts at its largest."""
        if self._is_solo:
            return 1
        return int(getattr(self._worker, "max_concurrency", None) or self._worker.concurrency)

    def describe(self, overview: Callable[[], Overview]) -> WorkerInfo:
        """It consumes if its event loop turns, and it does not sit idle beside work in its own queues."""
        now, concurrency = time.monotonic(), self._slots()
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
        if self._is_solo and active:
            self._beat_at = now
        consuming = self.has_our_queues() and now - self._beat_at < self._patience and not ignores_work
        return WorkerInfo(
            self._worker.hostname,
            socket.gethostname(),
            os.getpid(),
            self._queues,
            concurrency,
            active,
            consuming,
        )
