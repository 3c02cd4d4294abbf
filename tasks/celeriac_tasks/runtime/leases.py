"""Keeps a process's claims alive, and tells a step when its claim is gone."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

from celeriac.errors import StoreError, StoreUnavailableError
from celeriac.store.connection import Connection, server_time
from celeriac.store.deployment import DeploymentOps
from celeriac_tasks.runtime.logs import log_failure

_SHARED_TRIES = 3
_BETWEEN_TRIES_SECONDS = 0.02


class LeaseLostError(BaseException):
    """The run was cancelled, or the step went to another worker. Nothing more of this attempt counts.

    Not an `Exception`, so that it passes through adapters and other code that catches those.
    """


class Lease:
    def __init__(self, step_id: str, token: str, asked_at: float = 0) -> None:
        self.step_id = step_id
        self.token = token
        self.lost = False
        self.asked_at = asked_at
        """When the claim was sent. The step was this worker's at some moment since."""
        self.inbox: SimpleQueue[Callable[[], Any]] = SimpleQueue()
        """A step that waits for another thread reads this, and calls what it gets: an outcome, or `check`."""

    def check(self) -> None:
        if self.lost:
            raise LeaseLostError

    def revoke(self) -> None:
        self.lost = True
        self.inbox.put(self.check)


def heartbeat_interval(lease_seconds: float) -> float:
    # At most a second, because the heartbeat is also how a step learns of a cancel.
    return min(lease_seconds / 4, 1.0)


class Heartbeat:
    """Renews all of a process's leases in one call.

    Args:
        redis: A connection for it alone.
        shared: The steps' connections, for when a full server refuses that one.
        deployment: The worker's.
        lease_seconds: How long a renewal lasts.
    """

    def __init__(
        self, redis: Connection, shared: Connection, deployment: DeploymentOps, lease_seconds: float
    ) -> None:
        self._redis = redis
        self._shared = shared
        self._deployment = deployment
        self._seconds = lease_seconds
        self._leases: dict[str, Lease] = {}
        self._thread: threading.Thread | None = None
        self._lock = threading.Lock()

    def add(self, lease: Lease) -> None:
        self._leases[lease.token] = lease
        self.start()  # Each child of a prefork pool needs a thread of its own.

    def start(self) -> None:
        """Connect and beat, unless this process does already."""
        if not (self._thread and self._thread.is_alive()):
            with self._lock:
                if not (self._thread and self._thread.is_alive()):
                    self._thread = threading.Thread(target=self._beat, name="heartbeat", daemon=True)
                    self._thread.start()

    def remove(self, lease: Lease) -> None:
        del self._leases[lease.token]

    def _beat(self) -> None:
        while True:
            if not self._redis.has_connected():
                # Before a burst of steps takes the last connections that the server allows.
                with suppress(StoreError):
                    self._redis.run(server_time())
            time.sleep(heartbeat_interval(self._seconds))
            if not (leases := self._leases.copy()):
                continue
            steps = {token: lease.step_id for token, lease in leases.items()}
            try:
                lost = self._renew(steps)
            except StoreError:
                continue  # The worker's upkeep reports outages.
            except Exception as error:
                log_failure("Renewing leases failed", error)
                continue
            for token in lost:
                leases[token].revoke()

    def _renew(self, steps: dict[str, str]) -> list[str]:
        # At a full server a try fails if steps are using the connections that it had accepted.
        for connection in (self._redis, *[self._shared] * _SHARED_TRIES):
            with suppress(StoreUnavailableError):
                return connection.run(self._deployment.renew(steps, self._seconds))
            time.sleep(_BETWEEN_TRIES_SECONDS)
        return self._shared.run(self._deployment.renew(steps, self._seconds))
